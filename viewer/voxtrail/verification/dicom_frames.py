"""From a DICOM header to frames, by the standard and apart from the converter's code."""

import re
from collections.abc import Hashable, Iterator, Sequence
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.uid import SecondaryCaptureImageStorage

from voxtrail.core.acquisition import Vector
from voxtrail.core.arrays import Array, Floats
from voxtrail.formats.dicom.parsing.pydicom_tags import tags_of
from voxtrail.formats.dicom.vendors import vendor_for
from voxtrail.verification.dicom_file import DicomFile
from voxtrail.verification.elements import Elements
from voxtrail.verification.frames import (
    SECONDS_PER_DAY,
    Frame,
    Keys,
    PhilipsKeys,
    PlaneFile,
    PlaneGrid,
    as_vector,
)
from voxtrail.verification.tiles import unpack_tiles

PHILIPS = (0x2001, "Philips Imaging DD 001")
PHILIPS_MR = (0x2005, "Philips MR Imaging DD 001")
PHILIPS_MR_5 = (0x2005, "Philips MR Imaging DD 005")
PHILIPS_MR_6 = (0x2005, "Philips MR Imaging DD 006")
GE_ACQUISITION = (0x0019, "GEMS_ACQU_01")
GE_PARAMETERS = (0x0043, "GEMS_PARM_01")
COMPUTED = "computed diffusion volume"
COMPONENTS = {"M", "P", "R", "I", "MAGNITUDE", "PHASE", "REAL", "IMAGINARY"}
CLOCK = re.compile(r"(\d\d):?(\d\d)?:?(\d\d(?:\.\d*)?)?")


def frames_of(file: DicomFile, dataset: Dataset) -> Iterator[Frame]:
    top = Elements(dataset)
    shared = top
    for groups in top.items("SharedFunctionalGroupsSequence")[:1]:
        shared = top.under(groups)
    per_frame = top.items("PerFrameFunctionalGroupsSequence")
    of_whole_file = _ge_facts(top, dataset)
    of_whole_file["table"] = _modality_table(top, file)
    for index, offset_mm in enumerate(_offsets_mm(top, file.coding.number_of_frames)):
        elements = shared.under(per_frame[index]) if index < len(per_frame) else shared
        facts = _facts(elements, file) | of_whole_file
        keys = _keys(elements)._replace(frame=index)
        for planes, number, grid, origin in _planes(file, elements, index, offset_mm):
            yield Frame(planes, number, grid, origin, keys, **facts)


def _ge_facts(top: Elements, dataset: Dataset) -> dict[str, Any]:
    """Return what follows from the vendor rules for GE's phase direction and gradients."""
    is_alternating = "epi_pepolar" in str(top.private(*GE_ACQUISITION, 0x9C))
    gradient = [top.private_number(*GE_ACQUISITION, low) for low in (0xBB, 0xBC, 0xBD)]
    has_no_gradient = top.private_number(*GE_PARAMETERS, 0x39) and not any(gradient)
    if not is_alternating and not has_no_gradient:
        return {}
    tags = tags_of(dataset)
    facts = vendor_for(tags).frame_facts(tags)
    return {"rows_reversed": facts.rows_reversed} | ({"excuse": COMPUTED} if facts.computed else {})


def _planes(
    file: DicomFile, elements: Elements, index: int, offset_mm: float | None
) -> Iterator[tuple[PlaneFile, int, PlaneGrid, Vector | None]]:
    """Yield the slices in one picture, which lies `offset_mm` from the position that it states."""
    coding, plane = file.coding, elements
    if not elements.numbers("ImageOrientationPatient"):  # nuclear medicine keeps it by detector
        plane = Elements(*elements.items("DetectorInformationSequence")[:1])
    axes = _axes(plane.numbers("ImageOrientationPatient"), _spacing(elements) or (1.0,))
    position = plane.numbers("ImagePositionPatient")
    if axes is not None and (tiles := unpack_tiles(file, elements, *axes)) is not None:
        tiled, positions = tiles
        grid = _grid(tiled.rows, tiled.columns, coding.channels, axes)
        for tile, position in enumerate(positions):
            yield tiled, tile, grid, _ras(position) if len(position) == 3 else None
    elif axes is None or len(position) != 3 or offset_mm is None:
        yield file, index, _grid(coding.rows, coding.columns, coding.channels, None), None
    else:
        grid = _grid(coding.rows, coding.columns, coding.channels, axes)
        origin = _ras(position)
        yield (
            file,
            index,
            grid,
            as_vector(origin + grid.normal * offset_mm) if offset_mm else origin,
        )


