"""GE's two binary blocks. A damaged one reads as empty."""

import re
import struct
import zlib
from functools import lru_cache

from voxtrail.core.limits import MAX_VENDOR_BLOCK_BYTES

SETTING = re.compile(r'^(\w+) "([^"\n]*)"', re.MULTILINE)
GZIP_START = 4  # after the block's length
GZIP_WINDOW = zlib.MAX_WBITS | 16

HEADER_POINTER = 24
KNOWN_VERSIONS = (5, 40)
LONGER_HEADER_VERSION = 25.0015  # 25.002, less the rounding of a float32
# From the header's start: the acquisition flags, the flip flags, and the order of lines.
OFFSETS, LONGER_OFFSETS = (0x3A, 0x30, 0x394), (0x86, 0x7C, 0x354)
IS_EPI, IS_FLIPPED, BOTTOM_UP = 0x800, 0x4, 2


@lru_cache(maxsize=2)
def protocol_settings(block: bytes) -> dict[str, str]:
    """Return the `KEY "value"` lines of the gzipped Protocol Data Block."""
    stream = zlib.decompressobj(GZIP_WINDOW)
    try:
        text = stream.decompress(block[GZIP_START:], MAX_VENDOR_BLOCK_BYTES)
    except zlib.error:
        return {}
    return dict(SETTING.findall(text.decode("latin-1"))) if stream.eof else {}


def phase_is_positive(user_data: bytes) -> bool | None:
    """Return the polarity of an EPI scan from the copy of its raw header."""
    try:
        (start,) = struct.unpack_from("<H", user_data, HEADER_POINTER)
        (version,) = struct.unpack_from("<f", user_data, start)
        offsets = LONGER_OFFSETS if version >= LONGER_HEADER_VERSION else OFFSETS
        flags, flips, order = (struct.unpack_from("<H", user_data, start + at)[0] for at in offsets)
    except struct.error:
        return None
    if not KNOWN_VERSIONS[0] <= version <= KNOWN_VERSIONS[1] or not flags & IS_EPI:
        return None
    return bool(flips & IS_FLIPPED) == bool(order == BOTTOM_UP)
