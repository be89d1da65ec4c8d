"""The drags that every pane has: cursor, window and level, pan and zoom."""

import math

from PySide6.QtCore import QPointF

from voxtrail.ui.viewer.tools import PaneEvent, Tool

PIXELS_PER_DOUBLING = 160  # of the window's width, or of the zoom
PIXELS_PER_WIDTH = 300  # a drag this long moves the level by the window's width
NARROWEST_WINDOW = 1e-6  # relative to the level: single precision shows no less


class CursorDrag(Tool):
    def press(self, event: PaneEvent) -> bool:
        self.drag(event)
        return True

    def drag(self, event: PaneEvent) -> None:
        tile = event.canvas.tile_at(event.position) or event.tile
        section = tile.view.section
        point = section.to_patient(tile.to_pane(event.position))
        volume = tile.view.state.base.volume
        event.canvas.stage.point_at(volume, section.lattice.nearest_voxel(point))


class RelativeDrag(Tool):
    """A drag that acts on each movement of the mouse."""

    def __init__(self) -> None:
        self.start = self._last = QPointF()

    def press(self, event: PaneEvent) -> bool:
        self.start = self._last = event.position
        return True

    def drag(self, event: PaneEvent) -> None:
        change, self._last = event.position - self._last, event.position
        self.move(event, change)

    def move(self, event: PaneEvent, change: QPointF) -> None:
        raise NotImplementedError


class WindowDrag(RelativeDrag):
    """To the right widens the window; downwards raises the level, which darkens the image."""

    def move(self, event: PaneEvent, change: QPointF) -> None:
        stage = event.canvas.stage
        if stage.state is None:
            return
        style = stage.state.base.style
        width = style.width * 2 ** (change.x() / PIXELS_PER_DOUBLING)
        width = math.copysign(max(abs(width), abs(style.level) * NARROWEST_WINDOW) or 1.0, width)
        level = style.level + abs(width) * change.y() / PIXELS_PER_WIDTH
        stage.set_state(stage.state.restyled(0, low=level - width / 2, high=level + width / 2))


class PanDrag(RelativeDrag):
    def move(self, event: PaneEvent, change: QPointF) -> None:
        event.canvas.pan_by(change)


class ZoomDrag(RelativeDrag):
    def move(self, event: PaneEvent, change: QPointF) -> None:
        event.canvas.zoom_by(2 ** (-change.y() / PIXELS_PER_DOUBLING), self.start)
