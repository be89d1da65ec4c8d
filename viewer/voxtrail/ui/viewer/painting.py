"""Draws slices, and the letters, words and bars around them."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from PySide6.QtCore import QLineF, QPointF, QRectF, QSize, Qt
from PySide6.QtGui import QBrush, QColor, QFont, QFontMetrics, QImage, QPainter, QPen, QPolygonF

from voxtrail.display import annotations
from voxtrail.display.colors import Pixels, color_bar
from voxtrail.display.corners import Corners
from voxtrail.display.style import Style
from voxtrail.ui import theme
from voxtrail.ui.viewer.tools import Tile

MARGIN = 6
TEXT = QColor("#c9d1dc")
SHADOW = QColor(0, 0, 0, 220)
GROUND = QColor(0, 0, 0, 165)
LETTER = QColor("#ffffff")
NOTE = QColor(theme.WARNING)
CURSOR = QColor("#58d68d")
OPAQUE = np.uint32(0xFF000000)
CURSOR_GAP = 7
MARK_LENGTH = 8
AREA_SCALING_RATIO = 2  # below half size, bilinear scaling would skip pixels
SCALE_BAR_SHARE = 0.3
BAR_WIDTH = 150
BAR_HEIGHT = 9

Align = Qt.AlignmentFlag
LEFT, RIGHT, CENTRE = Align.AlignLeft, Align.AlignRight, Align.AlignHCenter
TOP, BOTTOM, MIDDLE = Align.AlignTop, Align.AlignBottom, Align.AlignVCenter


def as_image(pixels: Pixels, opaque: bool = False) -> QImage:
    """The result shares the array's memory, so keep the array while it is in use."""
    rows, columns = pixels.shape
    kind = QImage.Format.Format_RGB32 if opaque else QImage.Format.Format_ARGB32_Premultiplied
    return QImage(pixels.data, columns, rows, kind)


def density(painter: QPainter) -> float:
    """Return device pixels per widget pixel, on the screen or in a saved picture."""
    return painter.deviceTransform().m11()


def draw_slice(painter: QPainter, tile: Tile, thinned: bool) -> None:
    target = tile.picture_rect
    device = target.size() * density(painter)
    pictures = tile.view.pictures(device.width() if thinned else np.inf)
    for number, (pixels, smooth) in enumerate(pictures):
        # The first lies on black, so it can be opaque, which Qt scales a third faster.
        pixels = pixels if number else pixels | OPAQUE
        picture = as_image(pixels, opaque=not number)
        ratio = min(picture.width() / device.width(), picture.height() / device.height())
        if ratio > AREA_SCALING_RATIO:
            picture = picture.scaled(
                device.toSize(), mode=Qt.TransformationMode.SmoothTransformation
            )
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform, smooth or ratio > 1)
        painter.drawImage(target, picture)
    _draw_gaps(painter, tile)


def _draw_gaps(painter: QPainter, tile: Tile) -> None:
    """Hatch and name what was not acquired, so that it is never taken for air."""
    section = tile.view.section
    for outline in section.gaps():
        shape = QPolygonF([tile.to_widget(point) for point in outline])
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(
            QBrush(NOTE.darker(220 if section.is_filled else 110), Qt.BrushStyle.BDiagPattern)
        )
        painter.drawPolygon(shape)
        box = shape.boundingRect().intersected(tile.rect).adjusted(0, -MARGIN * 2, 0, MARGIN * 2)
        where = CENTRE if section.is_filled else LEFT
        draw_text(painter, box, where | MIDDLE, annotations.NOT_ACQUIRED, NOTE)


def draw_text(
    painter: QPainter, box: QRectF, where: Align, text: str, color: QColor = TEXT
) -> None:
    """Draw lines of plain text on a dark ground, which keeps them readable over white."""
    font, lines = painter.font(), text.splitlines()
    sizes = [_text_size(font, line) for line in lines]
    y = _start(
        box.top(), box.height() - sum(size.height() for size in sizes), where, MIDDLE, BOTTOM
    )
    painter.setPen(color)
    for line, size in zip(lines, sizes, strict=True):
        x = _start(box.left(), box.width() - size.width(), where, CENTRE, RIGHT)
        place = QRectF(QPointF(x, y), size)
        painter.fillRect(place.adjusted(-2, 0, 2, 0), GROUND)
        painter.drawText(place, Qt.TextFlag.TextDontClip, line)
        y += size.height()


def _start(edge: float, spare: float, where: Align, middle: Align, end: Align) -> int:
    return round(edge + (spare if end in where else spare / 2 if middle in where else 0))


@lru_cache(maxsize=256)
def _text_size(font: QFont, line: str) -> QSize:
    metrics = QFontMetrics(font)
    return QSize(metrics.horizontalAdvance(line), metrics.height())


def elided(painter: QPainter, text: str, width: float) -> str:
    return _elided(painter.font(), text, int(width))


@lru_cache(maxsize=256)
def _elided(font: QFont, text: str, width: int) -> str:
    one_line = " ".join(text.splitlines())
    return QFontMetrics(font).elidedText(one_line, Qt.TextElideMode.ElideRight, width)


