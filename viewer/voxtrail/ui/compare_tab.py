"""The Compare tab. Its pane is built with the first pair, so that it costs the start nothing."""

from typing import TYPE_CHECKING

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QStackedWidget

from voxtrail.core.image import Image
from voxtrail.core.results import Output
from voxtrail.ui.viewer.desk import Desk
from voxtrail.ui.widgets import label

if TYPE_CHECKING:
    from voxtrail.ui.compare.pane import ComparePane

HINT = (
    "Nothing to compare yet.\n\n"
    "Right-click a series and choose Compare with the image on screen,\n"
    "use Tools > Compare with a file, or press Compare after a conversion."
)


class CompareTab(QStackedWidget):
    changed = Signal()

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self.setProperty("role", "canvas")
        self._desk = desk
        self.pane: ComparePane | None = None
        self.result: Output | None = None
        hint = label(HINT, "muted", wrap=True)
        hint.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.addWidget(hint)

    @property
    def has_pair(self) -> bool:
        return self.currentWidget() is self.pane

    def show_pair(self, source: Image, output: Image, result: Output | None) -> None:
        if self.pane is None:
            from voxtrail.ui.compare.pane import ComparePane

            self.pane = ComparePane(self._desk)
            self.addWidget(self.pane)
            for stage in self.pane.stages:
                stage.changed.connect(self.changed)
        self.result = result
        self.pane.show_pair(source, output, result)
        self.setCurrentWidget(self.pane)

    def clear(self) -> None:
        if self.pane is not None:
            self.pane.clear()
        self.setCurrentIndex(0)
