"""The parts of the main window that lie around the browser, the viewer and the panels."""
