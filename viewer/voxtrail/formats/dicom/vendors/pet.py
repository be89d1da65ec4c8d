"""The sidecar values of a PET series: tracer, dose, and the times of its frames."""

from voxtrail.formats.dicom.parsing.tags import Tags
from voxtrail.formats.dicom.vendors.attributes import seconds
from voxtrail.formats.dicom.vendors.base import Protocol, Run
from voxtrail.formats.dicom.vendors.timing import (
    DATE_LENGTH,
    clock_seconds,
    clock_text,
    elapsed,
    frame_acquired_at,
)

SERIES_TIME = 0x0008_0031
CODE_MEANING = 0x0008_0104
RADIOPHARMACEUTICAL = 0x0018_0031
INJECTION_TIME = 0x0018_1072
TOTAL_DOSE = 0x0018_1074
HALF_LIFE = 0x0018_1075
POSITRON_FRACTION = 0x0018_1076
INJECTION_DATE_TIME = 0x0018_1078
ACTUAL_FRAME_DURATION = 0x0018_1242
FRAME_ACQUISITION_DURATION = 0x0018_9220
RADIOPHARMACEUTICAL_INFORMATION = 0x0054_0016
RADIONUCLIDE_CODE = 0x0054_0300
RADIOPHARMACEUTICAL_CODE = 0x0054_0304
UNITS = 0x0054_1001
DECAY_CORRECTION = 0x0054_1102
FRAME_REFERENCE_TIME = 0x0054_1300
DECAY_FACTOR = 0x0054_1321
DOSE_CALIBRATION_FACTOR = 0x0054_1322
TEXTS = {
    "DecayCorrection": DECAY_CORRECTION,
    "AttenuationCorrectionMethod": 0x0054_1101,
    "ReconstructionMethod": 0x0054_1103,
    "ScatterCorrectionMethod": 0x0054_1105,
}
UNIT_NAMES = {"BQML": "Bq/mL"}
BQ_PER_MBQ = 1e6


def add_pet_values(protocol: Protocol, run: Run) -> None:
    first_slice = run.ranks.index(min(run.ranks))
    frames = [run.tags(t, first_slice) for t in range(run.volumes)]
    tags = frames[0]
    protocol.add(**{key: tags.text(tag) for key, tag in TEXTS.items()})
    protocol.add(
        Units=UNIT_NAMES.get(tags.text(UNITS), tags.text(UNITS)),
        DoseCalibrationFactor=tags.number(DOSE_CALIBRATION_FACTOR),
        FrameDuration=_whole([_duration(frame) for frame in frames]),
        FrameReferenceTime=_whole([_reference_time(frame) for frame in frames]),
        DecayCorrectionFactor=_whole([frame.number(DECAY_FACTOR) for frame in frames]),
    )
    if correction := tags.text(DECAY_CORRECTION):
        protocol.values["ImageDecayCorrected"] = correction != "NONE"
    tracer = tags.first_item(RADIOPHARMACEUTICAL_INFORMATION)
    _add_tracer(protocol, tracer)
    _add_times(protocol, frames, tracer)


def _add_tracer(protocol: Protocol, tracer: Tags) -> None:
    name = tracer.text(RADIOPHARMACEUTICAL) or _meaning(tracer, RADIOPHARMACEUTICAL_CODE)
    protocol.add(
        TracerName=name.partition(" -- ")[0],  # GE writes "FDG -- fluorodeoxyglucose"
        TracerRadionuclide=_meaning(tracer, RADIONUCLIDE_CODE),
        RadionuclideHalfLife=tracer.number(HALF_LIFE),
        RadionuclidePositronFraction=tracer.number(POSITRON_FRACTION),
    )
    if dose := tracer.number(TOTAL_DOSE):
        protocol.add(InjectedRadioactivity=dose / BQ_PER_MBQ, InjectedRadioactivityUnits="MBq")


def _add_times(protocol: Protocol, frames: list[Tags], tracer: Tags) -> None:
    """Count from the series' start, to which DICOM refers decay correction."""
    starts = _whole([frame_acquired_at(frame) for frame in frames])
    if not starts:
        return
    zero = clock_seconds(frames[0].text(SERIES_TIME))
    if zero is None or elapsed(zero, starts[0]) < 0:  # a later reconstruction can reset it
        zero = starts[0]
    elif frames[0].text(DECAY_CORRECTION) == "START":
        protocol.values["ImageDecayCorrectionTime"] = 0
    protocol.add(
        TimeZero=clock_text(zero).removesuffix(".000000"),
        FrameTimesStart=[elapsed(zero, start) for start in starts],
    )
    protocol.values["ScanStart"] = 0
    injected = tracer.text(INJECTION_TIME) or tracer.text(INJECTION_DATE_TIME)[DATE_LENGTH:]
    if (injection := clock_seconds(injected)) is not None:
        protocol.values["InjectionStart"] = elapsed(zero, injection)


def _duration(frame: Tags) -> float | None:
    duration = frame.number(ACTUAL_FRAME_DURATION) or frame.binary(FRAME_ACQUISITION_DURATION, "d")
    return seconds(duration) or None


def _reference_time(frame: Tags) -> float | None:
    milliseconds = frame.number(FRAME_REFERENCE_TIME)
    return None if milliseconds is None else milliseconds / 1000


def _meaning(tags: Tags, sequence: int) -> str:
    return tags.first_item(sequence).text(CODE_MEANING).replace("^", "")


def _whole(values: list[float | None]) -> list[float]:
    """Return a value for every frame, or none at all."""
    known = [value for value in values if value is not None]
    return known if len(known) == len(values) else []
