"""Reading and writing files: DICOM, NIfTI, ANALYZE and AFNI, on disk or inside a zip."""
