"""Slow work, done in other processes. Nothing here imports Qt."""
