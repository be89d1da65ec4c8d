"""The command that does what the conversion dialog would."""

import shlex
import subprocess
import sys

from voxtrail.ui.work.batches import Extras, Order


def command_line(order: Order, extras: Extras, without_paths: bool) -> str:
    if without_paths:
        order = order._replace(paths=("SOURCE",), folder="FOLDER")
        extras = extras._replace(
            report=extras.report and "report.html", manifest=extras.manifest and "manifest.csv"
        )
    words = ["voxtrail", "convert", *order.paths, "-o", order.folder, *order.options.as_arguments()]
    for flag, value in extras._asdict().items():
        if value:
            words += [f"--{flag}"] if value is True else [f"--{flag}", str(value)]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
