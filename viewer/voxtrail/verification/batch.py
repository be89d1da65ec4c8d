"""Check many outputs against one source, and account for every source frame."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from voxtrail.core.errors import VoxtrailError
from voxtrail.core.findings import Finding, counted, listed
from voxtrail.core.progress import Progress
from voxtrail.core.results import Results
from voxtrail.formats.sources import SourceFile
from voxtrail.verification.assumed_mosaics import assumed_mosaics
from voxtrail.verification.dicom_file import forget_pixels
from voxtrail.verification.frames import Frame
from voxtrail.verification.image_check import Checked, ImageCheck
from voxtrail.verification.notes import Notes
from voxtrail.verification.reading import Source
from voxtrail.verification.recognition import Recogniser
from voxtrail.verification.sequence import judge_omissions
from voxtrail.verification.stacks import SourceSeries, Stack, stacks_of
from voxtrail.verification.values import Tick
from voxtrail.verification.volume_file import SliceReader
from voxtrail.verification.volume_headers import header_half, read_volume_file


def check_batch(source: Source, outputs: Sequence[SourceFile], progress: Progress) -> Results:
    """Return one result per output, in order."""
    stacks = [stack for series in source.series.values() for stack in stacks_of(series)]
    recogniser = Recogniser()
    taken: set[Frame] = set()
    checks = []
    for number, file in enumerate(outputs, 1):
        stage = f"Checking {number:,} of {len(outputs):,}" if len(outputs) > 1 else "Checking"
        checks.append(_check(file, stacks, taken, recogniser, partial(progress, stage)))
        taken |= checks[-1].frames
    by_series: dict[SourceSeries, list[Checked]] = defaultdict(list)
    for check in checks:
        if check.stack is not None:
            by_series[check.stack.series].append(check)
    findings = [
        finding for series, siblings in by_series.items() for finding in _account(series, siblings)
    ]
    held = {series.id for series in by_series}
    findings += _unheld_series(one for one in source.series.values() if one.id not in held)
    results = (
        check.notes.result(Path(str(file)), check.stack.series.id if check.stack else None)
        for file, check in zip(outputs, checks, strict=True)
    )
    return Results(tuple(results), tuple(findings), tuple(source.damaged))


def _check(
    file: SourceFile, stacks: list[Stack], taken: set[Frame], recogniser: Recogniser, tick: Tick
) -> Checked:
    try:
        output = read_volume_file(header_half(file))
        if output is None:
            raise VoxtrailError(f"{file}: it is no NIfTI, ANALYZE or AFNI image.")
        with np.errstate(all="ignore"):  # a damaged file can hold any number at all
            assumed = [one for stack in stacks for one in assumed_mosaics(stack, output)]
            return ImageCheck(output, recogniser, taken, tick).run([*stacks, *assumed])
    except VoxtrailError as error:
        notes = Notes()
        notes.skip("everything", "a file cannot be read")
        message = f"The check could not be done. {error}"
        notes.add("unchecked", "a file cannot be read", Finding.error("check-unreadable", message))
        return Checked(notes)
    finally:
        forget_pixels()
        for stack in stacks:
            if isinstance(stack.first.file, SliceReader):
                stack.first.file.release()


def _account(series: SourceSeries, checks: list[Checked]) -> Iterator[Finding]:
    """Judge what each output lacks, and yield findings for the frames that none answers for."""
    answered: set[Frame] = set()
    for check in checks:
        assert check.stack is not None
        parts = {
            frame for other in checks if _is_other_part(other, check) for frame in other.frames
        }
        if check.frames:
            answered |= check.frames
            answered |= judge_omissions(check.stack, check.frames, parts, check.notes)
    absent = [frame for frame in series.frames if frame not in answered]
    if lost := [frame for frame in absent if not frame.excuse]:
        message = (
            f"No output holds {len(lost):,} of the {len(series.frames):,} frames of "
            f"{series.title}. They are of another echo, component, orientation or run. "
            "Check all the outputs of a series together."
        )
        yield Finding.error("check-frames-unheld", message)
    if excuses := sorted({frame.excuse for frame in absent if frame.excuse}):
        count = counted(len(absent) - len(lost), "frame")
        message = f"No output holds {count} of {series.title} ({listed(excuses)}), as is usual."
        yield Finding.warning("check-left-out", message)
    if series.damaged_files:
        message = f"{counted(series.damaged_files, 'file')} of {series.title} cannot be read, so "
        message += "no output is proved to hold all of it."
        yield Finding.error("check-damaged-source", message)


def _is_other_part(other: Checked, check: Checked) -> bool:
    """Parts of a split share at most one position. A fuller copy excuses nothing."""
    if other is check or check.stack is None or check.frames <= other.frames:
        return False
    return len({check.stack.position_of[frame] for frame in check.frames & other.frames}) <= 1


def _unheld_series(unheld: Iterable[SourceSeries]) -> Iterator[Finding]:
    series = [one for one in unheld if one.frames]
    if series:
        frames = counted(sum(len(one.frames) for one in series), "frame")
        message = f"No output was matched to {counted(len(series), 'series', 'series')} of the "
        message += f"source, with {frames}: {listed([one.title for one in series])}."
        yield Finding.warning("check-series-unheld", message)
