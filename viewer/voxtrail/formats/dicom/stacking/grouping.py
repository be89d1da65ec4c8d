"""Which frames of a series can form one image."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from math import dist
from operator import attrgetter

from voxtrail.core.findings import Finding, listed
from voxtrail.formats.dicom.frames import Frame, Kind, Picture
from voxtrail.formats.dicom.stacking.positions import GRID_TOLERANCE_MM, distinct_places
from voxtrail.formats.dicom.vectors import normal_of

DIRECTION_TOLERANCE = 1.5e-4  # cosines with four decimals can differ in the last
NEAR_MISS = 0.01  # directions, or relative spacings, this close were hardly meant to differ
SAME_ECHO = 0.02  # relative
SETTINGS = {
    "echo_time": "echo time",
    "repetition_time": "repetition time",
    "flip_angle": "flip angle",
    "frame_of_reference": "frame of reference",
}
_settings = attrgetter(*SETTINGS)
SECTIONAL_MODALITIES = ("CT", "MR", "PT")


def group_frames(frames: Iterable[Frame], modality: str, viewing: bool) -> list[list[Frame]]:
    """Return groups of frames that agree in all but position and time, in the scanner's order."""
    groups: dict[object, dict[object, list[Frame]]] = defaultdict(lambda: defaultdict(list))
    planes: dict[tuple[int, int], list[Kind]] = defaultdict(list)
    plane_of: dict[tuple[Kind, tuple[int, int]], int] = {}
    picture, group = None, []
    for frame in frames:
        if frame.picture is not picture:  # the tiles of a mosaic all go the same way
            picture, size = frame.picture, frame.size
            if (plane := plane_of.get((picture.kind, size))) is None:
                plane = plane_of[picture.kind, size] = _plane(picture.kind, size, planes[size])
            place = _loose_key(picture, modality, viewing) if not is_placed(frame) else None
            group = groups[size, plane, place, _contrast(picture)][_settings(picture.kind)]
        group.append(frame)
    joined = (one for alike in groups.values() for one in _joined(list(alike.values())))
    return sorted(joined, key=_first_rank)


def _joined(groups: list[list[Frame]]) -> list[list[Frame]]:
    """Settings can change from slice to slice, as a gated scan's repetition time does."""
    if len(groups) == 1 or not is_placed(groups[0][0]):
        return groups
    echoes = [group[0].picture.kind.echo_time or 0 for group in groups]
    if max(echoes) > min(echoes) * (1 + SAME_ECHO):
        return groups
    frames = [frame for group in groups for frame in group]
    normal = normal_of(frames[0].picture.kind.orientation or ())
    places, index_of = distinct_places(filter(None, (frame.position for frame in frames)), normal)
    own_places = ({index_of[f.position] for f in group if f.position} for group in groups)
    is_one_slice_each = len(places) == len(groups)
    has_one_space = len({frame.picture.kind.frame_of_reference for frame in frames}) == 1
    are_disjoint = sum(map(len, own_places)) == len(places)
    return [frames] if are_disjoint and (has_one_space or is_one_slice_each) else groups


def varying_settings(frames: list[Frame]) -> Iterator[Finding]:
    if names := _differences({frames[0].picture.kind, frames[-1].picture.kind}):  # of two groups
        yield Finding.warning(
            "settings-vary",
            f"The slices differ in {listed(names)}. Their positions make them one image, whose "
            "sidecar gives the first slice's values.",
        )


def near_misses(groups: list[list[Frame]]) -> Iterator[Finding]:
    """Say why frames that look like one image were made several."""
    for a, b in pairwise(group[0] for group in groups if is_placed(group[0])):
        one, other = a.picture.kind, b.picture.kind
        is_alike = (a.size, _contrast(a.picture)) == (b.size, _contrast(b.picture))
        if not is_alike or one.echo_time != other.echo_time or "LOCALIZER" in one.image_type:
            continue
        spacings = one.spacing or (1, 1), other.spacing or (1, 1)
        turn = dist(one.orientation or (), other.orientation or ())
        if max(turn, dist(*spacings) / max(spacings[0])) > NEAR_MISS:
            continue
        if names := _differences({one, other}):
            message = f"The frames differ in {listed(names)}, so they became separate images."
            yield Finding.info("split-by-settings", message)
        else:
            yield Finding.warning(
                "split-by-geometry",
                "The slices differ a little in orientation or pixel spacing, by more than one grid "
                "can hold, so they became separate images. Each may lack slices that another has.",
            )


def _differences(kinds: set[Kind]) -> list[str]:
    return [name for key, name in SETTINGS.items() if len({getattr(k, key) for k in kinds}) > 1]


def is_placed(frame: Frame) -> bool:
    return frame.position is not None and frame.picture.kind.orientation is not None


def _contrast(picture: Picture) -> tuple[object, ...]:
    kind, facts = picture.kind, picture.facts
    # A computed trace stays with its run, which then decides what becomes of it.
    is_derived = kind.image_type[:1] == ("DERIVED",) and facts.b_value is None
    return (
        *(kind.echo_number, kind.segment, is_derived, "LOCALIZER" in kind.image_type),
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
