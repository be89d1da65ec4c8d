"""The writer of each output format, and the format that a file's name asks for."""

from pathlib import Path

from voxtrail.core.errors import UsageError
from voxtrail.formats.afni.writer import AfniWriter
from voxtrail.formats.analyze.writer import AnalyzeWriter
from voxtrail.formats.nifti.writer import NiftiWriter
from voxtrail.formats.sources import PathLike
from voxtrail.formats.volume_names import extension_of, suffix_of
from voxtrail.formats.writing import Writer

WRITERS: dict[str, Writer] = {
    "nii.gz": NiftiWriter(".nii.gz"),
    "nii": NiftiWriter(".nii"),
    "nifti-pair": NiftiWriter(".hdr"),
    "nifti2.gz": NiftiWriter(".nii.gz", version=2),
    "nifti2": NiftiWriter(".nii", version=2),
    "analyze": AnalyzeWriter(),
    "afni": AfniWriter(),
}

FORMATS_BY_EXTENSION = {
    "nii": ("nii", "nii.gz", "nifti2", "nifti2.gz"),
    **dict.fromkeys(("hdr", "img"), ("nifti-pair", "analyze", "nifti2", "nifti2.gz")),
    **dict.fromkeys(("head", "brik"), ("afni",)),
}
"""The formats that a file of each extension can have, the usual one first."""


def format_for_name(path: PathLike) -> tuple[str, Path]:
    """Return the format that a name asks for, and the path without its suffix."""
    path = Path(path)
    suffix = suffix_of(path.name)
    if suffix in ("", path.name):
        raise UsageError(
            f"{path}: the name gives no format. End it in .nii.gz, .nii, .hdr or +orig.HEAD."
        )
    format = FORMATS_BY_EXTENSION[extension_of(suffix)][0]
    stem = path.with_name(path.name.removesuffix(suffix))
    return "nii.gz" if suffix.lower() == ".nii.gz" else format, stem


def writer_for_name(path: PathLike, format: str | None = None) -> tuple[Writer, Path]:
    """Return a writer and a stem that give a file of exactly this name.

    With a format, the name may have no suffix, and then gets the format's own.
    """
    path = Path(path)
    suffix = suffix_of(path.name)
    if format is not None and format not in WRITERS:
        raise UsageError(f"{format!r} is no format. Use one of: {', '.join(WRITERS)}.")
    if format is not None and not suffix:
        return WRITERS[format], path
    usual, stem = format_for_name(path)
    if format is not None and format not in FORMATS_BY_EXTENSION[extension_of(suffix)]:
        raise UsageError(
            f"{path}: the name of a file in the format {format} cannot end in {suffix}."
        )
    return WRITERS[format or usual].named(suffix), stem
