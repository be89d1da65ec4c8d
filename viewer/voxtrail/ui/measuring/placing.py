"""Between a shape's points and a tile's pixels."""

import numpy as np
from numpy.typing import ArrayLike

from voxtrail.analysis.measuring import Lookup
from voxtrail.analysis.shapes import Shape
from voxtrail.core.arrays import Floats
from voxtrail.core.geometry import apply_affine
from voxtrail.display.lattice import PLANES, Lattice, Plane
from voxtrail.display.section import Section
from voxtrail.ui.viewer.tools import PaneEvent, Tile

IN_PLANE_VOXELS = 0.01


def pane_point(event: PaneEvent) -> Floats:
    """Return the mouse in pane coordinates, held within the slice."""
    point: Floats = np.clip(event.point, 0, event.tile.view.section.size)
    return point


def shape_points(section: Section, pane_points: ArrayLike) -> Floats:
    return section.lattice.to_even_voxel(section.to_patient(pane_points))


def widget_points(tile: Tile, points: Floats) -> Floats:
    section = tile.view.section
    on_pane = section.to_pane(apply_affine(section.lattice.affine, points))
    return on_pane * tile.scale + (tile.origin.x(), tile.origin.y())


def lies_on(shape: Shape, tile: Tile) -> bool:
    section = tile.view.section
    level = shape_points(section, (0, 0))[section.axis]
    off_plane = np.abs(shape.handles()[:, section.axis] - level).max()
    return shape.volume == tile.view.state.base.volume.t and bool(off_plane < IN_PLANE_VOXELS)


def planes_holding(shape: Shape, lattice: Lattice) -> list[Plane]:
    is_flat = np.ptp(shape.handles(), axis=0) < IN_PLANE_VOXELS
    return [plane for plane in PLANES if is_flat[lattice.axis_across(plane)]]


def values_in_memory(tile: Tile) -> Lookup | None:
    volume = tile.view.state.base.volume
    return volume.values if volume.is_whole else None


def distance_to_path(path: Floats, point: Floats) -> float:
    starts, steps = path[:-1], np.diff(path, axis=0)
    squares = np.maximum(np.square(steps).sum(axis=1), np.finfo(float).tiny)
    shares = np.clip(((point - starts) * steps).sum(axis=1), 0, squares) / squares
    return float(np.linalg.norm(starts + shares[:, None] * steps - point, axis=1).min())
