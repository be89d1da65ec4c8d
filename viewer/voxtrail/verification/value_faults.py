"""Say in words how an output's values differ from the source's."""

import numpy as np

from voxtrail.core.arrays import Array
from voxtrail.core.findings import Finding, counted
from voxtrail.verification.notes import Notes, named, named_planes
from voxtrail.verification.values import FEW_VOXELS, Trial, Worst

SAME_LINE = 1e-3


def judge_values(trial: Trial, notes: Notes) -> None:
    _name_philips_scaling(trial, notes)
    if trial.worst is None:
        return
    notes.worst_voxel = trial.worst.voxel
    volumes = len(trial.pairing.output.bricks)
    if trial.is_unscaled:
        _unscaled(trial, notes)
    elif trial.is_rounded:
        message = (
            f"The values were rounded to a narrower type: {counted(trial.changed, 'voxel')} "
            f"changed, by at most {trial.largest:.3g} where the peak is {trial.peak:.6g}."
        )
        words = f"values rounded by up to {trial.largest:.3g}"
        notes.add("approximate", words, Finding.warning("check-rounded-values", message))
    elif trial.is_rescaled:
        _rescaled(trial, notes)
    else:
        if trial.blanked:
            message = f"The output is blank in {named_planes(trial.blanked, volumes)}, "
            message += "where the source is not: those slices are missing."
            notes.add("wrong", "slices blank", Finding.error("check-slices-blank", message))
        if len(trial.blanked) < len(trial.changed_planes):
            _swapped_across(trial, trial.worst, notes)
            _changed(trial, trial.worst, notes)


def _name_philips_scaling(trial: Trial, notes: Notes) -> None:
    has_two = any(frame.divisor != 1 for frame in trial.pairing.frames.values())
    if has_two and (not trial.changed or trial.is_rounded):
        scaling = "floating-point (dcm2niix's)" if trial.divided else "displayed (rescale only)"
        message = f"The values are in Philips' {scaling} scaling. Either scaling is accepted."
        if trial.scale_drift:
            message += " The stored integers are the source's, under a slope that was worked out "
            message += f"in single precision, which moves values by up to {trial.scale_drift:.2g}."
        notes.findings.append(Finding.info("check-philips-scaling", message))


def _unscaled(trial: Trial, notes: Notes) -> None:
    frame = trial.pairing.frames[trial.changed_planes[0]]
    slope, intercept = frame.slope / frame.divisor, frame.intercept / frame.divisor
    lost = " and ".join(["scale"] * (slope != 1) + ["offset"] * (intercept != 0))
    how = f"slope {slope:.6g}, intercept {intercept:.6g}"
    if frame.table is not None:
        lost, how = "scale", "a modality table"
    message = (
        f"The {lost} is lost: the output holds the stored values without the source's rescale "
        f"({how}), and is off by up to {trial.largest:.6g}."
    ).replace("offset is", "offset are" if " and " in lost else "offset is")
    if b"not-rescaled" in trial.pairing.output.hints:
        message += " Its trail says that this was asked for."
        notes.add("approximate", "not rescaled", Finding.warning("check-not-rescaled", message))
    else:
        notes.add("wrong", f"{lost} lost", Finding.error("check-scale-lost", message))


def _rescaled(trial: Trial, notes: Notes) -> None:
    lines = np.array(trial.lines)
    slope, offset = np.median(lines, axis=0)
    is_scaled = bool(np.abs(lines[:, 0] - 1).max() > 1e-7)
    what = " and ".join(["scale"] * is_scaled + ["offset"] * bool(lines[:, 1].any())) or "scale"
    if np.allclose(
        lines, (slope, offset), rtol=SAME_LINE, atol=SAME_LINE * np.abs(lines).max(axis=0)
    ):
        how = f"output = {slope:.6g} x source {'-' if offset < 0 else '+'} {abs(offset):.6g}"
    else:
        how = f"it differs between slices, with factors from {lines[:, 0].min():.6g} to "
        how += f"{lines[:, 0].max():.6g}"
    pairing = trial.pairing
    if len(trial.changed_planes) < len(pairing.frames):
        how += f", in {named_planes(trial.changed_planes, len(pairing.output.bricks))}"
    message = f"The values have a wrong or lost {what}: {how}."
    notes.add("wrong", f"wrong {what}", Finding.error("check-wrong-scale", message))


def _swapped_across(trial: Trial, worst: Worst, notes: Notes) -> None:
    """Name the output's own slices when they are swapped, and cross the acquired ones."""
    layout = trial.pairing.layout
    sides = ((layout.row_axis, layout.flips_rows), (layout.column_axis, layout.flips_columns))
    for side, (axis, is_flipped) in enumerate(sides):
        expected, found = (
            [line.tobytes() for line in np.moveaxis(plane.real.astype(np.float32), side, 0)]
            for plane in worst.planes
        )
        moved = [n for n, line in enumerate(found) if line != expected[n]]
        if moved and sorted(expected) == sorted(found) and not _movement(trial, *worst.planes):
            indices = [len(found) - 1 - n if is_flipped else n for n in moved]
            message = f"Slices are swapped or out of order along {'ijk'[axis]}: "
            message += f"{named('slice', indices)}."
            notes.add("wrong", "slices swapped", Finding.error("check-slices-swapped", message))


def _changed(trial: Trial, worst: Worst, notes: Notes) -> None:
    *voxel, t = worst.voxel
    has_volumes = len(trial.pairing.output.bricks) > 1
    place = f"voxel {tuple(voxel)}" + (f" of volume {t}" if has_volumes else "")
    source, found = (_value_text(value) for value in worst.values)
    values = f"holds {found} where the source has {source}"
    count = counted(trial.changed, "voxel")
    if trial.changed == 1:
        message = f"1 voxel changed: {place} {values}."
    else:
        box = ", ".join(
            f"{a} {low} to {high}" for a, low, high in zip("ijk", *trial.box, strict=True)
        )
        if has_volumes:
            box += f", in {named('volume', (t for t, _ in trial.changed_planes))}"
        message = f"{count} changed, within {box}. The worst is {place}, which {values}."
        if trial.changed > FEW_VOXELS:
            message += _movement(trial, *worst.planes)
    notes.add("wrong", f"{count} changed", Finding.error("check-voxels-changed", message))


def _value_text(value: Array) -> str:
    return str(np.round(value).astype(int).tolist()) if np.ndim(value) else f"{value:.9g}"


def _movement(trial: Trial, expected: Array, found: Array) -> str:
    """Return a sentence when the worst slice is its source, moved within its own plane."""
    if any(np.allclose(np.flip(expected, axes), found) for axes in (0, 1, (0, 1))):
        return " That slice is mirrored."
    if expected.ndim > 2 or not np.isfinite(expected + found).all():
        return ""
    spectrum = np.fft.fft2(found - found.mean()) * np.fft.fft2(expected - expected.mean()).conj()
    peak = np.unravel_index(np.fft.ifft2(spectrum).real.argmax(), expected.shape)
    shift = (peak + np.array(expected.shape) // 2) % expected.shape - np.array(expected.shape) // 2
    if not shift.any() or np.isclose(np.roll(expected, shift, (0, 1)), found).mean() < 0.9:
        return ""
    grid = trial.pairing.stack.grid
    distance_mm = np.linalg.norm(shift @ np.array((grid.down, grid.across)))
    return f" That slice is shifted within its plane by {distance_mm:.2f} mm."
