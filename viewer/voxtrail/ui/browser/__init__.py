"""The browser: open studies, and the file system."""
