"""Dialogs. None of them holds up the event loop."""
