"""From a picture's bytes to its stored values."""
