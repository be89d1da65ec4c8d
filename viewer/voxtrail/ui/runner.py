"""Run tasks in a worker process, and hear from them on the GUI thread."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from PySide6.QtCore import QObject, Qt, QTimer, Signal

from voxtrail.ui.work.messages import Reply
from voxtrail.ui.work.worker import Worker

DELIVERY_TIME_S = 0.015  # then the event loop gets its turn, however many replies are waiting
STOP_PATIENCE_MS = 700
LOST_WORKER = "The background process ended early, perhaps for lack of memory. Try again."


def _ignore(*_: object) -> None:
    """Stand in for a listener that was not given."""


@dataclass(frozen=True)
class Listeners:
    """Who hears from a task. Exactly one of `done`, `failed` and `stopped` comes last."""

    done: Callable[[Any], object] = _ignore
    failed: Callable[[str], object] | None = None
    """When None, the runner's `failed` signal carries the message."""
    stopped: Callable[[], object] = _ignore
    record: Callable[[Any], object] = _ignore


class Runner(QObject):
    """Owns one worker, which it starts on first use and again after it has ended."""

    failed = Signal(str)
    progressed = Signal(object)
    """The latest (stage, done, total), or None when no task has progress to show."""
    worker_ended = Signal()
    """What the worker kept between tasks is gone."""
    _arrived = Signal()

    def __init__(self, parent: QObject, worker: Worker | None = None) -> None:
        super().__init__(parent)
        self._worker: Worker | None = None
        self._is_shut_down = False
        self._listeners: dict[int, Listeners] = {}
        self._reports: dict[int, tuple[str, int, int]] = {}
        self._replies: deque[tuple[Worker, Reply | None]] = deque()
        self._delivery = QTimer(self, singleShot=True, interval=0)
        self._delivery.timeout.connect(self._deliver)
        self._arrived.connect(self._delivery.start, Qt.ConnectionType.QueuedConnection)
        self._patience = QTimer(self, singleShot=True, interval=STOP_PATIENCE_MS)
        self._patience.timeout.connect(self.close)
        if worker is not None:
            self._adopt(worker)

    @property
    def is_busy(self) -> bool:
        return bool(self._listeners)

    def run(self, function: Callable[..., object], *arguments: object, **listeners: Any) -> int:
        """Start a task and return its ticket. The keywords are the fields of `Listeners`."""
        if self._is_shut_down:  # a timer can still fire while the window closes
            return 0
        worker = self._worker or self._adopt(Worker())
        ticket = worker.submit(function, *arguments)
        self.follow(ticket, **listeners)
        return ticket

    def follow(self, ticket: int, **listeners: Any) -> None:
        self._listeners[ticket] = Listeners(**listeners)

    def cancel(self, ticket: int) -> None:
        """Ask a task to stop. Its listeners still hear how it ends."""
        if self._worker is not None and ticket in self._listeners:
            self._worker.cancel(ticket)

    def cancel_reporting(self) -> None:
        """Cancel the tasks that have reported progress, and leave the quick ones alone."""
        for ticket in self._reports:
            self.cancel(ticket)

    def drop(self, ticket: int | None) -> None:
        """Cancel a task and hear no more of it, so that it cannot replace a newer result."""
        if ticket is not None:
            self.cancel(ticket)
            self._finish(ticket)

    def stop(self) -> None:
        """Stop every task, and give up the worker if they do not stop soon."""
        for ticket in self._listeners:
            self.cancel(ticket)
        if self._listeners:
            self._patience.start()

    def shutdown(self) -> None:
        """End the worker for good, and tell nobody."""
        self._is_shut_down = True
        self._listeners.clear()
        self.close()

    def close(self) -> None:
        """Give up the worker, which cleans up by itself. The next task starts another."""
        self._end_worker(Reply(0, "stopped"))

    def _adopt(self, worker: Worker) -> Worker:
        self._worker = worker
        worker.listen(partial(self._receive, worker))
        return worker

    def _receive(self, worker: Worker, reply: Reply | None) -> None:
        if worker is self._worker:
            self._replies.append((worker, reply))
            with suppress(RuntimeError):  # this is the reader's thread: the window may have gone
                self._arrived.emit()

    def _deliver(self) -> None:
        deadline = time.monotonic() + DELIVERY_TIME_S
        try:
            while self._replies and time.monotonic() < deadline:
                worker, reply = self._replies.popleft()
                if worker is self._worker and reply is not None:
                    self._tell(reply)
                elif worker is self._worker:
                    self._end_worker(Reply(0, "failed", LOST_WORKER))
        finally:
            if self._replies:
                self._delivery.start()

    def _tell(self, reply: Reply) -> None:
        if (listeners := self._listeners.get(reply.ticket)) is None:
            return
        if reply.kind == "record":
            listeners.record(reply.content)
        elif reply.kind == "progress":
            self._reports[reply.ticket] = reply.content
            self.progressed.emit(reply.content)
        else:
            self._finish(reply.ticket)
            if reply.kind == "done":
                listeners.done(reply.content)
            elif reply.kind == "failed":
                (listeners.failed or self.failed.emit)(reply.content)
            else:
                listeners.stopped()

    def _finish(self, ticket: int) -> None:
        self._listeners.pop(ticket, None)
        if not self._listeners:
            self._patience.stop()
        if self._reports.pop(ticket, None) is not None:
            self.progressed.emit(next(reversed(self._reports.values()), None))

    def _end_worker(self, last_word: Reply) -> None:
        worker, self._worker = self._worker, None
        if worker is not None:
            worker.close()
            tickets = list(self._listeners)
            self.worker_ended.emit()
            for ticket in tickets:
                self._tell(last_word._replace(ticket=ticket))
