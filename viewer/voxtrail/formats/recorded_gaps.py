"""Filled slices in the trail, so that they stay marked as not acquired once they are written."""

import re
from dataclasses import replace

from voxtrail.core.gaps import gap_finding
from voxtrail.core.geometry import axis_codes
from voxtrail.core.image import Image, derive, details_of

FILLED_SLICES = "filled-slices"
_RECORD = re.compile(r"(?P<indices>\d{1,6}( \d{1,6})*) along (?P<axis>[ijk]) of (?P<grid>.+)")


def gap_facts(image: Image) -> dict[str, str]:
    details = details_of(image)
    if not details.filled_slices or details.acquisition.slice_axis is None:
        return {}
    indices, axis = " ".join(map(str, details.filled_slices)), "ijk"[details.acquisition.slice_axis]
    return {FILLED_SLICES: f"{indices} along {axis} of {_grid(image)}"}


def with_recorded_gaps(image: Image) -> Image:
    """Mark the slices that the last entry names, unless another program has changed the grid."""
    record = _RECORD.fullmatch(image.trail[-1].facts.get(FILLED_SLICES, "") if image.trail else "")
    if record is None or image.affine is None or record["grid"] != _grid(image):
        return image
    axis, filled = "ijk".index(record["axis"]), tuple(map(int, record["indices"].split()))
    if max(filled) >= image.shape[axis]:
        return image
    gap = gap_finding(filled, image.shape[axis], *image.affine[:3, [3, axis]].T.tolist())
    return derive(
        image,
        filled_slices=filled,
        acquisition=replace(details_of(image).acquisition, slice_axis=axis),
        findings=(*image.findings, gap),
    )


def _grid(image: Image) -> str:
    codes = "" if image.affine is None else axis_codes(image.affine)
    return f"{'x'.join(map(str, image.shape[:3]))} {codes}".strip()
