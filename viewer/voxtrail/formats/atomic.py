"""Files that appear under their names only when they are whole."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from voxtrail.core.errors import VoxtrailError, cause_of
from voxtrail.core.short_hash import short_hash

TEMPORARY_NAME = re.compile(r"\.voxtrail-(?P<host>[0-9a-f]{8})-(?P<pid>\d{1,9})-[0-9a-f]+\.part")
ABANDONED_AFTER_S = 24 * 3600  # for files whose writer cannot be asked, such as another machine's


class StagedFile:
    """A hidden file beside its final name. Leaving the `with` block removes what is unpublished."""

    def __init__(self, path: Path) -> None:
        self.path = path
        name = f".voxtrail-{_host()}-{os.getpid()}-{os.urandom(6).hex()}.part"
        self.temporary = path.with_name(name)

    def __enter__(self) -> "StagedFile":
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.file: BinaryIO = open(self.temporary, "x+b")
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):  # on a full disk, closing fails again
            self.file.close()
        with suppress(OSError):
            self.temporary.unlink()

    def publish(self, *, overwrite: bool) -> None:
        """Give the file its name, or raise `FileExistsError` if that is taken."""
        self.file.close()
        if overwrite:
            os.replace(self.temporary, self.path)
            return
        try:
            os.link(self.temporary, self.path)  # unlike a rename, this can never replace a file
        except FileExistsError:
            raise
        except OSError:  # FAT and some network shares have no links
            if os.path.lexists(self.path):
                raise FileExistsError(self.path) from None
            os.rename(self.temporary, self.path)


@contextmanager
def atomic_file(path: str | os.PathLike[str], overwrite: bool = True) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the name `path` once the block has ended without error."""
    try:
        with StagedFile(Path(path)) as staged:
            yield staged.file
            staged.publish(overwrite=overwrite)
    except OSError as error:
        raise VoxtrailError(f"{path} cannot be written: {write_failure(error, path)}.") from error


def write_failure(error: OSError, path: str | os.PathLike[str]) -> str:
    """Return why a file could not be written."""
    if isinstance(error, FileExistsError):
        return "it exists already" if os.path.lexists(path) else "its folder's name is a file's"
    return cause_of(error)


def remove_abandoned(folder: Path) -> None:
    """Remove the temporary files that killed runs left in a folder."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if (match := TEMPORARY_NAME.fullmatch(entry.name)) is None:
                continue
            with suppress(OSError):
                is_old = time.time() - entry.stat().st_mtime > ABANDONED_AFTER_S
                if is_old or (match["host"] == _host() and _has_ended(int(match["pid"]))):
                    os.unlink(entry.path)


def _has_ended(pid: int) -> bool:
    if os.name != "posix":  # on Windows, signal 0 is Ctrl+C
        return False
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _host() -> str:
    return short_hash(os.uname().nodename if hasattr(os, "uname") else "")
