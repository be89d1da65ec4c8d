"""The names of NIfTI, ANALYZE and AFNI files, and how the halves of a pair find each other."""

import os
import posixpath
import re
from contextlib import suppress

from voxtrail.formats.sources import SourceFile

TRAIL_SUFFIX = ".trail.xml"
MATRIX_SUFFIX = ".mat"

_SUFFIX = re.compile(
    r"(\.(nii|hdr|img)|(\+(orig|acpc|tlrc))?\.(head|brik))(\.gz)?\Z", flags=re.IGNORECASE
)
_EXTENSION = re.compile(r"\.(nii|hdr|img|head|brik)(\.gz)?\Z", flags=re.IGNORECASE)


def suffix_of(name: str) -> str:
    """Return '.nii.gz' or '+orig.HEAD' as the name spells it, or '' for any other ending."""
    match = _SUFFIX.search(name)
    return match[0] if match else ""


def stem_of(name: str) -> str:
    return name.removesuffix(suffix_of(name)) or name


def extension_of(name: str) -> str:
    """Return nii, hdr, img, head, brik or '', whatever the letter case and compression."""
    match = _EXTENSION.search(name)
    return match[1].lower() if match else ""


def other_half(source: SourceFile, extension: str) -> SourceFile | None:
    """Return the neighbour with another extension, in any letter case, with or without '.gz'."""
    endings = [extension, f"{extension}.gz"]
    if source.name.lower().endswith(".gz"):
        endings.reverse()
    for ending in endings:
        if found := beside(source, ending):
            return found
    wanted = [(_base(source) + ending).casefold() for ending in endings]
    with suppress(OSError):
        return next((file for file in source.neighbours() if file.name.casefold() in wanted), None)
    return None


def beside(source: SourceFile, ending: str) -> SourceFile | None:
    """Return the neighbour with another ending. Unlike `other_half`, it never lists a folder."""
    for spelling in (ending, ending.upper(), ending.lower()):
        name = _base(source) + spelling
        if source.members:
            member = posixpath.join(posixpath.dirname(source.members[-1]), name)
            candidate = SourceFile(source.path, (*source.members[:-1], member))
            if candidate in source.neighbours():
                return candidate
        elif os.path.isfile(path := os.path.join(os.path.dirname(source.path), name)):
            return SourceFile(_as_listed(path))
    return None


def _base(source: SourceFile) -> str:
    return _EXTENSION.sub("", source.name)


def _as_listed(path: str) -> str:
    """Return a path as its folder spells it, which differs where letter case is ignored."""
    folder, name = os.path.split(path)
    if not os.path.exists(os.path.join(folder, name.swapcase())):
        return path
    names = os.listdir(folder or ".")
    spellings = (other for other in names if other.casefold() == name.casefold())
    return path if name in names else os.path.join(folder, next(spellings, name))
