"""A choice among the sets of paths that are open."""

from collections.abc import Sequence

from PySide6.QtWidgets import QComboBox

from voxtrail.ui.file_dialogs import paths_text
from voxtrail.ui.privacy import Privacy

Paths = tuple[str, ...]


def paths_title(paths: Paths, privacy: Privacy) -> str:
    return privacy.alias("Source", paths, paths_text(paths))


class SourceChoice(QComboBox):
    def __init__(self, privacy: Privacy) -> None:
        super().__init__()
        self._privacy = privacy
        self._choices: Sequence[Paths] = ()
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        privacy.changed.connect(self._reword)

    def offer(self, choices: Sequence[Paths]) -> None:
        self._choices = choices
        self.clear()
        self.addItems([paths_title(paths, self._privacy) for paths in choices])

    def paths(self) -> Paths:
        return self._choices[self.currentIndex()]

    def _reword(self) -> None:
        for index, paths in enumerate(self._choices):
            self.setItemText(index, paths_title(paths, self._privacy))