def _offsets_mm(top: Elements, count: int) -> Sequence[float | None]:
    """Return each frame's distance from the position that it states, or None if unknown."""
    is_cine = top.numbers("FrameTime") or top.numbers("FrameTimeVector")
    if count == 1 or is_cine or top.items("PerFrameFunctionalGroupsSequence"):
        return [0.0] * count
    if len(offsets := top.numbers("GridFrameOffsetVector")) == count:
        return [offset - offsets[0] for offset in offsets]
    step_mm = top.number("SpacingBetweenSlices")
    if len(slices := top.numbers("SliceVector")) == count and step_mm:
        return [(number - 1) * step_mm for number in slices]
    return [None] * count


def _spacing(elements: Elements) -> tuple[float, ...]:
    spacing = elements.numbers("PixelSpacing")
    return spacing if spacing and min(spacing) > 0 else ()


@lru_cache(maxsize=16)
def _axes(
    orientation: tuple[float, ...], spacing: tuple[float, ...]
) -> tuple[Floats, Floats] | None:
    """Return the steps to the next column and to the next row, in LPS."""
    if len(orientation) != 6:
        return None
    cosines = np.reshape(orientation, (2, 3))
    if np.linalg.norm(np.cross(*cosines)) < 0.5:
        return None
    across, down = cosines / np.linalg.norm(cosines, axis=1, keepdims=True)
    return across * spacing[-1], down * spacing[0]


def _grid(rows: int, columns: int, channels: int, axes: tuple[Floats, Floats] | None) -> PlaneGrid:
    across, down = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0)) if axes is None else map(_ras, axes)
    return _shared(PlaneGrid(rows, columns, channels, across, down))


@lru_cache(maxsize=64)
def _shared(grid: PlaneGrid) -> PlaneGrid:
    return grid


def _ras(lps: Any) -> Vector:
    return -float(lps[0]), -float(lps[1]), float(lps[2])


def _facts(elements: Elements, file: DicomFile) -> dict[str, Any]:
    echo_ms = elements.number("EffectiveEchoTime") or elements.number("EchoTime")
    facts: dict[str, Any] = {
        "kind": _kind(elements, echo_ms),
        "echo_time_s": echo_ms / 1000 or None,
        "excuse": _excuse(elements),
        "has_spacing": bool(_spacing(elements)),
    }
    coding = file.coding
    if coding.channels > 1:
        return facts | {"rounding": float("YBR" in coding.photometric_interpretation)}
    slope = elements.number("RescaleSlope") or elements.number("DoseGridScaling") or 1.0
    private_slope = elements.private_number(*PHILIPS_MR, 0x0E, "f")
    is_divided = private_slope and elements.word("Modality") == "MR"
    return facts | {
        "slope": slope,
        "intercept": elements.number("RescaleIntercept"),
        "divisor": slope * (private_slope or 0) if is_divided else 1.0,
    }


def _kind(elements: Elements, echo_ms: float) -> Hashable:
    image_type = elements.words("FrameType") or elements.words("ImageType")
    component = elements.word("ComplexImageComponent")
    if component not in COMPONENTS:
        component = next((word for word in image_type[2:] if word in COMPONENTS), "M")
    return (
        echo_ms,
        elements.number("EchoNumbers"),
        component[0],
        elements.private_number(*GE_PARAMETERS, 0x2F, "h"),
        image_type[:1],
        "LOCALIZER" in image_type,
        str(elements.private(*PHILIPS_MR, 0x11)),
        elements.number("RepetitionTime"),
        elements.number("FlipAngle"),
        elements.number("ReferencedSegmentNumber"),
    )


def _excuse(elements: Elements) -> str:
    image_type = set(elements.words("ImageType"))
    if "LOCALIZER" in image_type:
        return "localizer"
    is_capture = elements.word("SOPClassUID").startswith(SecondaryCaptureImageStorage)
    is_unplaced = not elements.numbers("ImagePositionPatient")
    if any(word.startswith("SCREEN") for word in image_type) or (is_capture and is_unplaced):
        return "screenshot"
    return COMPUTED if _is_computed(elements) else ""


