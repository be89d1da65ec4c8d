"""One slice as pixels, in its true proportions."""

import numpy as np
from numpy.typing import NDArray

from voxtrail.core.image import Image
from voxtrail.display.compositing import composite
from voxtrail.display.layout import fit_scale
from voxtrail.display.slicing import PaneView, pane_view
from voxtrail.display.state import ViewState
from voxtrail.display.volume import Volume


def slice_pixels(view: PaneView, scale: float) -> NDArray[np.uint8]:
    """Return a slice as [row, column, RGB], at `scale` pixels per millimetre."""
    width, height = (max(1, round(side * scale)) for side in view.section.size)
    return composite(view, width, height)


def thumbnail(image: Image, size: int) -> NDArray[np.uint8]:
    """Return the middle slice with a longer side of `size` pixels, reading no other slice."""
    volume = Volume(image)
    lattice = volume.lattice
    plane = lattice.acquired_plane
    in_one_slice = lattice.axis_across(plane) == 2
    for k in [lattice.middle[2]] if in_one_slice else range(lattice.shape[2]):
        volume.read_slice(k)
    view = pane_view(ViewState.of(volume), plane)
    return slice_pixels(view, fit_scale(view.section.size, size, size))
