"""Tasks for the tests of the window's workers, which import them by name."""

import os
import sys
import time
from pathlib import Path

from voxtrail.core.errors import VoxtrailError


def count(task, last):
    for number in range(last):
        task.send(number)
    return "counted"


def loaded_modules(task):
    return sorted(sys.modules)


def refuse(task):
    raise VoxtrailError("x.dcm: it is cut short.")


def die(task):
    os._exit(9)


def toil(task, scrap, reports):
    """Hold a temporary file until stopped, with or without ever reporting progress."""
    Path(scrap).touch()
    try:
        task.send("started")
        while True:
            if reports:
                task.progress("Toiling", 1, 2)
            time.sleep(0.005)
    finally:
        Path(scrap).unlink()
