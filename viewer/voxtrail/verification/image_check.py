"""The check of one output: find its source, compare them, and explain what differs."""

from collections.abc import Set
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from voxtrail.core.arrays import Floats
from voxtrail.core.findings import Finding, counted
from voxtrail.core.geometry import unit_axes
from voxtrail.verification.acquisition import AcquisitionCheck
from voxtrail.verification.companions import read_companions
from voxtrail.verification.dicom_file import DicomFile
from voxtrail.verification.frames import POSITION_TOLERANCE_MM, Frame
from voxtrail.verification.notes import Notes
from voxtrail.verification.pairing import (
    Pairing,
    claimed_positions,
    fitting_layouts,
    pairings,
    usual_layouts,
)
from voxtrail.verification.placement import judge_placement, judge_qform
from voxtrail.verification.recognition import Match, Recogniser
from voxtrail.verification.resampled import Resampling, best_resampling
from voxtrail.verification.sequence import judge_additions, judge_slice_order, judge_volume_order
from voxtrail.verification.stacks import Stack
from voxtrail.verification.value_faults import judge_values
from voxtrail.verification.values import Tick, Trial, run_trials, trials_of
from voxtrail.verification.volume_file import VolumeFile

RELATED_DISTANCE = 0.1  # planes that look less alike than this are of another image
MOST_RESAMPLED_CANDIDATES = 16


@dataclass
class Checked:
    notes: Notes
    stack: Stack | None = None
    frames: Set[Frame] = field(default_factory=set)


