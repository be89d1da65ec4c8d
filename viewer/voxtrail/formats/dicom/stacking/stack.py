"""From a series' pictures to stacks: frames on a grid, volume by volume. No pixels are read."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import dist

from voxtrail.core.findings import Finding, counted, distinct, listed
from voxtrail.formats.dicom.frames import DicomFile, Frame, Kind, Picture
from voxtrail.formats.dicom.stacking import positions, runs
from voxtrail.formats.dicom.stacking.duplicates import find_copies
from voxtrail.formats.dicom.stacking.grouping import (
    SECTIONAL_MODALITIES,
    group_frames,
    is_placed,
    near_misses,
    varying_settings,
)
from voxtrail.formats.dicom.stacking.layout import Layout, lay_out
from voxtrail.formats.dicom.stacking.tiles import TileCutter
from voxtrail.formats.dicom.stacking.volumes import Columns, Row, sort_into_volumes
from voxtrail.formats.dicom.vectors import normal_of
from voxtrail.formats.dicom.vendors.base import Vector
from voxtrail.formats.series import Stacking

MAX_MOTION_MM = 20.0  # files further apart are slabs of one volume, not repeats of a moving head


@dataclass
class Stack:
    rows: list[Row]
    """The frames by volume and slice. None is a slice that was not acquired."""
    layout: Layout | None
    """None when the frames have no place in the patient."""
    findings: list[Finding]
    group: int = 0
    """Stacks with the same number are parts of what would be one image, were it even."""
    duplicated: tuple[int, ...] = ()
    """The slices whose files came more than once."""

    @property
    def first(self) -> Frame:
        return next(filter(None, self.rows[0]))

    @property
    def kind(self) -> Kind:
        return self.first.picture.kind

    @property
    def errors(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity == "error"]


class Stacker:
    """For the viewer nothing is dropped, and uneven slices stay together in their true places."""

    def __init__(self, stacking: Stacking, modality: str, *, viewing: bool = False) -> None:
        self._stacking = stacking
        self._modality = modality
        self._viewing = viewing
        self._numbers: set[int] = set()

    def stacks(self, pictures: Sequence[Picture]) -> list[Stack]:
        common = []
        if copies := find_copies(pictures):
            pictures = [picture for picture in pictures if picture.file not in copies]
            message = f"Found {counted(len(copies), 'duplicate file')}. Each image was used once."
            common.append(Finding.info("duplicates", message))
        self._numbers = {picture.file.number or 0 for picture in pictures}
        cutter = TileCutter(self._stacking, pictures)
        frames = [frame for picture in pictures for frame in cutter.frames(picture)]
        groups = group_frames(frames, self._modality, self._viewing)
        common += [*cutter.findings, *_signs_of_loss(groups), *near_misses(groups)]
        stacks = []
        for number, group in enumerate(groups):
            for stack in self._placed(group) if is_placed(group[0]) else [self._unplaced(group)]:
                stack.group, stack.findings = number, list(distinct([*stack.findings, *common]))
                stack.duplicated = _slices_of(set(copies.values()), stack) if copies else ()
                stacks.append(stack)
        return stacks

    def _unplaced(self, frames: list[Frame]) -> Stack:
        frames = sorted(frames, key=lambda frame: (frame.rank, frame.picture.file.uid))
        rows: dict[object, Row] = {}
        for frame in frames:
            is_volume = frame.tile is not None or frame.picture.kind.is_cine
            rows.setdefault(frame.picture if is_volume else None, []).append(frame)
        stack = Stack(list(rows.values()), None, [])
        is_sectional = len(rows) < len(frames) or self._modality in SECTIONAL_MODALITIES
        if is_sectional and not frames[0].picture.kind.is_capture:
            message = (
                "The files give no usable position and orientation, so left and right are unknown, "
                "and the slices are in the order of their numbers."
            )
            stack.findings.append(Finding.warning("no-geometry", message))
        elif not self._viewing:
            message = (
                "The picture has no position in the patient, so it converts with no orientation."
            )
            stack.findings.append(Finding.info("picture-without-geometry", message))
        return stack

    def _placed(self, frames: list[Frame]) -> list[Stack]:
        normal = normal_of(frames[0].picture.kind.orientation or ())
        findings = list(varying_settings(frames))
        places, columns = _columns(frames, normal)
        if len(places) == 1 and _is_picture(frames[0].picture.kind):
            frames = sorted(frames, key=lambda frame: (frame.rank, frame.picture.file.uid))
            return [self._on_grids(places, [[frame]], normal, [])[0] for frame in frames]
        if len(places) > 1 and (still := _without_motion(frames, len(places), findings)):
            places, columns = _columns(still, normal)
        separate = positions.stations(places, normal)
        if len(separate) > 1:
            message = f"The slices form {len(separate)} stacks side by side, each a separate image."
            findings.append(Finding.warning("separate-stacks", message))
        return [
            stack
            for indices in separate
            for stack in self._run(
                [places[k] for k in indices], [columns[k] for k in indices], normal, [*findings]
            )
        ]

    def _run(
        self, places: list[Vector], columns: Columns, normal: Vector, findings: list[Finding]
    ) -> list[Stack]:
        if not self._viewing:
            columns = runs.without_computed(columns, findings)
        rows, is_guess = sort_into_volumes(columns)
        if all(None in row for row in rows) and (is_guess or all(map(_is_unbroken, rows))):
            findings.append(
                Finding.warning(
                    "overlapping-stacks",
                    f"The series holds {len(rows)} acquisitions that overlap but do not cover the "
                    "same slices. Each became a separate image.",
                )
            )
            return [
                stack for row in rows for stack in self._own_slices(places, row, normal, findings)
            ]
        shown, rows = rows, runs.without_partial_end(rows, findings)
        if hole := runs.holes(rows):
            findings.append(hole)
        else:
            shown, rows = (shown[len(rows) :], runs.in_time_order(rows, findings))
            checks = (
                runs.unexplained_repeats(rows, is_guess),
                runs.lost_volumes(rows, self._numbers),
                runs.lost_outer_slices(rows, self._numbers),
            )
            findings += filter(None, checks)
            rows += shown if self._viewing else []
        return self._on_grids(places, rows, normal, findings)

    def _own_slices(
        self, places: list[Vector], row: Row, normal: Vector, findings: list[Finding]
    ) -> list[Stack]:
        own = [place for place, frame in zip(places, row, strict=True) if frame]
        return self._on_grids(own, [list(filter(None, row))], normal, findings)

    def _on_grids(
        self, places: list[Vector], rows: list[Row], normal: Vector, findings: list[Finding]
    ) -> list[Stack]:
        kind = next(filter(None, rows[0])).picture.kind
        stacks = []
        for layout in lay_out(places, normal, kind, self._stacking.uneven, self._viewing):
            placed = [[None if k is None else row[k] for k in layout.slots] for row in rows]
            if placed := [row for row in placed if any(row)]:
                stacks.append(Stack(placed, layout, [*layout.findings, *findings]))
        return stacks


def _columns(frames: Sequence[Frame], normal: Vector) -> tuple[list[Vector], list[list[Frame]]]:
    places, index_of = positions.distinct_places(filter(None, (f.position for f in frames)), normal)
    columns: list[list[Frame]] = [[] for _ in places]
    for frame in frames:
        if frame.position is not None:
            columns[index_of[frame.position]].append(frame)
    return places, columns


def _slices_of(files: set[DicomFile], stack: Stack) -> tuple[int, ...]:
    found = ((k, frame) for row in stack.rows for k, frame in enumerate(row) if frame)
    return tuple(sorted({k for k, frame in found if frame.picture.file in files}))


def _is_picture(kind: Kind) -> bool:
    """Repeated screenshots and localizers are no run in time."""
    return (kind.is_capture or "LOCALIZER" in kind.image_type) and not kind.is_cine


def _is_unbroken(row: Row) -> bool:
    present = [k for k, frame in enumerate(row) if frame]
    return present[-1] - present[0] + 1 == len(present)


def _without_motion(frames: list[Frame], places: int, findings: list[Finding]) -> list[Frame]:
    """Give each whole-volume file the first one's positions, if the scanner followed the head."""
    first_file = frames[0].picture.file
    if sum(frame.picture.file is first_file for frame in frames[:places]) in (1, places):
        return []
    files: dict[object, list[Frame]] = {}
    for frame in frames:
        files.setdefault(frame.picture.file, []).append(frame)
    first, *others = sorted(files.values(), key=lambda volume: volume[0].rank)
    if places == len(first) or len(first) < 2 or any(len(one) != len(first) for one in others):
        return []
    pairs = [pair for volume in others for pair in zip(first, volume, strict=True)]
    moved_mm = max((dist(a.position or (), b.position or ()) for a, b in pairs), default=0.0)
    extent_mm = dist(first[0].position or (), first[-1].position or ())
    if not others or moved_mm > min(MAX_MOTION_MM, extent_mm / 2):
        return []
    if len(others) < 2 and first[0].tile is None:  # two files may be two interleaved packages
        return []
    if moved_mm > positions.GRID_TOLERANCE_MM:
        findings.append(
            Finding.warning(
                "volumes-moved",
                f"The volumes lie up to {moved_mm:.2f} mm from the first, as when the scanner "
                "follows head motion. All were given the first volume's position.",
            )
        )
    return [*first, *(frame._replace(position=model.position) for model, frame in pairs)]


def _signs_of_loss(groups: list[list[Frame]]) -> list[Finding]:
    """Find losses that leave each image whole in itself, such as the first or the last slice."""
    findings = []
    total = sum(map(len, groups))
    if (promised := groups[0][0].picture.kind.promised_images) > total:
        findings.append(
            Finding.warning(
                "fewer-than-promised",
                f"The header promises {promised} images, but the series has {total}. The scan was "
                "stopped, or files are missing.",
            )
        )
    sizes: dict[object, Counter[object]] = {}
    for group in groups:
        kind, facts = group[0].picture.kind, group[0].picture.facts
        plane = (group[0].size, kind.image_type[:1], facts.component, facts.split)
        sizes.setdefault(plane, Counter())[kind.echo_time] += len(group)
    for by_echo in sizes.values():
        if len(set(by_echo.values())) > 1:
            counts = listed([counted(count, "frame") for count in by_echo.values()])
            message = f"The echoes of this series have {counts}, so files seem to be missing."
            findings.append(Finding.warning("unequal-echoes", message))
    return findings
