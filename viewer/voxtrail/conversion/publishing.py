"""Writing the files of one image so that none is ever partial, and none is replaced unasked."""

import filecmp
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from voxtrail.core.errors import VoxtrailError
from voxtrail.core.image import Image
from voxtrail.core.progress import Progress
from voxtrail.formats.atomic import StagedFile, remove_abandoned, write_failure
from voxtrail.formats.volume_names import MATRIX_SUFFIX, TRAIL_SUFFIX
from voxtrail.formats.writing import TrailMaker, Writer


class Taken(VoxtrailError):
    """A different file has one of the names."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} exists already.")
        self.path = path


def with_suffix(stem: Path, suffix: str) -> Path:
    return stem.with_name(stem.name + suffix)


def write_files(
    image: Image,
    stem: Path,
    writer: Writer,
    trail: TrailMaker | None,
    companions: Mapping[str, bytes],
    *,
    overwrite: bool,
    progress: Progress,
) -> Path:
    """Write all files under hidden names, then name them, the main file last. Return that one."""
    suffixes = writer.suffixes(image, trail is not None)
    main = with_suffix(stem, suffixes[-1])
    if not overwrite and os.path.lexists(main):
        raise Taken(main)
    remove_abandoned(stem.parent)
    try:
        with ExitStack() as stack:
            staged = {
                suffix: stack.enter_context(StagedFile(with_suffix(stem, suffix)))
                for suffix in (*companions, *suffixes)
            }
            for suffix, content in companions.items():
                staged[suffix].file.write(content)
            writer.write(
                image, {suffix: staged[suffix].file for suffix in suffixes}, trail, progress
            )
            for one in staged.values():
                one.file.close()  # a full disk may only show now, before anything has a name
            (_replace if overwrite else _add)(list(staged.values()), stem)
    except OSError as error:
        raise VoxtrailError(f"{main} cannot be written: {write_failure(error, main)}.") from error
    return main


def remove(stem: Path, suffixes: Iterable[str]) -> None:
    for suffix in suffixes:
        with suppress(FileNotFoundError):
            with_suffix(stem, suffix).unlink()


def _replace(staged: list[StagedFile], stem: Path) -> None:
    main = staged[-1].path
    if any(one.path.suffix.lower() in (".img", ".brik") for one in staged):
        # For a moment there is no image, rather than an old header over new voxels.
        remove(stem, (main.name.removeprefix(stem.name), MATRIX_SUFFIX, TRAIL_SUFFIX))
    for one in staged:
        one.publish(overwrite=True)


def _add(staged: list[StagedFile], stem: Path) -> None:
    *others, main = staged
    fresh = []
    for one in others:  # a killed or a concurrent run of the same job leaves the same files
        if not os.path.lexists(one.path) or one.path == with_suffix(stem, TRAIL_SUFFIX):
            fresh.append(one)
        elif not filecmp.cmp(one.temporary, one.path, shallow=False):
            raise Taken(one.path)
    if os.path.lexists(main.path):
        raise Taken(main.path)
    for one in (*fresh, main):
        try:
            one.publish(overwrite=one.path == with_suffix(stem, TRAIL_SUFFIX))
        except FileExistsError:
            if one is main or not filecmp.cmp(one.temporary, one.path, shallow=False):
                raise Taken(one.path) from None
