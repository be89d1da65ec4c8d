"""Recognise source frames in an output by their content, whatever its header claims.

Each plane is reduced to the means of a few blocks. That only finds the pairing; the proof, or the
size of the fault, always comes from comparing every value afterwards.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from voxtrail.core.arrays import Array, Floats
from voxtrail.verification.frames import Frame
from voxtrail.verification.pairing import (
    Layout,
    Pairing,
    Place,
    claimed_positions,
    fitting_layouts,
    pairings,
)
from voxtrail.verification.stacks import Stack
from voxtrail.verification.values import Tick
from voxtrail.verification.volume_file import VolumeFile

BLOCKS = 7
COPY_DISTANCE = 2e-6
SCALED_COPY_DISTANCE = 1e-4
SAMPLED_PLANES = 12
CLEARLY_BETTER = 0.5
"""How much nearer the content must be before it overrules the header."""


class Match(NamedTuple):
    pairing: Pairing
    distance: float
    """0 when the planes have the look of their frames, and about 1 when they are unrelated."""
    share_copied: float
    """The share of the planes that are not blank which are, but for a scale, a source frame."""


class Recogniser:
    """Reduces each source frame once, however many outputs it is held against."""

    def __init__(self) -> None:
        self._prints: dict[Frame, Floats] = {}

    def matches(self, output: VolumeFile, stacks: list[Stack], tick: Tick) -> Iterator[Match]:
        by_axis: dict[int, Floats] = {}
        for stack in stacks:
            layouts = fitting_layouts(output, stack)
            if not layouts:
                continue
            for axis in {layout.slice_axis for layout in layouts} - by_axis.keys():
                by_axis[axis] = _output_prints(output, axis, tick)
            known = _Known(stack, self._source_prints(stack, tick))
            layout = _best_layout(layouts, by_axis, known)
            yield _match(output, layout, _turned(by_axis, layout), known)

    def _source_prints(self, stack: Stack, tick: Tick) -> Floats:
        for done, frame in enumerate(stack.frames):
            if frame not in self._prints:
                tick(done, len(stack.frames))
                self._prints[frame] = _print_of(frame.real()).ravel()
        return np.array([self._prints[frame] for frame in stack.frames])


class _Index:
    """Finds near-equal rows without comparing all pairs, by sorting them along one direction."""

    def __init__(self, rows: Floats, distance: float) -> None:
        self.rows, self._distance = rows, distance
        self._weights = np.cos(np.arange(rows.shape[1]) ** 2)
        self._order = np.argsort(rows @ self._weights)
        self._keys = (rows @ self._weights)[self._order]

    def has_at(self, index: int, row: Floats) -> bool:
        return bool(np.abs(self.rows[index] - row).sum() <= self._distance * np.abs(row).sum())

    def near(self, row: Floats) -> list[int]:
        key, reach = row @ self._weights, self._distance * np.abs(row).sum()
        start = np.searchsorted(self._keys, key - reach, "left")
        close = self._order[start : np.searchsorted(self._keys, key + reach, "right")]
        found: list[int] = close[np.abs(self.rows[close] - row).sum(axis=1) <= reach].tolist()
        return found


class _Known:
    """The prints of a stack's frames, as they are and with scale and offset taken out."""

    def __init__(self, stack: Stack, prints: Floats) -> None:
        self.stack = stack
        self.values = _Index(prints, COPY_DISTANCE)
        self.looks = _Index(_looks(prints), SCALED_COPY_DISTANCE)
        self.row_of = {frame: row for row, frame in enumerate(stack.frames)}

    def distance(self, pairing: Pairing, looks: Floats) -> float:
        """Return the mean distance of the planes from their frames, and 1 for one with none."""
        distances = np.where(looks.any(axis=-1), 1.0, 0.0)
        for place, frame in pairing.frames.items():
            distances[place] = np.abs(looks[place] - self.looks.rows[self.row_of[frame]]).sum()
        return float(distances.sum() / max(1, looks.any(axis=-1).sum()))


