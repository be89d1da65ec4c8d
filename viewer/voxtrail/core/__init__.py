"""The image model and pure geometry. Nothing here reads or writes an image file."""
