"""Names for the array types that pass between layers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Affine = NDArray[np.float64]
"""A 4 x 4 matrix from voxel index to patient space: RAS+, in millimetres."""
