"""Stands in for PyInstaller's own hook, which takes every codec. The recipe names those in use."""
