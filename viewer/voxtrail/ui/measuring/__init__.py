"""The ruler, the angle, the ellipse and the rectangle, with their list and their files."""

from voxtrail.ui.measuring.actions import install

__all__ = ["install"]
