"""How an image was acquired, in a form that stays right when its axes are reordered."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class Acquisition:
    """Axes are 0, 1 and 2 for the image's own i, j and k. What is unknown is None."""

    values: Mapping[str, object] = field(default_factory=dict)
    """BIDS keys that do not depend on storage order, in BIDS units."""
    slice_axis: int | None = None
    slice_times: tuple[float, ...] | None = None
    """Seconds from the volume's start, for each index along `slice_axis`."""
    phase_axis: int | None = None
    phase_sign: int | None = None
    """+1 when phase is encoded towards higher indices, else -1."""
    b_values: tuple[float, ...] | None = None
    gradients: tuple[Vector, ...] | None = None
    """A unit or zero vector per volume, in patient space (RAS+)."""

    def without_slice_times(self) -> "Acquisition":
        return replace(self, slice_times=None)
