"""Affines and axes. Patient space is RAS+ in millimetres; only DICOM and AFNI use LPS."""

from itertools import permutations

import numpy as np
from numpy.typing import ArrayLike

from voxtrail.core.arrays import Affine, Floats

LPS_TO_RAS: Affine = np.diag([-1.0, -1.0, 1.0, 1.0])
AXIS_LETTERS = (("L", "R"), ("P", "A"), ("I", "S"))
"""For x, y and z: the letter at the negative end and at the positive end."""
SIDE_NAMES = {
    "L": "left",
    "R": "right",
    "P": "posterior",
    "A": "anterior",
    "I": "inferior",
    "S": "superior",
}
SHEAR_TOLERANCE = 1e-3  # a cosine; 0.06 degrees, above the rounding in DICOM's direction cosines


def apply_affine(affine: Affine, points: ArrayLike) -> Floats:
    """Map one point, or an array of points along its last axis."""
    mapped: Floats = np.asarray(points, dtype=np.float64) @ affine[:3, :3].T + affine[:3, 3]
    return mapped


def unit_axes(affine: Affine) -> Floats:
    """Return the directions of i, j and k as the columns of a 3 x 3 matrix."""
    axes: Floats = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return axes


def is_sheared(affine: Affine) -> bool:
    axes = unit_axes(affine)
    return bool(np.abs(axes.T @ axes - np.eye(3)).max() > SHEAR_TOLERANCE)


def nearest_axes(affine: Affine) -> tuple[tuple[int, int], ...]:
    """Return, for i, j and k, the patient axis that each runs nearest to, and its sign."""
    axes = unit_axes(affine)
    order = max(permutations(range(3)), key=lambda rows: np.abs(axes[rows, (0, 1, 2)]).sum())
    return tuple((row, 1 if axes[row, column] >= 0 else -1) for column, row in enumerate(order))


def axis_codes(affine: Affine) -> str:
    """Return where i, j and k point, such as 'LAS'."""
    return "".join(AXIS_LETTERS[axis][sign > 0] for axis, sign in nearest_axes(affine))
