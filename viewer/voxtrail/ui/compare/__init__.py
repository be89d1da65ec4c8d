"""The Compare tab: two images with one cursor."""
