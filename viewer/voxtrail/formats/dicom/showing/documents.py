"""Reports that come with a study: structured ones as text, and embedded PDF files."""

from collections.abc import Iterator

from voxtrail.core.dates import parse_datetime, readable_date, readable_time
from voxtrail.core.errors import VoxtrailError
from voxtrail.core.identity import Patient
from voxtrail.core.limits import MAX_SEQUENCE_DEPTH
from voxtrail.formats.dicom.parsing.tags import Tags
from voxtrail.formats.dicom.parsing.walker import read_tags
from voxtrail.formats.sources import SourceFile

CONTENT_DATE = 0x0008_0023
CONTENT_TIME = 0x0008_0033
CODE_VALUE = 0x0008_0100
CODE_MEANING = 0x0008_0104
REFERENCED_UID = 0x0008_1155
REFERENCES = 0x0008_1199
MEASUREMENT_UNITS = 0x0040_08EA
VALUE_TYPE = 0x0040_A040
CONCEPT_NAME = 0x0040_A043
DATETIME = 0x0040_A120
DATE = 0x0040_A121
TIME = 0x0040_A122
PERSON_NAME = 0x0040_A123
UID = 0x0040_A124
TEMPORAL_RANGE_TYPE = 0x0040_A130
TEXT_VALUE = 0x0040_A160
CONCEPT_CODE = 0x0040_A168
MEASURED_VALUE = 0x0040_A300
VALUE_QUALIFIER = 0x0040_A301
NUMERIC_VALUE = 0x0040_A30A
COMPLETION_FLAG = 0x0040_A491
VERIFICATION_FLAG = 0x0040_A493
PRELIMINARY_FLAG = 0x0040_A496
CONTENT = 0x0040_A730
REFERENCED_ITEM = 0x0040_DB73
DOCUMENT = 0x0042_0011
DOCUMENT_LENGTH = 0x0042_0015
GRAPHIC_TYPE = 0x0070_0023

INDENT = "    "
PDF_MAGIC = b"%PDF-"
PDF_MAGIC_WITHIN_BYTES = 1024


def report_text(source: SourceFile) -> str:
    """Return a structured report as its title, its status and an indented outline."""
    root = read_tags(source)
    if VALUE_TYPE not in root and CONTENT not in root:
        raise VoxtrailError(f"{source}: it holds no structured report.")
    flags = (root.text(tag) for tag in (PRELIMINARY_FLAG, COMPLETION_FLAG, VERIFICATION_FLAG))
    heading = (
        _meaning(root.first_item(CONCEPT_NAME)) or "Report",
        _moment(root.text(CONTENT_DATE), root.text(CONTENT_TIME)),
        ", ".join(filter(None, flags)).capitalize(),
    )
    try:
        body = list(_outline(root, 0))
    except VoxtrailError as error:
        raise VoxtrailError(f"{source}: {error}.") from error
    return "\n".join((*filter(None, heading), "", *body)).rstrip() + "\n"


def pdf_bytes(source: SourceFile) -> bytes:
    """Return the PDF file that was embedded, without the byte that pads it to an even length."""
    tags = read_tags(source)
    document = tags.raw(DOCUMENT)
    if PDF_MAGIC not in document[:PDF_MAGIC_WITHIN_BYTES]:
        raise VoxtrailError(f"{source}: it holds no PDF document.")
    if tags.binary(DOCUMENT_LENGTH, "I") == len(document):
        return document
    return document.removesuffix(b"\0")


def _outline(parent: Tags, depth: int) -> Iterator[str]:
    if depth > MAX_SEQUENCE_DEPTH:
        raise VoxtrailError(f"the report is nested more than {MAX_SEQUENCE_DEPTH} deep")
    for item in parent.items(CONTENT):
        lines = _lines(item)
        yield from ((INDENT * depth + line).rstrip() for line in lines)
        yield from _outline(item, depth + 1)


def _lines(item: Tags) -> list[str]:
    name = _meaning(item.first_item(CONCEPT_NAME))
    value = _value(item).strip().splitlines()
    if not name:
        return value
    if len(value) > 1:
        return [f"{name}:", *(INDENT + line for line in value)]
    return [": ".join((name, *value))]


def _value(item: Tags) -> str:
    match item.text(VALUE_TYPE):
        case "CONTAINER":
            return ""
        case "TEXT":
            return item.text(TEXT_VALUE)
        case "CODE":
            return _meaning(item.first_item(CONCEPT_CODE))
        case "NUM":
            return _measurement(item)
        case "PNAME":
            return Patient(name=item.text(PERSON_NAME)).readable_name
        case "DATE" | "TIME":
            return _moment(item.text(DATE), item.text(TIME))
        case "DATETIME":
            return str(parse_datetime(item.text(DATETIME)) or item.text(DATETIME))
        case "UIDREF":
            return item.text(UID)
        case other:
            return _pointer(item, other)


def _pointer(item: Tags, value_type: str) -> str:
    """Name what text cannot show, so that no part of a report goes missing in silence."""
    if position := item.binaries(REFERENCED_ITEM, "I"):
        return f"[see item {'.'.join(map(str, position))}]"
    if uid := item.first_item(REFERENCES).text(REFERENCED_UID):
        return f"[{'object' if value_type == 'COMPOSITE' else value_type.lower()} {uid}]"
    if shape := item.text(GRAPHIC_TYPE):
        return f"[{shape.lower()} on an image]"
    if span := item.text(TEMPORAL_RANGE_TYPE):
        return f"[{span.lower()} in time]"
    return f"[{value_type.lower() or 'item'}, not shown]"


def _measurement(item: Tags) -> str:
    measured = item.first_item(MEASURED_VALUE)
    units = measured.first_item(MEASUREMENT_UNITS)
    code = units.text(CODE_VALUE)
    # A UCUM code is the usual symbol, but for 1 (no unit) and the bracketed ones.
    unit = "" if code == "1" else _meaning(units) if set(code) & set("[{") else code
    number = measured.text(NUMERIC_VALUE)
    qualifier = _meaning(item.first_item(VALUE_QUALIFIER))
    words = (number or "no value", number and unit, qualifier and f"({qualifier})")
    return " ".join(filter(None, words))


def _meaning(code: Tags) -> str:
    return code.text(CODE_MEANING) or code.text(CODE_VALUE)


def _moment(date: str, time: str) -> str:
    return " ".join(filter(None, (readable_date(date), readable_time(time))))