def inset(rect: QRectF, margin: float = MARGIN) -> QRectF:
    return rect.adjusted(margin, margin - 2, -margin, 2 - margin)


def draw_corners(painter: QPainter, rect: QRectF, corners: Corners) -> None:
    box = inset(rect)
    room = box.width() / 2 - 3 * MARGIN  # the letters are in the middle of each edge
    places = (LEFT | TOP, RIGHT | TOP, LEFT | BOTTOM, RIGHT | BOTTOM)
    for lines, where in zip(corners, places, strict=True):
        if lines:
            draw_text(painter, box, where, "\n".join(elided(painter, x, room) for x in lines))


def draw_letters(painter: QPainter, tile: Tile) -> None:
    if (letters := tile.view.section.letters) is None:
        return
    plain, bold = painter.font(), QFont(painter.font())
    bold.setBold(True)
    painter.setFont(bold)
    places = (LEFT | MIDDLE, RIGHT | MIDDLE, CENTRE | TOP, CENTRE | BOTTOM)
    for letter, where in zip(letters, places, strict=True):
        draw_text(painter, inset(tile.rect), where, letter, LETTER)
    painter.setFont(plain)


def draw_scale_bar(painter: QPainter, tile: Tile, end: QPointF, most_pixels: float = 0) -> None:
    """Draw a bar that ends at a point, with its length above it."""
    most_pixels = most_pixels or tile.rect.width() * SCALE_BAR_SHARE
    bar = annotations.scale_bar(tile.image, most_pixels / tile.scale)
    start, tick = end - QPointF(bar.length * tile.scale, 0), QPointF(0, -4)
    lines = [QLineF(start, end), QLineF(start, start + tick), QLineF(end, end + tick)]
    for color, offset in ((SHADOW, 1), (TEXT, 0)):
        painter.setPen(QPen(color, 1))
        painter.drawLines([line.translated(offset, offset) for line in lines])
    draw_text(painter, QRectF(start, end).translated(-4, -2), RIGHT | BOTTOM, bar.label)


def draw_cursor(painter: QPainter, tile: Tile, whole_lines: bool) -> None:
    """Draw a cross with a gap, which leaves the voxel itself in view."""
    centre, bounds = tile.to_widget(tile.view.cursor), tile.picture_rect
    reach = bounds.width() + bounds.height() if whole_lines else CURSOR_GAP + MARK_LENGTH
    painter.save()
    painter.setClipRect(bounds, Qt.ClipOperation.IntersectClip)
    painter.setPen(
        QPen(CURSOR, 0)
    )  # one device pixel, so that all four arms are alike at any scale
    painter.setOpacity(0.75 if whole_lines else 1.0)
    for way in (QPointF(1, 0), QPointF(-1, 0), QPointF(0, 1), QPointF(0, -1)):
        painter.drawLine(centre + way * CURSOR_GAP, centre + way * reach)
    painter.restore()


def draw_color_bar(painter: QPainter, box: QRectF, style: Style) -> None:
    pixels = color_bar(style).pixels[np.newaxis]
    painter.fillRect(box, QColor(theme.CANVAS))
    painter.drawImage(box, as_image(pixels))
    painter.setPen(QColor(theme.DISABLED))
    painter.setBrush(Qt.BrushStyle.NoBrush)
    painter.drawRect(box)


def threshold_text(style: Style) -> str:
    if style.threshold is None:
        return ""
    return f"{'|x| ' * style.two_sided}≥ {annotations.number_text(style.threshold)}"


def legend_height(metrics: QFontMetrics) -> int:
    return 2 * metrics.height() + BAR_HEIGHT + MARGIN


def draw_legend(painter: QPainter, corner: QPointF, name: str, style: Style) -> None:
    """Draw a layer's name and threshold, its colour bar and its range, from a top left corner."""
    line = painter.fontMetrics().height()
    title = QRectF(corner.x(), corner.y(), BAR_WIDTH, line)
    threshold = threshold_text(style)
    room = BAR_WIDTH - painter.fontMetrics().horizontalAdvance(f" {threshold}")
    draw_text(painter, title, LEFT | TOP, elided(painter, name, room))
    draw_text(painter, title, RIGHT | TOP, threshold)
    draw_color_bar(painter, QRectF(title.x(), title.bottom() + 1, BAR_WIDTH, BAR_HEIGHT), style)
    bar, ends = color_bar(style), title.translated(0, line + BAR_HEIGHT + 2)
    draw_text(painter, ends, LEFT | TOP, annotations.number_text(bar.low))
    draw_text(painter, ends, RIGHT | TOP, annotations.number_text(bar.high))


def draw_notes(painter: QPainter, box: QRectF, notes: Sequence[str]) -> None:
    """Draw warnings in the middle of a box's bottom edge."""
    text = "\n".join(elided(painter, note, box.width()) for note in notes)
    draw_text(painter, box, CENTRE | BOTTOM, text, NOTE)
