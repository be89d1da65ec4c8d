"""Palettes, modality tables and colour spaces: what stands between stored bits and values."""

import warnings
from functools import lru_cache

import numpy as np

from voxtrail.core.arrays import Array
from voxtrail.formats.dicom.decoding.encoding import Encoding
from voxtrail.formats.dicom.frames import DicomFile

YBR_TO_RGB = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)
MAX_TABLE_BITS = 16


def ybr_to_rgb(values: Array, encoding: Encoding) -> Array:
    top = 2**encoding.bits_stored - 1
    centred = values - np.array([0, (top + 1) / 2, (top + 1) / 2], np.float32)
    if "PARTIAL" in encoding.photometric:  # the narrower ranges of television
        centred = (centred - np.array([16, 0, 0])) * np.array([255 / 219, 255 / 224, 255 / 224])
    rgb: Array = np.floor(centred @ YBR_TO_RGB.T + 0.5).clip(0, top).astype(values.dtype)
    return rgb


def looked_up(values: Array, file: DicomFile) -> Array:
    """Return values through the file's palette, as 8-bit RGB, or through its modality table."""
    table, lowest = _table(file)
    return table.take(values.astype(np.int32) - lowest, axis=0, mode="clip")


@lru_cache(4)
def _table(file: DicomFile) -> tuple[Array, int]:
    """Return the result for every possible stored value, and the lowest of those values."""
    from pydicom import dcmread
    from pydicom.pixels.processing import apply_color_lut, apply_modality_lut

    encoding = file.encoding
    bits = min(encoding.bits_stored, MAX_TABLE_BITS)
    lowest = -(2 ** (bits - 1)) if encoding.kind == "i" else 0
    stored = np.arange(lowest, lowest + 2**bits, dtype=np.int32)
    try:
        with file.source.open() as stream, warnings.catch_warnings(action="ignore"):
            dataset = dcmread(stream, force=True, stop_before_pixels=True)
            if not encoding.is_palette:
                return apply_modality_lut(stored, dataset).astype(np.uint16), lowest
            colours = apply_color_lut(stored, dataset)[:, :3]
    except Exception as error:  # pydicom has no one error for a broken table
        raise ValueError(f"its look-up table is broken ({error})") from error
    # Some files put 8-bit colours into 16-bit entries.
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8), lowest
