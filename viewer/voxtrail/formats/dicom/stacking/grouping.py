"""Which frames of a series can form one image."""

from collections import defaultdict
from collections.abc import Iterable
from math import dist

from voxtrail.formats.dicom.frames import Frame, Kind, Picture
from voxtrail.formats.dicom.stacking.positions import GRID_TOLERANCE_MM

DIRECTION_TOLERANCE = 1e-4
SECTIONAL_MODALITIES = ("CT", "MR", "PT")


def group_frames(frames: Iterable[Frame], modality: str, viewing: bool) -> list[list[Frame]]:
    """Return groups of frames that agree in all but position and time, in the scanner's order."""
    groups: dict[object, list[Frame]] = defaultdict(list)
    planes: dict[tuple[int, int], list[Kind]] = defaultdict(list)
    plane_of: dict[tuple[Kind, tuple[int, int]], int] = {}
    picture, group = None, []
    for frame in frames:
        if frame.picture is not picture:  # the tiles of a mosaic all go the same way
            picture, size = frame.picture, frame.size
            if (plane := plane_of.get((picture.kind, size))) is None:
                plane = plane_of[picture.kind, size] = _plane(picture.kind, size, planes[size])
            place = _loose_key(picture, modality, viewing) if not is_placed(frame) else None
            group = groups[size, plane, place, _contrast(picture)]
        group.append(frame)
    return sorted(groups.values(), key=_first_rank)


def is_placed(frame: Frame) -> bool:
    return frame.position is not None and frame.picture.kind.orientation is not None


def _contrast(picture: Picture) -> tuple[object, ...]:
    kind, facts = picture.kind, picture.facts
    # A computed trace stays with its run, which then decides what becomes of it.
    is_derived = kind.image_type[:1] == ("DERIVED",) and facts.b_value is None
    return (
        *(kind.echo_time, kind.echo_number, kind.repetition_time, kind.flip_angle, kind.segment),
        *(is_derived, "LOCALIZER" in kind.image_type, kind.frame_of_reference),
        *(facts.component, facts.split, picture.file.encoding.channels),
    )


def _loose_key(picture: Picture, modality: str, viewing: bool) -> object:
    """With no geometry, only the slices of a scanner are taken to belong together."""
    is_slice = modality in SECTIONAL_MODALITIES and not picture.kind.is_capture
    alone = picture.file.encoding.frames > 1 or picture.tiling is not None
    if picture.tiling is not None and not viewing:
        return "tiles"
    return "slices" if is_slice and not alone else picture.file


def _plane(kind: Kind, size: tuple[int, int], known: list[Kind]) -> int:
    for number, other in enumerate(known):
        if _same_plane(kind, other, size):
            return number
    known.append(kind)
    return len(known) - 1


def _same_plane(a: Kind, b: Kind, size: tuple[int, int]) -> bool:
    if a.spacing is None or b.spacing is None:
        extent_mm = float(max(size))
        if a.spacing != b.spacing:
            return False
    else:
        extent_mm = max(size) * max(a.spacing)
        if dist(a.spacing, b.spacing) * max(size) > GRID_TOLERANCE_MM:
            return False
    if a.orientation is None or b.orientation is None:
        return a.orientation == b.orientation
    difference = max(abs(x - y) for x, y in zip(a.orientation, b.orientation, strict=True))
    return difference <= max(DIRECTION_TOLERANCE, GRID_TOLERANCE_MM / extent_mm / 2)


def _first_rank(frames: list[Frame]) -> tuple[object, ...]:
    """An order that does not depend on the files' names."""
    pictures = dict.fromkeys(frame.picture for frame in frames)
    first = min(pictures, key=lambda one: (one.file.number or 0, one.index, one.file.uid))
    return first.file.number or 0, first.kind.echo_time or 0, first.file.uid, first.index
