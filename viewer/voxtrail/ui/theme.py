"""The dark, quiet look: colours by role, and the style sheet that uses them."""

from string import Template

from PySide6.QtGui import QColor, QPalette
from PySide6.QtWidgets import QApplication

from voxtrail.core.resources import resource_path

CANVAS = "#000000"
BASE = "#14171c"
PANEL = "#1c2027"
RAISED = "#292e38"
BORDER = "#363d49"
TEXT = "#d9dee6"
MUTED = "#919bab"
DISABLED = "#5d6675"
ACCENT = "#4fb0f0"
SELECTION = "#24496a"
WARNING = "#f0b44c"
ERROR = "#f47c72"

_Role = QPalette.ColorRole
_PALETTE = {
    _Role.Window: PANEL,
    _Role.WindowText: TEXT,
    _Role.Base: BASE,
    _Role.AlternateBase: "#181c22",
    _Role.Text: TEXT,
    _Role.PlaceholderText: MUTED,
    _Role.Button: RAISED,
    _Role.ButtonText: TEXT,
    _Role.BrightText: "#ffffff",
    _Role.Highlight: SELECTION,
    _Role.HighlightedText: "#ffffff",
    _Role.Accent: ACCENT,
    _Role.Link: ACCENT,
    _Role.ToolTipBase: RAISED,
    _Role.ToolTipText: TEXT,
    _Role.Light: BORDER,
    _Role.Midlight: BORDER,
    _Role.Mid: BORDER,
    _Role.Dark: BASE,
    _Role.Shadow: CANVAS,
}


def apply_theme(application: QApplication) -> None:
    application.setStyle("Fusion")  # the one style that takes a palette on every system
    palette = QPalette()
    for role, colour in _PALETTE.items():
        palette.setColor(role, QColor(colour))
    for role in (_Role.WindowText, _Role.Text, _Role.ButtonText):
        palette.setColor(QPalette.ColorGroup.Disabled, role, QColor(DISABLED))
    application.setPalette(palette)
    sheet = Template(resource_path("style.qss").read_text(encoding="utf-8"))
    colours = {name: value for name, value in globals().items() if name.isupper()}
    application.setStyleSheet(sheet.substitute(colours, ICONS=resource_path("icons").as_posix()))
