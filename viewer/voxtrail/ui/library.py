"""Everything that is open, as the scanning process reports it."""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from PySide6.QtCore import QObject, Signal

from voxtrail.ui.privacy import Privacy
from voxtrail.ui.runner import Runner
from voxtrail.ui.work import browsing
from voxtrail.ui.work.browsing import Batch, ScanEnd, SeriesEntry
from voxtrail.ui.work.head_start import HeadStart


@dataclass(eq=False)
class Opening:
    """The paths that were opened together."""

    paths: tuple[str, ...]
    is_demo: bool = False
    ticket: int = 0
    series_ids: set[str] = field(default_factory=set)
    skipped_count: int = 0
    first_reason: str = ""
    """Why the first of the skipped files was skipped."""
    is_reading: bool = True
    end: ScanEnd | None = None
    """None until every file has been read, and for ever if reading was stopped or failed."""


class Library(QObject):
    grew = Signal(object, object)
    """An `Opening` and a `Batch`."""
    was_read = Signal(object)
    """An `Opening`, when reading has ended in any way."""
    closed = Signal(object)

    def __init__(self, parent: QObject, privacy: Privacy, head_start: HeadStart | None) -> None:
        super().__init__(parent)
        self._privacy = privacy
        self._demo_folder: tempfile.TemporaryDirectory[str] | None = None
        self.runner = Runner(self, head_start.worker if head_start else None)
        self.openings: list[Opening] = []
        self.entries: dict[str, SeriesEntry] = {}
        if head_start:
            opening = Opening(head_start.paths, ticket=head_start.ticket)
            self.openings.append(opening)
            self.runner.follow(opening.ticket, **self._listeners(opening))

    def open(self, paths: Sequence[str]) -> Opening:
        return self._scan(Opening(tuple(paths)), browsing.scan)

    def open_demo(self) -> Opening:
        if self._demo_folder is None:
            self._demo_folder = tempfile.TemporaryDirectory(
                prefix="voxtrail-", ignore_cleanup_errors=True
            )
        opening = Opening((os.path.join(self._demo_folder.name, "demo"),), is_demo=True)
        is_written = any(earlier.is_demo and earlier.end for earlier in self.openings)
        return self._scan(opening, browsing.scan if is_written else browsing.scan_demo)

    def opening_of(self, series_id: str | None) -> Opening | None:
        return next((one for one in self.openings if series_id in one.series_ids), None)

    def close(self, opening: Opening) -> None:
        self.runner.drop(opening.ticket)
        self.openings.remove(opening)
        for series_id in opening.series_ids:
            del self.entries[series_id]
        if opening.series_ids:
            self.runner.run(browsing.forget, list(opening.series_ids))
        self.closed.emit(opening)

    def stop(self) -> None:
        """The worker holds every open series, so unlike others it is never given up."""
        self.runner.cancel_reporting()

    def shutdown(self) -> None:
        self.runner.shutdown()
        if self._demo_folder is not None:
            self._demo_folder.cleanup()

    def _scan(self, opening: Opening, task: Callable[..., None]) -> Opening:
        for earlier in list(self.openings):
            if earlier.paths == opening.paths or not (earlier.is_reading or earlier.series_ids):
                self.close(earlier)
        self.openings.append(opening)
        opening.ticket = self.runner.run(task, opening.paths, **self._listeners(opening))
        return opening

    def _listeners(self, opening: Opening) -> dict[str, object]:
        return {
            "record": partial(self._receive, opening),
            "stopped": partial(self._end, opening),
            "failed": partial(self._fail, opening),
        }

    def _receive(self, opening: Opening, record: Batch | ScanEnd) -> None:
        if isinstance(record, ScanEnd):
            opening.end = record
            self._end(opening)
            return
        for entry in record.series:
            self._take(opening, entry)
        self._privacy.learn(document.label for document in record.documents)
        if record.skipped:
            opening.first_reason = opening.first_reason or record.skipped[0].reason
            opening.skipped_count += len(record.skipped)
        self.grew.emit(opening, record)

    def _take(self, opening: Opening, entry: SeriesEntry) -> None:
        """A series that is opened again, as from a zip and then its folder, is listed once."""
        earlier = self.opening_of(entry.id)
        self.entries[entry.id] = entry
        opening.series_ids.add(entry.id)
        self._privacy.learn_series(entry.label, entry.is_dicom)
        if earlier is not None and earlier is not opening:
            earlier.series_ids.remove(entry.id)
            if not earlier.series_ids and not earlier.is_reading:
                self.close(earlier)

    def _end(self, opening: Opening) -> None:
        if opening.is_reading:
            opening.is_reading = False
            self.was_read.emit(opening)

    def _fail(self, opening: Opening, message: str) -> None:
        self._end(opening)
        self.runner.failed.emit(message)
