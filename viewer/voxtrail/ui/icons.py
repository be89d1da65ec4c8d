"""The icons under resources/icons: line drawings on a grid of 24, stroked in the text colour."""

from functools import cache

from PySide6.QtGui import QIcon

from voxtrail.core.resources import resource_path


@cache
def icon(name: str) -> QIcon:
    return QIcon(str(resource_path("icons", f"{name}.svg")))
