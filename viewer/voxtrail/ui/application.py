"""Start Qt, show the window, and run until it closes."""

import gc
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from types import TracebackType

from PySide6.QtCore import QObject, Qt, QTimer, Signal
from PySide6.QtWidgets import QApplication

from voxtrail.core.errors import VoxtrailError
from voxtrail.core.version import VERSION
from voxtrail.ui.main_window import MainWindow
from voxtrail.ui.runner import Runner
from voxtrail.ui.theme import apply_theme
from voxtrail.ui.work.head_start import HeadStart
from voxtrail.ui.work.service import unexpected

HOUSEKEEPING_MS = 100
FLOOD_OBJECTS = 10_000  # as when a series of thousands of files arrives
PRELOAD_MS = 1500  # the first image comes before it
SWITCH_INTERVAL_S = 0.001  # how long a loading thread can keep the GUI thread waiting, each time


def make_window(head_start: HeadStart | None = None) -> MainWindow:
    running = QApplication.instance()
    application = running if isinstance(running, QApplication) else QApplication(sys.argv[:1])
    application.setApplicationName("voxtrail")
    application.setApplicationVersion(VERSION)
    application.setDesktopFileName("voxtrail")
    window = MainWindow(head_start)
    apply_theme(application)  # earlier, each widget would be restyled whenever it changed parents
    _Caretaker(application, window)
    return window


def run_window(
    head_start: HeadStart | None, overlays: Sequence[str], view: str | None, demo: bool
) -> int:
    window = make_window(head_start)
    if demo:
        window.open_demo()
    if overlays:
        window.add_overlays(overlays)
    if view:
        window.viewer.set_view(view)
    if window.is_screen_small:
        window.showMaximized()
    else:
        window.show()
    return QApplication.exec()


def _preload() -> None:
    """Importing the conversion dialog and building it, in one turn, would be a stall."""
    import_module("voxtrail.ui.dialogs.convert")


class _Caretaker(QObject):
    """Keeps the window alive through faults, collects garbage safely, and obeys Ctrl+C."""

    faulted = Signal(str)

    def __init__(self, application: QApplication, window: MainWindow) -> None:
        super().__init__(application)
        self._window = window
        self.faulted.connect(window.notice.complain, Qt.ConnectionType.QueuedConnection)
        sys.excepthook = self._report
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        for request in (signal.SIGINT, signal.SIGTERM):
            signal.signal(request, lambda *_: QTimer.singleShot(0, window.close))
        # Left to itself, the collector can run on a loading thread and destroy a widget there.
        gc.disable()
        gc.freeze()
        timer = QTimer(self, interval=HOUSEKEEPING_MS)
        timer.timeout.connect(self._collect)
        timer.start()
        QTimer.singleShot(PRELOAD_MS, self, _preload)

    def _collect(self) -> None:
        counts = gc.get_count()
        due = [count > limit for count, limit in zip(counts, gc.get_threshold(), strict=True)]
        if counts[0] > FLOOD_OBJECTS:  # search them once, rather than again with the next flood
            gc.collect(1)
        elif due[0]:
            # A full search takes long among tens of thousands of files, so it waits for a lull.
            gc.collect(2 if due[2] and self._is_at_rest() else int(due[1]))

    def _is_at_rest(self) -> bool:
        window = self._window
        is_working = any(runner.is_busy for runner in window.findChildren(Runner))
        return window.viewer.desk.loader.is_idle and not is_working

    def _report(
        self, kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        if isinstance(error, VoxtrailError):
            self.faulted.emit(str(error))
        else:
            sys.__excepthook__(kind, error, trace)
            self.faulted.emit(unexpected(error))
