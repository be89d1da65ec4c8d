"""A DICOM series: the pictures that a scan found, and the images that they make."""

from typing import TYPE_CHECKING

from voxtrail.core.errors import VoxtrailError
from voxtrail.core.findings import Finding, counted, distinct
from voxtrail.core.identity import SeriesLabel
from voxtrail.formats.dicom.frames import Picture
from voxtrail.formats.dicom.stacking.roles import auxiliary_kind, suffixes
from voxtrail.formats.dicom.stacking.stack import Stack, Stacker
from voxtrail.formats.series import Part, Parts, Series, Stacking
from voxtrail.formats.sources import SourceFile

if TYPE_CHECKING:
    from voxtrail.core.image import Image


class DicomSeries(Series):
    def __init__(
        self,
        id: str,
        sources: tuple[SourceFile, ...],
        label: SeriesLabel,
        pictures: tuple[Picture, ...],
        unreadable_files: int,
    ) -> None:
        super().__init__(id, sources, "DICOM", label)
        self._pictures = pictures
        self._unreadable_files = unreadable_files

    @property
    def frame_count(self) -> int:
        return len(self._pictures)

    @property
    def auxiliary(self) -> str:
        alike = {(one.kind, one.position is None): one for one in self._pictures}
        several = len({one.position for one in self._pictures}) > len(alike)
        kinds = [auxiliary_kind(one, self.label, is_volume=several) for one in alike.values()]
        return kinds[0] if all(kinds) else ""

    def parts(self, stacking: Stacking) -> Parts:
        from voxtrail.formats.dicom.images import image_of, lost_parts
        from voxtrail.formats.dicom.storage_order import as_converted

        parts, failures = [], []
        try:
            stacks, lost = self._stacks(stacking), lost_parts(self._pictures)
            for stack, suffix in zip(stacks, suffixes(stacks), strict=True):
                if stack.errors:
                    failures += stack.errors
                    continue
                stack.findings += lost
                image = as_converted(image_of(stack, self.label, self.title), stack, stacking)
                is_volume = stack.layout is not None and len(stack.rows[0]) > 1
                role = auxiliary_kind(stack.first.picture, self.label, is_volume=is_volume)
                parts.append(Part(image, suffix, role))
        except VoxtrailError as error:
            failures.append(_failure(error))
        named = (Finding(f.code, f.severity, f"Series {self.title}: {f.message}") for f in failures)
        return Parts(tuple(parts), distinct(named))

    def views(self) -> "list[Image]":
        from voxtrail.formats.dicom.images import image_of

        stacks = self._stacks(Stacking(), viewing=True)
        return [image_of(stack, self.label, self.title) for stack in stacks]

    def _findings(self) -> tuple[Finding, ...]:
        try:
            return distinct(one for stack in self._stacks(Stacking()) for one in stack.findings)
        except VoxtrailError as error:
            return (_failure(error),)

    def _stacks(self, stacking: Stacking, *, viewing: bool = False) -> list[Stack]:
        stacks = Stacker(stacking, self.modality, viewing=viewing).stacks(self._pictures)
        if self._unreadable_files:
            incomplete = Finding.warning(
                "incomplete-series",
                f"{counted(self._unreadable_files, 'file')} of this series could not be read, so "
                "it is incomplete. Copy it again from its source.",
            )
            for stack in stacks:
                stack.findings.append(incomplete)
        return stacks


def _failure(error: VoxtrailError) -> Finding:
    return Finding.error("not-stacked", str(error))
