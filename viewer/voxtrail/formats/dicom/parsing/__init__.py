"""From bytes to tags: our own quick reading of DICOM headers."""
