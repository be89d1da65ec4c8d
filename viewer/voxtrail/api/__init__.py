"""The operations that the command line, the window and Python users share."""
