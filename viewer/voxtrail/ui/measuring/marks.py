"""Draws a shape with its handles and its label."""

import numpy as np
from PySide6.QtCore import QPointF, QRectF, QSizeF, Qt
from PySide6.QtGui import QColor, QPainter, QPen, QPolygonF

from voxtrail.analysis.measuring import Reading, measure, size_of
from voxtrail.analysis.shapes import Shape
from voxtrail.ui.measuring.placing import values_in_memory, widget_points
from voxtrail.ui.viewer.tools import Tile

PLAIN, SELECTED = QColor("#ffd84d"), QColor("#5fd7ff")
SHADOW = QColor(0, 0, 0, 185)
LIVE_VOXELS = 100_000  # the statistics of a larger region would make the mouse lag

# Sizes in pixels.
LINE_WIDTH = 1.5
HANDLE_RADIUS, END_RADIUS = 3.5, 1.5
LABEL_GAP, LABEL_PADDING = 8, 3
SMALLEST_LABELLED_TILE = 200


def draw_mark(
    painter: QPainter,
    tile: Tile,
    shape: Shape,
    title: str,
    reading: Reading | None,
    selected: bool,
    taken: list[QRectF],
) -> None:
    """`taken` holds the labels drawn so far, and gets this one."""
    colour = SELECTED if selected else PLAIN
    outline = QPolygonF([QPointF(*point) for point in widget_points(tile, shape.outline())])
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    for pen in (QPen(SHADOW, LINE_WIDTH + 2), QPen(colour, LINE_WIDTH)):
        painter.setPen(pen)
        painter.drawPolyline(outline)
    if selected or not shape.is_region:
        painter.setBrush(SHADOW)
        radius = HANDLE_RADIUS if selected else END_RADIUS
        for handle in widget_points(tile, shape.handles()):
            painter.drawEllipse(QPointF(*handle), radius, radius)
    bounds = outline.boundingRect()
    in_view = tile.rect.intersects(bounds.adjusted(-1, -1, 1, 1))
    if in_view and tile.rect.width() >= SMALLEST_LABELLED_TILE and not shape.is_degenerate:
        lines = _lines(tile, title, reading or _live_reading(tile, shape))
        taken.append(_draw_label(painter, tile.rect, bounds, "\n".join(lines), colour, taken))


def _live_reading(tile: Tile, shape: Shape) -> Reading:
    values = values_in_memory(tile)
    is_quick = values and np.prod(np.linalg.norm(shape.arms, axis=1)) < LIVE_VOXELS
    return measure(tile.image, shape, values) if is_quick else size_of(tile.image, shape)


def _lines(tile: Tile, title: str, reading: Reading) -> list[str]:
    lines = [f"{title}  {reading.size_text()}".strip(), *reading.statistics_lines()]
    if tile.view.state.projection is not None:
        lines.append("in the slab's middle slice")
    return lines if reading.unit == "°" else [*lines, reading.spacing_text()]


def _draw_label(
    painter: QPainter, room: QRectF, beside: QRectF, text: str, colour: QColor, taken: list[QRectF]
) -> QRectF:
    size = QSizeF(painter.fontMetrics().size(0, text)) + QSizeF(2, 1) * 2 * LABEL_PADDING
    centred = beside.center() - QPointF(size.width(), size.height()) / 2
    corners = (
        (beside.right() + LABEL_GAP, centred.y()),
        (beside.left() - LABEL_GAP - size.width(), centred.y()),
        (centred.x(), beside.bottom() + LABEL_GAP),
        (centred.x(), beside.top() - LABEL_GAP - size.height()),
    )
    boxes = [
        QRectF(
            QPointF(
                max(room.left(), min(x, room.right() - size.width())),
                max(room.top(), min(y, room.bottom() - size.height())),
            ),
            size,
        )
        for x, y in corners
    ]
    obstacles = [beside.adjusted(-1, -1, 1, 1), *taken]
    box = min(boxes, key=lambda box: sum(_area(box & other) for other in obstacles))
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(SHADOW)
    painter.drawRoundedRect(box, LABEL_PADDING, LABEL_PADDING)
    painter.setPen(colour)
    painter.drawText(box.translated(2 * LABEL_PADDING, LABEL_PADDING), text)
    return box


def _area(box: QRectF) -> float:
    return box.width() * box.height()
