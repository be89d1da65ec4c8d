"""The question that keeps closing the window from losing work."""

from functools import partial
from typing import TYPE_CHECKING

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QMessageBox

from voxtrail.core.findings import counted
from voxtrail.ui.file_dialogs import ask_new_file

if TYPE_CHECKING:
    from voxtrail.ui.main_window import MainWindow

Role = QMessageBox.ButtonRole


def losses(window: "MainWindow") -> list[str]:
    """Return a sentence for each kind of work that closing now would lose."""
    sentences = []
    if unsaved := window.measuring.book.unsaved_count:
        sentences.append(f"{counted(unsaved, 'measurement is', 'measurements are')} not saved.")
    if window.errands.is_converting:
        sentences.append("A conversion is running. Outputs that are finished will be kept.")
    return sentences


def leave(window: "MainWindow") -> None:
    """Close the window, but ask first if work would be lost."""
    if not (sentences := losses(window)):
        window.close()
        return
    box = QMessageBox(QMessageBox.Icon.NoIcon, "Quit voxtrail", "\n".join(sentences), parent=window)
    box.setObjectName("quit_question")
    box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    box.addButton("Quit anyway", Role.DestructiveRole).clicked.connect(window.close)
    box.setDefaultButton(box.addButton("Go back", Role.RejectRole))
    if window.measuring.book.unsaved_count:
        box.setDefaultButton(box.addButton("Save…", Role.AcceptRole))
        box.accepted.connect(partial(_ask_path, window))
    box.open()


def _ask_path(window: "MainWindow") -> None:
    def save_and_leave(path: str) -> None:
        window.measuring.files.save(path, everything=True)
        if not window.measuring.book.unsaved_count:
            leave(window)

    ask_new_file(window, "Save measurements", "measurements.json", save_and_leave)
