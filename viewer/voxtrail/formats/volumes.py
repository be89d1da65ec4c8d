"""Recognise and open NIfTI, ANALYZE and AFNI files. Recognising one imports no numpy."""

import zlib
from typing import TYPE_CHECKING

from voxtrail.core.errors import VoxtrailError
from voxtrail.formats.nifti.layout import NIFTI2, identify
from voxtrail.formats.sources import SourceFile
from voxtrail.formats.volume_names import extension_of, other_half, stem_of

if TYPE_CHECKING:
    from voxtrail.core.image import Image

__all__ = ["header_file_of", "looks_like_volume", "open_volume", "stem_of", "volume_files"]

HEADER_OF_DATA = {"img": ".hdr", "brik": ".HEAD"}


def looks_like_volume(source: SourceFile, first_bytes: bytes) -> bool:
    """Whether a file holds the header of an image, judged by its first kilobyte."""
    if first_bytes.startswith(b"\x1f\x8b"):
        try:
            first_bytes = zlib.decompressobj(wbits=31).decompress(first_bytes, NIFTI2.size)
        except zlib.error:
            first_bytes = b""
        if not first_bytes:  # damaged, which opening it will report
            return extension_of(source.name) in ("nii", "hdr", "head")
    return identify(first_bytes) is not None


def header_file_of(source: SourceFile) -> SourceFile | None:
    """Return the header that belongs to the data half of a pair."""
    extension = HEADER_OF_DATA.get(extension_of(source.name))
    return None if extension is None else other_half(source, extension)


def volume_files(source: SourceFile) -> tuple[SourceFile, ...]:
    """Return those files of an image that exist, the header first."""
    from voxtrail.formats.nifti.header import StoredHeader

    source = header_file_of(source) or source
    try:
        header = StoredHeader.read(source)
    except VoxtrailError:
        return (source,)
    others = [other_half(source, ".img")] if header.is_pair else []
    return (source, *filter(None, others))


def open_volume(source: SourceFile) -> "Image":
    """Return the image of a file, or of either half of a pair. Voxels are read on demand."""
    from voxtrail.formats.nifti.header import StoredHeader
    from voxtrail.formats.nifti.reader import open_nifti

    return open_nifti(StoredHeader.read(header_file_of(source) or source))
