"""What a pane shows for a view state. The window and the figures both draw from this."""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from voxtrail.core.arrays import Array
from voxtrail.display.colors import Pixels, colorize
from voxtrail.display.lattice import Lattice, Plane
from voxtrail.display.sampling import SNAP_VOXELS, sample, sample_along, sample_between
from voxtrail.display.section import SECTIONS_KEPT, Section, section_of
from voxtrail.display.state import Layer, Projection, ViewState, lies_voxel_on_voxel
from voxtrail.display.volume import Volume

MAX_OVERLAY_SIDE = 1024
MIN_OVERLAY_SIDE = 256
SAMPLES_PER_VOXEL = 1.5  # of a coarse layer, along each side
PROJECTION_CHUNK = 16  # slices at a time, which bounds the memory of a thick slab
MIN_THINNED_SIDE = 96
GRAPHICS_PIXEL = 0xFFFFFFFF


@dataclass(frozen=True, eq=False)
class LayerSlice:
    """One layer's [row, column] values. They cover the whole section, at a density of their own."""

    layer: Layer
    values: Array
    """Real values, with a last axis of channels for colour, and NaN where there are none."""
    source: tuple[object, ...]
    """All that the values depend on."""
    _colored: dict[int, Pixels] = field(default_factory=dict)

    def pixels(self, least_width: float = np.inf) -> Pixels:
        """Return the colours, from fewer of the values when a small tile needs no more."""
        stride = max(
            1,
            min(
                int(self.values.shape[1] / least_width),
                min(self.values.shape[:2]) // MIN_THINNED_SIDE,
            ),
        )
        if stride not in self._colored:
            thinned = self.values[stride // 2 :: stride, stride // 2 :: stride]
            self._colored[stride] = colorize(thinned, self.layer.style)
        return self._colored[stride]


@dataclass(frozen=True, eq=False)
class PaneView:
    state: ViewState
    section: Section
    slices: tuple[LayerSlice, ...]
    """One for each layer of the state, hidden ones too."""

    @property
    def values(self) -> Array:
        """The image's own values, of `section.shape`."""
        return self.slices[0].values

    @property
    def cursor(self) -> tuple[float, float]:
        x, y = self.section.to_pane(self.state.cursor).tolist()
        return x, y

    def pictures(self, least_width: float = np.inf) -> list[tuple[Pixels, bool]]:
        """Return what to draw over the section, bottom first, and whether to smooth each."""
        pictures = [
            (
                each.pixels(least_width),
                self.state.smooth and not number and not each.layer.style.is_discrete,
            )
            for number, each in enumerate(self.slices)
            if each.layer.style.visible
        ]
        section = self.section
        graphics = self.state.base.volume.overlay_planes.get(section.index)
        if graphics is not None and self.state.graphics and section.axis == 2:
            mask = _laid_out(graphics.astype(np.float32), section, nearest=True) > 0
            pictures.append((np.ascontiguousarray(mask * np.uint32(GRAPHICS_PIXEL)), True))
        return pictures


def pane_view(
    state: ViewState, plane: Plane, index: int | None = None, previous: PaneView | None = None
) -> PaneView:
    """Return the slice at the cursor, or at an index, reusing what `previous` already holds."""
    section = section_of(state, plane, index)
    place = (state.base.image, section.axis, section.index, section.across, section.downward)
    known = {each.source: each for each in previous.slices} if previous else {}
    slices = []
    for number, layer in enumerate(state.layers):
        slab = (state.projection, state.slab_mm) if number == 0 else None
        source = (*place, layer.volume, layer.volume.revision, layer.style.is_discrete, slab)
        if (earlier := known.get(source)) is not None:
            same = earlier.layer.style == layer.style
            slices.append(earlier if same else LayerSlice(layer, earlier.values, source))
        elif number == 0:
            slices.append(LayerSlice(layer, _base_values(state, section), source))
        else:
            slices.append(LayerSlice(layer, _overlay_values(layer, section), source))
    return PaneView(state, section, tuple(slices))


def _base_values(state: ViewState, section: Section) -> Array:
    volume = state.base.volume
    if state.projection is None or section.count == 1:
        values = volume.plane(section.axis, section.index)
    else:
        values = _projected(volume, section, state.projection, state.slab_mm)
    return _laid_out(values, section, state.base.style.is_discrete)


def _projected(volume: Volume, section: Section, projection: Projection, slab_mm: float) -> Array:
    depths = volume.lattice.depths(section.axis)
    inside = np.flatnonzero(np.abs(depths - depths[section.index]) <= slab_mm / 2 + SNAP_VOXELS)
    stop = int(inside[-1]) + 1
    pick = {"maximum": np.fmax, "minimum": np.fmin}.get(projection)
    if (quick := volume.folded(section.axis, slice(int(inside[0]), stop), pick)) is not None:
        return quick
    chunks = [slice(k, min(k + PROJECTION_CHUNK, stop)) for k in inside[::PROJECTION_CHUNK]]
    blocks = (np.moveaxis(volume.plane(section.axis, each), 2 - section.axis, 0) for each in chunks)
    if pick is not None:
        return np.asarray(pick.reduce([pick.reduce(block) for block in blocks]))
    thickness = np.abs(np.gradient(depths)).astype(np.float32)
    total = weight = np.zeros(1, np.float32)
    for chunk, block in zip(chunks, blocks, strict=True):
        present = np.isfinite(block)
        total = total + np.einsum("k,k...->...", thickness[chunk], np.where(present, block, 0))
        weight = weight + np.einsum("k,k...->...", thickness[chunk], present)
    with np.errstate(invalid="ignore"):
        return np.asarray(total / weight)


def _laid_out(values: Array, section: Section, nearest: bool) -> Array:
    """Turn a plane of voxels, whose later axis comes first, into the section's pixels."""
    across, downward = section.across, section.downward
    if downward.axis < across.axis:
        values = values.swapaxes(0, 1)
    if section.is_direct:
        return values[:: downward.sign, :: across.sign]
    places = _voxel_places(section, section.shape, section.lattice)
    rows, columns = places[downward.axis], places[across.axis]
    if rows.shape[1] == columns.shape[0] == 1:
        values = sample_along(values, 0, rows.ravel(), nearest)
        return sample_along(values, 1, columns.ravel(), nearest)
    return sample(lambda *at: values[at], values.shape[:2], (rows, columns), nearest)


def _overlay_values(layer: Layer, section: Section) -> Array:
    volume, nearest = layer.volume, layer.style.is_discrete
    if lies_voxel_on_voxel(section.lattice, volume.lattice):
        return _laid_out(volume.plane(section.axis, section.index), section, nearest)
    shape = _overlay_shape(section.first, volume.lattice, nearest)
    places = _voxel_places(section, shape, volume.lattice)
    kinds = [(place.shape[0] > 1, place.shape[1] > 1) for place in places]
    if sorted(kinds) == [(False, False), (False, True), (True, False)]:
        axis, across, downward = sorted(range(3), key=kinds.__getitem__)
        values = _plane_between(volume, axis, places[axis].item(), nearest)
        if downward < across:
            values = values.swapaxes(0, 1)
        values = sample_along(values, 1, places[across].ravel(), nearest)
        return sample_along(values, 0, places[downward].ravel(), nearest)
    return sample(volume.values, volume.lattice.shape, places, nearest)


@lru_cache(maxsize=SECTIONS_KEPT)
def _overlay_shape(section: Section, lattice: Lattice, nearest: bool) -> tuple[int, int]:
    """Return the image's own raster: finer for a finer layer, coarser for a far coarser one."""
    ends = section.to_patient([(0, 0), (0, section.size[1]), (section.size[0], 0)])
    voxels = lattice.to_voxel(ends)
    crossed = np.linalg.norm(voxels[1:] - voxels[0], axis=1).round().tolist()

    def side(own: int, needed: float) -> int:
        if needed > own:
            return own * max(1, min(math.ceil(needed / own), MAX_OVERLAY_SIDE // own))
        return own if nearest else min(own, max(int(needed * SAMPLES_PER_VOXEL), MIN_OVERLAY_SIDE))

    rows, columns = map(side, section.shape, crossed)
    return rows, columns


def _plane_between(volume: Volume, axis: int, place: float, nearest: bool) -> Array:
    size = volume.lattice.shape[axis]
    start = min(max(int(place + SNAP_VOXELS), 0), size - 1)
    if abs(place - start) < SNAP_VOXELS:
        return volume.plane(axis, start)
    pair = volume.plane(axis, slice(start, start + 2))
    return sample_between(pair, 2 - axis, place - start, nearest)


def _voxel_places(section: Section, shape: tuple[int, int], lattice: Lattice) -> list[Array]:
    """Return i, j and k at each pixel, with length 1 along a side where one is constant."""
    corner = lattice.to_even_voxel(section.origin).tolist()
    offsets = _offsets(section.first, shape, lattice)
    places = [start + down + right for start, (down, right) in zip(corner, offsets, strict=True)]
    places[2] = lattice.slice_at(places[2])
    return places


@lru_cache(maxsize=SECTIONS_KEPT)
def _offsets(section: Section, shape: tuple[int, int], lattice: Lattice) -> list[list[Array]]:
    """Return what each row and each column adds to the corner's i, j and k."""
    width, height = section.size
    corner, *ends = lattice.to_even_voxel(section.to_patient([(0, 0), (0, height), (width, 0)]))
    rows, columns = ((np.arange(count) + 0.5) / count for count in shape)
    return [
        [
            change * (shares if abs(change) > SNAP_VOXELS else np.full((1, 1), 0.5))
            for shares, change in zip((rows[:, np.newaxis], columns), changes, strict=True)
        ]
        for changes in np.transpose(ends - corner)
    ]
