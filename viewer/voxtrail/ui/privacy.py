"""The one switch that hides identity. Every widget passes its text through here."""

import re
from collections.abc import Callable, Hashable, Iterable

from PySide6.QtCore import QObject, Signal

from voxtrail.core.identity import Patient, SeriesLabel

HIDDEN = "(hidden)"
# A path may hold spaces, so it is taken to run to the colon that follows it in a message.
ABSOLUTE_PATH = re.compile(r"(?<![^\s'\"(=])(?:~?/|[A-Za-z]:[\\/]|\\\\)[^\s/].*?(?=: |\n|$)")
FILE_NAME = re.compile(r"(?i)[^\s'\"(=:]+\.(?:nii|hdr|img|brik|head|dcm|ima|zip)(?:\.gz)?\b")
SHORTEST_TELLING_NAME = 3


class Privacy(QObject):
    changed = Signal(bool)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.is_hidden = False
        self._labels: dict[tuple[Patient, str], SeriesLabel] = {}
        self._file_names: set[str] = set()
        self._scrub: Callable[[str], str] | None = None
        self._aliases: dict[str, dict[Hashable, int]] = {}

    def set_hidden(self, hidden: bool) -> None:
        if hidden != self.is_hidden:
            self.is_hidden = hidden
            self.changed.emit(hidden)

    def learn(self, labels: Iterable[SeriesLabel]) -> None:
        """Take note of identifiers, so that they are found in descriptions and messages too."""
        for label in labels:
            key = (label.patient, label.study.accession_number)
            if key not in self._labels:
                self._labels[key], self._scrub = label, None
                self._number("Patient", label.patient)

    def learn_series(self, label: SeriesLabel, is_dicom: bool) -> None:
        """Outside DICOM a series is named after its file, and files are named after patients."""
        if is_dicom:
            self.learn([label])
        elif len(label.description) >= SHORTEST_TELLING_NAME:
            self._file_names.add(label.description)
            self._scrub = None

    def text(self, text: str) -> str:
        """Return free text without its paths, file names and known identifiers."""
        if not self.is_hidden:
            return text
        return self.value(FILE_NAME.sub(HIDDEN, ABSOLUTE_PATH.sub(HIDDEN, text)))

    def value(self, text: str) -> str:
        """Return a header's value without the known identifiers."""
        if not self.is_hidden:
            return text
        if self._scrub is None:
            self._scrub = self._scrubber()
        return self._scrub(text)

    def secret(self, text: str) -> str:
        """Return text that is hidden whole, such as a path or a date."""
        return HIDDEN if self.is_hidden and text else text

    def alias(self, kind: str, key: Hashable, name: str) -> str:
        """Return a name, or a steady stand-in for it such as 'Patient 2'."""
        return f"{kind} {self._number(kind, key)}" if self.is_hidden else name

    def patient(self, patient: Patient) -> str:
        return self.alias("Patient", patient, patient.readable_name or patient.id or "No name")

    def _number(self, kind: str, key: Hashable) -> int:
        numbers = self._aliases.setdefault(kind, {})
        return numbers.setdefault(key, len(numbers) + 1)

    def _scrubber(self) -> Callable[[str], str]:
        from voxtrail.core.identifiers import Identifiers

        identifiers = Identifiers.of(self._labels.values())
        if not self._file_names:
            return identifiers.scrub
        names = "|".join(map(re.escape, sorted(self._file_names, key=len, reverse=True)))
        pattern = re.compile(rf"(?<![^\W_])(?:{names})(?![^\W_])")
        return lambda text: identifiers.scrub(pattern.sub(HIDDEN, text))
