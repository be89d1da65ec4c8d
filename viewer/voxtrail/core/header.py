"""A file's header as rows, the same for every format."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class HeaderRow:
    """One field. `group` and `element` are None outside DICOM."""

    name: str
    value: Any
    """Typed: a number, text, date, time, bytes, a list of these, or None when empty."""
    text: str
    """The value as it is shown."""
    vr: str = ""
    length: int = 0
    group: int | None = None
    element: int | None = None
    sequence: tuple[str, ...] = ()
    """The enclosing sequences and items, outermost first."""


class Header:
    """Rows in file order. `header["EchoTime"]` is a typed value, and `header[0]` a row."""

    def __init__(self, rows: Sequence[HeaderRow], format: str) -> None:
        self.rows = tuple(rows)
        self.format = format

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[HeaderRow]:
        return iter(self.rows)

    def __contains__(self, name: str) -> bool:
        return self._find(name) is not None

    def __getitem__(self, key: str | int | slice) -> Any:
        if not isinstance(key, str):
            return self.rows[key]
        if (row := self._find(key)) is None:
            raise KeyError(key)
        return row.value

    def get(self, name: str, default: Any = None) -> Any:
        row = self._find(name)
        return default if row is None else row.value

    def _find(self, name: str) -> HeaderRow | None:
        """Return the least nested row of that name, in any letter case."""
        matches = (row for row in self.rows if row.name.casefold() == name.casefold())
        return min(matches, key=lambda row: len(row.sequence), default=None)

    def __repr__(self) -> str:
        return f"<{self.format} header of {len(self)} rows>"
