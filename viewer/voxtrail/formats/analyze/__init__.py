"""ANALYZE 7.5, with the origin, scale and matrix file that SPM added to it."""
