"""DICOM: files become frames, and frames are stacked into images."""
