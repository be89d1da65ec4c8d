"""Reads pixels in threads. The threads never touch Qt: a timer on the GUI thread looks in."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from PySide6.QtCore import QObject, QTimer

from voxtrail.core.errors import VoxtrailError, cause_of

THREADS = 6  # they mostly wait, and a long read must not hold up the image just chosen
POLL_MS = 5
REPORT_SECONDS = 0.2  # between reports of progress, each of which redraws panes


class Job:
    """Work in steps, which can be dropped between any two."""

    def __init__(self, steps: Iterator[object], report: Callable[["Job"], None]) -> None:
        self.report = report
        self.value: object = None
        """The last thing other than None that a step gave."""
        self.error = ""
        self.finished = False
        self.cancelled = False
        self.steps_done = 0
        self._steps = steps

    def cancel(self) -> None:
        """No report follows, so a stale result can never replace a newer choice."""
        self.cancelled = True

    def run(self) -> None:
        steps, self._steps = self._steps, iter(())
        if self.cancelled:
            return
        try:
            for value in steps:
                if value is not None:
                    self.value = value
                self.steps_done += 1
                if self.cancelled:
                    break
        except (VoxtrailError, OSError, MemoryError) as error:
            self.error = str(error) if isinstance(error, VoxtrailError) else _sentence(error)


class Loader(QObject):
    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._pool = ThreadPoolExecutor(THREADS, thread_name_prefix="voxtrail-pixels")
        self._running: dict[Job, Future[None]] = {}
        self._reported: dict[Job, tuple[int, float]] = {}
        self._closed = False
        self._timer = QTimer(self, interval=POLL_MS)
        self._timer.timeout.connect(self._poll)

    @property
    def is_idle(self) -> bool:
        return not self._running

    def start(self, steps: Iterator[object], report: Callable[[Job], None]) -> Job:
        """Call `report` after the first step, now and then after others, and when finished."""
        job = Job(steps, report)
        if not self._closed:
            self._running[job] = self._pool.submit(job.run)
            self._timer.start()
        return job

    def shutdown(self) -> None:
        self._closed = True
        self._timer.stop()
        for job in self._running:
            job.cancel()
        self._pool.shutdown(cancel_futures=True)
        self._running.clear()

    def _poll(self) -> None:
        for job, future in list(self._running.items()):
            steps, when = self._reported.get(job, (0, -REPORT_SECONDS))
            if future.done():
                self._finish(job, future.exception())
            elif job.steps_done > steps and time.monotonic() - when >= REPORT_SECONDS:
                self._reported[job] = job.steps_done, time.monotonic()
                if not job.cancelled:
                    job.report(job)
        if not self._running:
            self._timer.stop()

    def _finish(self, job: Job, fault: BaseException | None) -> None:
        del self._running[job]
        self._reported.pop(job, None)
        job.finished = True
        if fault is not None:
            job.error = _sentence(fault)
        if not job.cancelled:
            job.report(job)
        if fault is not None:
            raise fault  # a fault of ours, for the application's hook to log


def _sentence(error: BaseException) -> str:
    return f"The pixels could not be read: {cause_of(error)}."
