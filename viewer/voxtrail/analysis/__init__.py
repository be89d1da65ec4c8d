"""Numbers from images: the fMRI model and measurements."""