class ImageCheck:
    def __init__(
        self, output: VolumeFile, recogniser: Recogniser, taken: Set[Frame], tick: Tick
    ) -> None:
        """`taken` are the frames that other outputs hold, which are tried last among equals."""
        self._taken = taken
        self._output = output
        self._recogniser = recogniser
        self._tick = tick
        self._companions = read_companions(output.source)
        self._notes = Notes()

    def run(self, stacks: list[Stack]) -> Checked:
        ranked = sorted(stacks, key=self._unlikeliness)
        # An earlier conversion that lies among the DICOM files would prove nothing.
        originals: list[Stack] = []
        others: list[Stack] = []
        for stack in ranked:
            is_original = stack.series.volume_file is None or self._is_named(stack)
            (originals if is_original else others).append(stack)
        for candidates in (originals, others):
            if (checked := self._check(candidates)) is not None:
                return checked
        message = "No series in the source has this image's content or geometry, so it could not "
        message += "be checked. Give the source that it was made from."
        self._notes.add("unchecked", "no source found", Finding.error("check-no-source", message))
        self._notes.skip("everything", "no source was found")
        return Checked(self._notes)

    def _check(self, ranked: list[Stack]) -> Checked | None:
        in_place: dict[Stack, Pairing] = {}
        for stack in ranked:
            for claimed in self._claimed(stack):
                in_place.setdefault(stack, claimed[0])
                trials = [trial for pairing in claimed for trial in trials_of(pairing)]
                if (trial := run_trials(trials, self._tick, to_the_end=False)) is not None:
                    return self._judge(trial)
        return self._diagnose(ranked, in_place)

    def _is_named(self, stack: Stack) -> bool:
        return stack.series.id.encode() in self._output.hints

    def _unlikeliness(self, stack: Stack) -> tuple[bool, ...]:
        """Rank by what the output says of itself. That only decides between equal sources."""
        series, number = stack.series, self._companions.number
        echo_s = stack.first.echo_time_s or 0
        return (
            not self._is_named(stack),
            number("SeriesNumber") != series.label.number,
            stack.is_merged,
            abs((number("EchoTime") or echo_s) - echo_s) > 1e-5,
            stack.first in self._taken,
            len(stack.piles[0]) != len(self._output.bricks),
        )

    def _claimed(self, stack: Stack) -> list[list[Pairing]]:
        """Return the pairings under which the header is right, grouped by layout."""
        output = self._output
        if stack.is_placed and output.affine is None:
            return []
        layouts = fitting_layouts(output, stack)
        usual = [layout for layout in layouts if layout in usual_layouts(stack)]
        groups = []
        for layout in layouts[:1] if stack.is_placed else usual:
            positions = claimed_positions(output, stack, layout)
            one = {(0, k): stack.piles[at][0] for k, at in islice(positions.items(), 1)}
            # One frame rules out most series of an archive, before all their frames are paired.
            if one and _is_in_place(Pairing(output, stack, layout, one)):
                found = pairings(output, stack, layout, positions, self._taken)
                groups.append(list(filter(_is_in_place, found)))
        return list(filter(None, groups))

    def _diagnose(self, ranked: list[Stack], in_place: dict[Stack, Pairing]) -> Checked | None:
        same_grid = {stack for stack, pairing in in_place.items() if pairing.is_complete}
        match = self._best_match(sorted(ranked, key=lambda one: one not in same_grid), in_place)
        trial = match and run_trials(trials_of(match.pairing), self._tick, to_the_end=True)
        if not (match and trial) or not (
            match.pairing.stack in same_grid or _is_copy(match, trial)
        ):
            likely = [] if match is None else [match.pairing.stack]
            stacks = list(islice(dict.fromkeys(likely + ranked), MOST_RESAMPLED_CANDIDATES))
            resampling = best_resampling(self._output, stacks, self._tick)
            if resampling is not None and _explains_better(resampling, match):
                return self._judge_resampling(resampling)
        return self._judge(trial) if trial else None

    def _best_match(self, stacks: list[Stack], in_place: dict[Stack, Pairing]) -> Match | None:
        best = None
        for match in self._recogniser.matches(self._output, stacks, self._tick):
            stack = match.pairing.stack
            is_related = match.distance < RELATED_DISTANCE or match.share_copied > 0.3
            if not is_related and not (stack in in_place and stack.is_placed):
                continue
            if best is None or match.distance < best.distance - 1e-6:
                best = match
            if best.share_copied == 1 and best.distance < RELATED_DISTANCE:
                break
        return best

    def _judge(self, trial: Trial) -> Checked:
        pairing, notes = trial.pairing, self._notes
        stack = pairing.stack
        frames = set(pairing.frames.values())
        is_compressed = any(
            isinstance(f.file, DicomFile) and f.file.is_encapsulated for f in frames
        )
        codecs = " (decoded by codecs shared with the converter)" if is_compressed else ""
        title = stack.series.title
        notes.checked.append(f"every value of {counted(len(frames), 'frame')} of {title}{codecs}")
        if any(frame.rows_reversed for frame in frames):
            notes.checked.append("GE's reversed rows (by a vendor rule shared with the converter)")
        is_in_order = judge_slice_order(pairing, notes)
        judge_values(trial, notes)
        judge_placement(pairing, notes, is_in_order=is_in_order)
        if stack.series.has_assumed_tiles:
            notes.skip("the direction and step of the slices", "the source gives none")
            message = "The source does not say how its slices are tiled, so they were cut as the "
            message += "output suggests. Their direction and step are unchecked."
            notes.add("unchecked", "slice direction", Finding.warning("check-no-position", message))
        judge_volume_order(pairing, notes)
        judge_additions(trial, notes)
        if len(pairing.volumes) == len(self._output.bricks):
            volumes = list(pairing.volumes.values())
            self._judge_header(stack, volumes, _true_axes(pairing), pairing.layout.slice_axis)
        return Checked(notes, stack, frames)

    def _judge_resampling(self, resampling: Resampling) -> Checked:
        resampling.judge(self._notes)
        assert self._output.affine is not None
        volumes = [
            {k: pile[t] for k, pile in enumerate(resampling.piles)}
            for t in range(len(self._output.bricks))
        ]
        self._judge_header(resampling.stack, volumes, unit_axes(self._output.affine), None)
        return Checked(self._notes, resampling.stack, resampling.frames())

    def _judge_header(
        self, stack: Stack, volumes: list[dict[int, Frame]], axes: Floats, slice_axis: int | None
    ) -> None:
        judge_qform(self._output, stack.series.volume_file, self._notes)
        check = AcquisitionCheck(self._output, self._companions, stack.series, self._notes, axes)
        check.run(volumes, slice_axis)


def _is_in_place(pairing: Pairing) -> bool:
    return not pairing.stack.is_placed or float(pairing.strays_mm.max()) <= POSITION_TOLERANCE_MM


def _is_copy(match: Match, trial: Trial) -> bool:
    """Whether every plane is a source frame, so that nothing was interpolated."""
    return match.share_copied == 1 or trial.is_alive


def _explains_better(resampling: Resampling, match: Match | None) -> bool:
    if match is None:
        return True
    is_other_grid = match.pairing.slice_count != len(match.pairing.stack.piles)
    is_faulty = resampling.far_planes or resampling.empty_planes
    return not is_faulty or (is_other_grid and match.share_copied < 0.5)


def _true_axes(pairing: Pairing) -> Floats:
    """Return where the output's axes really point, so that one fault is not reported as many."""
    layout, grid, affine = pairing.layout, pairing.stack.grid, pairing.output.affine
    is_backwards = pairing.runs_backwards
    if len(pairing.first_volume) == 1 and affine is not None:
        is_backwards = bool(affine[:3, layout.slice_axis] @ grid.normal < 0)
    axes = np.eye(4)
    axes[:3, layout.row_axis] = np.multiply(grid.down, -1 if layout.flips_rows else 1)
    axes[:3, layout.column_axis] = np.multiply(grid.across, -1 if layout.flips_columns else 1)
    axes[:3, layout.slice_axis] = -grid.normal if is_backwards else grid.normal
    return unit_axes(axes)