def _is_computed(elements: Elements) -> bool:
    if elements.word("DiffusionDirectionality") == "ISOTROPIC":
        return True
    if not elements.word("Manufacturer").startswith("PHILIPS"):
        return False
    b_value = elements.number("DiffusionBValue") or elements.private_number(*PHILIPS, 0x03, "f")
    if not b_value or elements.items("DiffusionGradientDirectionSequence"):
        return False
    private = (elements.private_number(*PHILIPS_MR, low, "f") for low in (0xB0, 0xB1, 0xB2))
    return not any(elements.numbers("DiffusionGradientOrientation") or private)


def _keys(elements: Elements) -> Keys:
    is_philips = elements.word("Manufacturer").startswith("PHILIPS")
    trigger_ms = elements.number("NominalCardiacTriggerDelayTime") or elements.number("TriggerTime")
    time_point = elements.number("TemporalPositionIndex")
    if "MFSPLIT" in elements.words("ImageType"):  # Siemens exports each volume as a series
        time_point = elements.number("SeriesNumber")
    weighting = elements.numbers("DiffusionBValue") + elements.numbers(
        "DiffusionGradientOrientation"
    )
    return Keys(
        instance=elements.number("InstanceNumber"),
        time_point=time_point or elements.number("TemporalPositionIdentifier"),
        acquisition=elements.number("AcquisitionNumber"),
        seconds=_seconds(elements),
        dimensions=elements.numbers("DimensionIndexValues"),
        delays=(trigger_ms, elements.number("InversionTime")),
        weighting=tuple(round(number, 2) for number in weighting),
        philips=_philips_keys(elements) if is_philips else PhilipsKeys(),
    )


def _philips_keys(elements: Elements) -> PhilipsKeys:
    def counter(group: int, creator: str, low_byte: int) -> float:
        as_text = elements.private_number(group, creator, low_byte)
        return as_text or elements.private_number(group, creator, low_byte, "i") or 0

    label = elements.private(*PHILIPS_MR_5, 0x29)
    return PhilipsKeys(
        acquired=elements.private_number(*PHILIPS_MR_6, 0x96) or 0,
        dynamic=elements.privately().number("TemporalPositionIdentifier"),
        phase=counter(*PHILIPS, 0x08),
        is_labelled=isinstance(label, str | bytes) and label[:1] in ("L", b"L"),
        b_number=counter(*PHILIPS_MR_5, 0x12),
        direction=counter(*PHILIPS_MR_5, 0x13),
    )


def _seconds(elements: Elements) -> float:
    if elements.word("Modality") == "PT" and elements.numbers("FrameReferenceTime"):
        return elements.number("FrameReferenceTime") / 1000
    stamp = elements.word("FrameAcquisitionDateTime") or elements.word("AcquisitionDateTime")
    day, clock = stamp[:8], stamp[8:]
    if not clock:
        day, clock = elements.word("AcquisitionDate"), elements.word("AcquisitionTime")
    parts = CLOCK.match(clock)
    if parts is None:
        return 0.0
    hours, minutes, seconds = (float(part or 0) for part in parts.groups())
    try:
        days = date.fromisoformat(day).toordinal()
    except ValueError:
        days = 0
    return days * SECONDS_PER_DAY + hours * 3600 + minutes * 60 + seconds


def _modality_table(elements: Elements, file: DicomFile) -> tuple[int, Array] | None:
    for item in elements.items("ModalityLUTSequence")[:1]:
        table = Elements(item)
        descriptor, data = table.numbers("LUTDescriptor"), table.value("LUTData")
        if len(descriptor) == 3 and data is not None:
            count, first = int(descriptor[0]) % 2**16 or 2**16, int(descriptor[1])
            if file.coding.pixel_representation and first >= 2**15:
                first -= 2**16
            if isinstance(data, bytes):
                order = "<" if item.original_encoding[1] else ">"
                data = np.frombuffer(data, f"{order}u{2 if len(data) >= 2 * count else 1}")
            return first, np.array(data, np.uint16, ndmin=1)[:count]
    return None
