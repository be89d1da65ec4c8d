"""Begin the first scan while the window is still loading its libraries."""

import os
from collections.abc import Iterable
from typing import NamedTuple

from voxtrail.formats.sources import PathLike
from voxtrail.ui.work import browsing
from voxtrail.ui.work.worker import Worker


class HeadStart(NamedTuple):
    worker: Worker
    ticket: int
    paths: tuple[str, ...]


def start_scan(paths: Iterable[PathLike]) -> HeadStart:
    whole = absolute(paths)
    worker = Worker()
    return HeadStart(worker, worker.submit(browsing.scan, whole), whole)


def absolute(paths: Iterable[PathLike]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(os.path.abspath(path) for path in paths))
