"""The picture size that a JPEG, JPEG-LS or JPEG 2000 stream declares."""

import struct

JPEG_START = b"\xff\xd8"
JPEG_2000_START = b"\xff\x4f\xff\x51"
JP2_START = b"\0\0\0\x0cjP  "
FRAME_MARKERS = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC} | {0xF7}


def declared_size(stream: bytes) -> tuple[int, int] | None:
    """Return rows and columns, or None for another kind of stream."""
    try:
        if stream.startswith(JPEG_START):
            return _jpeg_size(stream)
        if stream.startswith((JPEG_2000_START, JP2_START)):
            right, bottom, left, top = struct.unpack_from(
                ">4I", stream, stream.index(JPEG_2000_START) + 8
            )
            return bottom - top, right - left
    except (struct.error, ValueError):
        return None
    return None


def _jpeg_size(stream: bytes) -> tuple[int, int]:
    position = len(JPEG_START)
    while True:
        position = stream.index(b"\xff", position)
        marker, length, _, rows, columns = struct.unpack_from(">BHBHH", stream, position + 1)
        if marker in FRAME_MARKERS:
            return rows, columns
        position += 1 if marker == 0xFF else 2 + length
