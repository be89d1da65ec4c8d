"""Everything in the window that shows an image. It only reflects `display`'s view state."""
