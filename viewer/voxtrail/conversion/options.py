"""The choices that shape a conversion."""

from dataclasses import dataclass, fields
from typing import Any

from voxtrail.core.errors import UsageError
from voxtrail.formats.series import Stacking, Uneven

DEFAULT_NAME = "{study}/{series_number}_{description}"
FORMATS = ("nii.gz", "nii", "nifti-pair", "nifti2.gz", "nifti2", "analyze", "afni")
DATATYPES = (
    *("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64"),
    *("float32", "float64", "complex64", "complex128"),
)
ORIENTS = ("acquired", "ras", "las")
UNEVEN = ("auto", "split", "resample", "stack")
TILTS = ("keep", "correct")
SPACE_UNITS = ("mm", "m", "um")
TIME_UNITS = ("s", "ms", "us")
UNIT_SPELLINGS = {"sec": "s", "msec": "ms", "usec": "us", "meter": "m", "micron": "um"}


@dataclass(frozen=True)
class Options:
    """One field per flag of `voxtrail convert` that decides what is written."""

    format: str = "nii.gz"
    name: str | None = None
    all: bool = False
    series: tuple[str, ...] = ()
    datatype: str | None = None
    rescale: bool = True
    units: tuple[str, str] | None = None
    orient: str = "acquired"
    uneven: Uneven = "auto"
    tilt: str = "keep"
    mosaic_slices: int | None = None
    mosaic_grid: tuple[int, int] | None = None
    """Rows and columns of tiles."""
    description: str | None = None
    aux_file: str | None = None
    audit: bool = True
    deidentify: bool = False
    overwrite: bool = False

    def __post_init__(self) -> None:
        _check("format", self.format, FORMATS)
        _check("orient", self.orient, ORIENTS)
        _check("uneven", self.uneven, UNEVEN)
        _check("tilt", self.tilt, TILTS)
        if self.datatype is not None:
            _check("datatype", self.datatype, DATATYPES)
        if self.units is not None:
            space, time = (UNIT_SPELLINGS.get(unit, unit) for unit in self.units)
            _check("the space unit", space, SPACE_UNITS)
            _check("the time unit", time, TIME_UNITS)
            object.__setattr__(self, "units", (space, time))
        if any(n is not None and n < 1 for n in (self.mosaic_slices, *(self.mosaic_grid or ()))):
            raise UsageError("A mosaic has at least 1 slice, 1 row and 1 column.")

    @property
    def stacking(self) -> Stacking:
        return Stacking(self.uneven, self.mosaic_slices, self.mosaic_grid)

    def changed(self) -> dict[str, Any]:
        """Return the fields that differ from their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}

    def as_arguments(self) -> list[str]:
        """Return the command-line words that give these options."""
        words = []
        for name, value in self.changed().items():
            flag = name.replace("_", "-")
            if isinstance(value, bool):
                words.append(f"--{flag}" if value else f"--no-{flag}")
            elif name == "series":
                words += [word for one in value for word in ("--series", one)]
            elif name == "units":
                words += ["--units", *value]
            elif name == "mosaic_grid":
                words += ["--mosaic-grid", "{}x{}".format(*value)]
            else:
                words += [f"--{flag}", str(value)]
        return words


def _check(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise UsageError(f"{value!r} is no choice for {name}. Use one of: {', '.join(choices)}.")
