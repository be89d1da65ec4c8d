"""The inside of a worker process.

Tasks run on one thread. A request that arrives meanwhile is served at the running task's next
report of progress, so a click on a series is answered in the middle of a long scan.
"""

import _thread
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable, Hashable
from contextlib import suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any, TypeVar

from voxtrail.core.errors import Stopped, VoxtrailError, cause_of
from voxtrail.ui.work.messages import Outbox, Reply, ReplyKind, Request, unpack

T = TypeVar("T")

PROGRESS_INTERVAL_S = 0.05
NOTICE_TIME_S = 0.2  # for a task to notice by itself that the window has gone
CLEAN_UP_TIME_S = 5.0


class Task:
    """A running request. Every task function takes one as its first argument."""

    def __init__(self, service: "_Service", ticket: int) -> None:
        self._service = service
        self._ticket = ticket
        self._reported_at = 0.0
        self.is_stopping = False

    def send(self, record: object) -> None:
        self._reply("record", record)

    def progress(self, stage: str, done: int, total: int) -> None:
        """Raise `Stopped` if the task was cancelled, else serve a waiting request and report."""
        if self._service.is_cancelled(self._ticket):
            self.is_stopping = True
            raise Stopped
        self._service.serve_waiting()
        if done == total or time.monotonic() - self._reported_at >= PROGRESS_INTERVAL_S:
            self._reported_at = time.monotonic()
            self._reply("progress", (stage, done, total))

    def kept(self, kind: Callable[[], T]) -> T:
        """Return the process's one object of a class, which outlasts the task."""
        if kind not in self._service.kept:
            self._service.kept[kind] = kind()
        found: T = self._service.kept[kind]
        return found

    def _reply(self, kind: ReplyKind, content: object = None) -> None:
        self._service.outbox.put(Reply(self._ticket, kind, content))

    def run(self, call: bytes) -> None:
        try:
            if self._service.is_cancelled(self._ticket):
                raise Stopped
            function, arguments = unpack(call)
            self._reply("done", function(self, *arguments))
        except Stopped:
            self._reply("stopped")
        except Exception as error:
            if self.is_stopping:  # an import that was interrupted fails in its own way
                self._reply("stopped")
            else:
                self._reply("failed", _explain(error))


def _explain(error: Exception) -> str:
    if isinstance(error, VoxtrailError):
        return str(error)
    if isinstance(error, OSError | MemoryError):
        name, cause = getattr(error, "filename", None), cause_of(error)
        return f"{name}: {cause}." if name else f"{cause.capitalize()}."
    traceback.print_exception(error)
    return unexpected(error)


def unexpected(error: BaseException) -> str:
    return f"voxtrail met a fault of its own ({type(error).__name__}: {error}). Please report it."


class _Service:
    def __init__(self, replies: Connection) -> None:
        self.outbox = Outbox(replies)
        self.kept: dict[Hashable, Any] = {}
        self._inbox: SimpleQueue[Request | None] = SimpleQueue()
        self._cancelled: set[int] = set()
        self._running: list[Task] = []
        self._is_abandoned = False

    def is_cancelled(self, ticket: int) -> bool:
        return self._is_abandoned or ticket in self._cancelled

    def serve(self) -> None:
        while not self._is_abandoned:
            self._serve(self._inbox.get())

    def serve_waiting(self) -> None:
        if not self._inbox.empty() and threading.current_thread() is threading.main_thread():
            self._serve(self._inbox.get())

    def _serve(self, request: Request | None) -> None:
        if request is None or request.call is None:
            return
        self._running.append(Task(self, request.ticket))
        try:
            self._running[-1].run(request.call)
        finally:
            self._running.pop()
            self._cancelled.discard(request.ticket)

    def listen(self, requests: Connection) -> None:
        """Take requests until the pipe closes, as it does even when the window is killed."""
        with suppress(EOFError, OSError):
            while True:
                request = unpack(requests.recv_bytes())
                if request.call is None:
                    self._cancelled.add(request.ticket)
                else:
                    self._inbox.put(request)
        self._is_abandoned = True
        self._inbox.put(None)
        time.sleep(NOTICE_TIME_S)
        _thread.interrupt_main()
        time.sleep(CLEAN_UP_TIME_S)
        os._exit(1)

    def interrupt(self, *_: object) -> None:
        """Stop a task that reports no progress, but never one that is already cleaning up."""
        if self._is_abandoned and self._running and not self._running[-1].is_stopping:
            self._running[-1].is_stopping = True
            raise Stopped


def serve(requests: Connection, replies: Connection) -> None:
    service = _Service(replies)
    signal.signal(signal.SIGINT, service.interrupt)  # so Ctrl+C in a terminal is the window's alone
    threading.Thread(target=service.listen, args=(requests,), daemon=True).start()
    with suppress(Stopped):
        service.serve()