def _best_layout(layouts: list[Layout], by_axis: dict[int, Floats], known: _Known) -> Layout:
    def distance(layout: Layout) -> float:
        looks = _looks(_turned(by_axis, layout).reshape(-1, BLOCKS**2))
        looks = looks[looks.any(axis=1)]
        sample = looks[:: -(-len(looks) // SAMPLED_PLANES) or 1]
        nearest = [np.abs(known.looks.rows - look).sum(axis=1).min() for look in sample]
        return float(np.mean(nearest or 1.0))

    distances = {layout: distance(layout) for layout in layouts}
    best = min(layouts, key=distances.__getitem__)
    return best if _overrules(distances[best], distances[layouts[0]]) else layouts[0]


def _overrules(distance: float, claimed_distance: float) -> bool:
    return distance + COPY_DISTANCE < CLEARLY_BETTER * claimed_distance


def _match(output: VolumeFile, layout: Layout, prints: Floats, known: _Known) -> Match:
    stack, looks = known.stack, _looks(prints)
    forwards = dict(islice(enumerate(range(len(stack.piles))), prints.shape[1]))
    backwards = {k: len(stack.piles) - 1 - k for k in forwards}
    regular, least = None, np.inf
    for positions in (claimed_positions(output, stack, layout), forwards, backwards):
        for pairing in pairings(output, stack, layout, positions):
            if _overrules(distance := known.distance(pairing, looks), least):
                regular, least = pairing, distance
    assert regular is not None
    frames, copied = _recognised(regular.frames, prints, looks, known)
    pairing = replace(regular, frames=frames or regular.frames)
    return Match(pairing, known.distance(pairing, looks), copied / max(1, int(looks.any(-1).sum())))


def _recognised(
    regular: dict[Place, Frame], prints: Floats, looks: Floats, known: _Known
) -> tuple[dict[Place, Frame], int]:
    """Return the regular pairing as corrected by content, and how many planes were recognised."""
    places = [(t, k) for t in range(prints.shape[0]) for k in range(prints.shape[1])]
    rows = {place: known.row_of[frame] for place, frame in regular.items()}
    found: dict[Place, int] = {}
    used: set[int] = set()

    def take(place: Place, index: _Index, row: Floats, may_repeat: bool) -> None:
        expected = rows.get(place)
        if expected is not None and expected not in used and index.has_at(expected, row):
            options = [expected]
        else:
            options = [one for one in index.near(row) if may_repeat or one not in used]
        if options:
            near = place[0] * prints.shape[1] + place[1] if expected is None else expected
            found[place] = min(options, key=lambda one: (one in used, abs(one - near)))
            used.add(found[place])

    telling = [place for place in places if looks[place].any()]
    for place in telling:
        take(place, known.values, prints[place], may_repeat=True)
    for place in telling:
        if place not in found:
            take(place, known.looks, looks[place], may_repeat=False)
    copied = len(found)
    for place in places:  # a blank plane is a blank frame only where it is not a filled gap
        if place not in found and (place in rows or len(places) <= len(known.row_of)):
            take(place, known.values, prints[place], may_repeat=False)
    kept = {place: row for place, row in rows.items() if row not in used} | found
    return {place: known.stack.frames[row] for place, row in kept.items()}, copied


def _output_prints(output: VolumeFile, axis: int, tick: Tick) -> Floats:
    prints: list[Floats] = []
    for _, _, plane in output.planes(axis):
        tick(len(prints), len(output.bricks) * output.shape[axis])
        prints.append(_print_of(plane))
    return np.reshape(prints, (len(output.bricks), -1, BLOCKS, BLOCKS))


def _turned(by_axis: dict[int, Floats], layout: Layout) -> Floats:
    """Return the output's prints as [volume, slice, block], with the blocks in source order."""
    prints = by_axis[layout.slice_axis]
    turned = layout.as_source(prints.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1)
    return turned.reshape(*prints.shape[:2], -1)


def _print_of(plane: Array) -> Floats:
    values = np.abs(plane) if plane.dtype.kind == "c" else plane
    values = np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)
    if values.ndim == 3:
        values = values.mean(axis=2)
    means: Floats = _block_weights(len(values)) @ values @ _block_weights(values.shape[1]).T
    return means


@lru_cache(maxsize=16)
def _block_weights(size: int) -> Floats:
    """Return each pixel's share in each block. It is symmetric, so a flip only reorders blocks."""
    edges = np.linspace(0, size, BLOCKS + 1)[:, None]
    weights: Floats = np.diff(np.clip(edges - np.arange(size), 0, 1), axis=0) * BLOCKS / size
    return weights


def _looks(prints: Floats) -> Floats:
    """Return prints with scale and offset taken out. That of a constant plane is zero."""
    spread = prints - prints.mean(axis=-1, keepdims=True)
    size = np.abs(spread).sum(axis=-1, keepdims=True)
    is_telling = size > 1e-12 * np.abs(prints).sum(axis=-1, keepdims=True)
    looks: Floats = np.divide(spread, size, out=np.zeros_like(spread), where=is_telling)
    return looks
