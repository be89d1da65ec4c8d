"""The ruler, the angle, the ellipse and the rectangle, with their list and their files."""
