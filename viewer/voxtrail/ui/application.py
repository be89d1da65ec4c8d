"""Start Qt, show the window, and run until it closes."""

import gc
import signal
import sys
from collections.abc import Sequence
from types import TracebackType

from PySide6.QtCore import QObject, Qt, QTimer, Signal
from PySide6.QtWidgets import QApplication

from voxtrail.core.errors import VoxtrailError
from voxtrail.core.version import VERSION
from voxtrail.ui.main_window import MainWindow
from voxtrail.ui.theme import apply_theme
from voxtrail.ui.work.head_start import HeadStart
from voxtrail.ui.work.service import unexpected

HOUSEKEEPING_MS = 100
SWITCH_INTERVAL_S = 0.001  # how long a loading thread can keep the GUI thread waiting, each time


def make_window(head_start: HeadStart | None = None) -> MainWindow:
    application = QApplication(sys.argv[:1])
    application.setApplicationName("voxtrail")
    application.setApplicationVersion(VERSION)
    application.setDesktopFileName("voxtrail")
    apply_theme(application)
    window = MainWindow(head_start)
    _Caretaker(window)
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


class _Caretaker(QObject):
    """Keeps the window alive through faults, collects garbage safely, and obeys Ctrl+C."""

    faulted = Signal(str)

    def __init__(self, window: MainWindow) -> None:
        super().__init__(window)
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

    def _collect(self) -> None:
        due = [
            count > limit for count, limit in zip(gc.get_count(), gc.get_threshold(), strict=True)
        ]
        if due[0]:
            gc.collect(2 if due[2] else int(due[1]))

    def _report(
        self, kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        if isinstance(error, VoxtrailError):
            self.faulted.emit(str(error))
        else:
            sys.__excepthook__(kind, error, trace)
            self.faulted.emit(unexpected(error))
