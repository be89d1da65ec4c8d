"""Proving an output against its source, with readers that the converter does not use."""
