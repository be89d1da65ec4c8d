"""Decoding one compressed frame."""

import zlib
from typing import Any

import numpy as np

from voxtrail.core.arrays import Array
from voxtrail.formats.dicom.decoding.stream_size import declared_size
from voxtrail.formats.dicom.parsing import syntaxes


def decode_frame(
    syntax_uid: str,
    data: bytes,
    rows: int,
    columns: int,
    samples: int,
    bits_allocated: int,
    photometric: str = "",
) -> Array:
    """Return a frame as [row, column] or [row, column, sample], or raise `ValueError`.

    Bits are not masked, and only JPEG 2000 can be signed. Lossy JPEG, JPEG XL and the colour
    transforms of JPEG 2000 come back as RGB; other colour is as stored.
    """
    shape = (rows, columns, samples) if samples > 1 else (rows, columns)
    dtype = np.dtype(f"<u{max(1, bits_allocated // 8)}")
    # A corrupt stream can claim gigabytes, which the codecs would allocate.
    if (size := declared_size(data)) and size[0] * size[1] > 4 * rows * columns:
        raise ValueError(f"its pixels are {size[1]}x{size[0]}, not {columns}x{rows} as it states")
    try:
        frame = _decode(syntax_uid, data, shape, dtype, photometric)
    except (RuntimeError, ValueError, IndexError, zlib.error) as error:
        raise ValueError(f"its compressed pixels cannot be decoded ({error})") from error
    if frame.shape != shape:
        raise ValueError(f"its pixels have the shape {frame.shape}, not {shape} as it states")
    return frame


def gives_rgb(syntax_uid: str) -> bool:
    """Whether the codec itself turns YBR_FULL into RGB."""
    return syntax_uid in syntaxes.JPEG or syntax_uid in syntaxes.JPEG_XL


def _decode(
    syntax: str, data: bytes, shape: tuple[int, ...], dtype: np.dtype[Any], photometric: str
) -> Array:
    count = int(np.prod(shape))
    if syntax == syntaxes.DEFLATED_FRAMES:
        data = zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, count * dtype.itemsize)
    if syntax in (syntaxes.DEFLATED_FRAMES, syntaxes.ENCAPSULATED_RAW):
        return np.frombuffer(data, dtype, count).reshape(shape)

    import imagecodecs

    if syntax == syntaxes.RLE:
        flat = np.frombuffer(imagecodecs.dicomrle_decode(data, dtype), dtype, count)
        return np.moveaxis(flat.reshape(*shape[2:], *shape[:2]), (-2, -1), (0, 1))
    if syntax in syntaxes.JPEG_2000:
        return np.asarray(imagecodecs.jpeg2k_decode(data))
    if syntax in syntaxes.JPEG_XL:
        return np.asarray(imagecodecs.jpegxl_decode(data))
    if syntax in syntaxes.JPEG_LS:
        frame = np.asarray(imagecodecs.jpegls_decode(data))
        is_planar = frame.shape != shape and frame.ndim == 3
        return np.moveaxis(frame, 0, -1) if is_planar else frame
    if syntax in syntaxes.JPEG or syntax in syntaxes.JPEG_LOSSLESS:
        return _decode_jpeg(data, syntax in syntaxes.JPEG_LOSSLESS, len(shape) == 3, photometric)
    raise ValueError(f"the transfer syntax {syntax} is not supported")


def _decode_jpeg(data: bytes, lossless: bool, is_color: bool, photometric: str) -> Array:
    import imagecodecs

    # libjpeg fills the rest of a stream that is cut short with grey, and says nothing.
    if b"\xff\xd9" not in data[-1024:] and not data.rstrip(b"\0").endswith(b"\xff\xd9"):
        raise ValueError("the JPEG stream has no end")
    is_as_stored = lossless or (photometric == "RGB" and b"JFIF\0" not in data[:32])
    space = "RGB" if is_color and is_as_stored else None  # from RGB to RGB converts nothing
    try:
        return np.asarray(imagecodecs.jpeg8_decode(data, colorspace=space, outcolorspace=space))
    except RuntimeError:
        if not lossless:
            raise
        return np.asarray(imagecodecs.ljpeg_decode(data))  # takes Huffman tables that libjpeg won't
