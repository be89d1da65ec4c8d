"""AFNI's two accounts of a grid, both in LPS: one along the patient's axes, and a full matrix."""

import numpy as np

from voxtrail.core.arrays import Affine
from voxtrail.core.geometry import LPS_TO_RAS, nearest_axes
from voxtrail.formats.afni.attributes import Attributes

MATRIX = "IJK_TO_DICOM_REAL"
ORIENT_CODES = ((0, -1), (0, 1), (1, 1), (1, -1), (2, 1), (2, -1))
"""For each code, the RAS axis along which an index runs, and its sign."""


def geometry_attributes(affine: Affine) -> Attributes:
    """Return the matrix, and the nearest grid along the patient's axes."""
    axes, lps = nearest_axes(affine), LPS_TO_RAS @ affine
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    return {
        "ORIENT_SPECIFIC": [ORIENT_CODES.index(axis) for axis in axes],
        "ORIGIN": [float(lps[row, 3]) for row, _ in axes],
        "DELTA": [
            float(step * sign * LPS_TO_RAS[row, row])
            for step, (row, sign) in zip(steps, axes, strict=True)
        ],
        MATRIX: lps[:3].ravel().tolist(),
    }


def aligned_affine(codes: list[float], origin: list[float], delta: list[float]) -> Affine:
    """Return the grid that the three attributes give, or zeros. They are signed already."""
    lps = np.zeros((4, 4))
    if min(map(len, (codes, origin, delta))) >= 3 and all(code in range(6) for code in codes[:3]):
        rows = [int(code) // 2 for code in codes[:3]]
        lps[rows, (0, 1, 2)], lps[rows, 3], lps[3, 3] = delta[:3], origin[:3], 1
    return _to_ras(lps)


def matrix_affine(numbers: list[float]) -> Affine:
    if len(numbers) != 12:
        return np.zeros((4, 4))
    return _to_ras(np.array([*numbers, 0, 0, 0, 1], dtype=np.float64).reshape(4, 4))


def placeholder_affine(voxel_size: tuple[float, float, float]) -> Affine:
    """Return the grid written for an image with no orientation, since AFNI must have one."""
    di, dj, dk = voxel_size
    return np.diag([-di, dj, dk, 1.0])


def _to_ras(lps: Affine) -> Affine:
    return lps * np.diag(LPS_TO_RAS)[:, None] + 0.0  # adding zero turns -0 into 0
