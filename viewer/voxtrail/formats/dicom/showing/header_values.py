"""A DICOM element's name, and its bytes as a typed value with the text to show for it."""

import re
import struct
from collections.abc import Callable, Sequence
from functools import cache
from math import isfinite
from typing import Any

import numpy as np
from pydicom.config import IGNORE
from pydicom.datadict import get_entry, get_private_entry, tag_for_keyword
from pydicom.uid import UID

from voxtrail.core import dates
from voxtrail.core.findings import counted
from voxtrail.formats.dicom.parsing.tags import Tags

BINARY_CODES = {
    "US": "H",
    "SS": "h",
    "UL": "I",
    "SL": "i",
    "UV": "Q",
    "SV": "q",
    "FL": "f",
    "FD": "d",
}
WHOLE_TEXTS = ("LT", "ST", "UT", "UR")
"""A backslash in these is a character, and not the mark between values."""
TEXTS = ("AE", "AS", "CS", "DA", "DS", "DT", "IS", "LO", "PN", "SH", "TM", "UC", "UI", *WHOLE_TEXTS)
MOST_SHOWN_NUMBERS = 256

Typed = tuple[Any, str]


def is_private_creator(tag: int) -> bool:
    return tag & 0x1FF00 == 0x10000 and tag & 0xFF >= 0x10


@cache
def name_and_vr(tag: int, creator: str) -> tuple[str, str]:
    """Return the dictionary's keyword and VR. Any other name than a keyword is unlike them all."""
    numbers = f"{tag >> 16:04X}_{tag & 0xFFFF:04X}"
    is_private = tag >> 16 & 1
    if is_private_creator(tag):
        return f"PrivateCreator_{numbers}", "LO"
    try:
        if not is_private:
            vr, _, _, _, keyword = get_entry(tag)
            return keyword or f"Retired_{numbers}", vr
        vr, _, description, _ = get_private_entry(tag, creator)
    except (KeyError, ValueError):
        if not tag & 0xFFFF:
            return f"GroupLength_{numbers[:4]}", "UL"
        return f"{'Private' if is_private else 'Unknown'}_{numbers}", "UN"
    name = "".join(word[0].upper() + word[1:] for word in re.findall(r"[^\W_]+", description))
    if name in ("", "Unknown", "Internal"):
        return f"Private_{numbers}", vr
    return (f"Private{name}" if tag_for_keyword(name) else name), vr


def typed(raw: bytes, vr: str, byte_order: str, character_set: bytes) -> Typed:
    if not raw:
        return None, ""
    if vr in TEXTS or (vr == "UN" and _is_plain_text(raw)):
        text = Tags({0: raw}, lambda value: [], character_set).text(0)
        return typed_texts([text] if vr in WHOLE_TEXTS else text.split("\\"), vr)
    code = "H" if vr == "AT" else BINARY_CODES.get(vr)
    if code is None or len(raw) % (4 if vr == "AT" else struct.calcsize(f"<{code}")):
        return raw, counted(len(raw), "byte")
    array = np.frombuffer(raw, byte_order + code)
    # The shortest decimal that gives the same float32: 0.1, and not 0.10000000149.
    numbers = (array.astype(str).astype(float) if vr == "FL" else array).tolist()
    if vr == "AT":
        tags = [f"({g:04X},{e:04X})" for g, e in zip(numbers[::2], numbers[1::2], strict=True)]
        return _joined(tags, tags)
    texts = [_number_text(number) for number in numbers[:MOST_SHOWN_NUMBERS]]
    if len(numbers) > len(texts):
        texts.append(f"… {len(numbers):,} values")
    return _joined(numbers, texts)


def typed_texts(parts: Sequence[str], vr: str) -> Typed:
    """Type each part. One that is not what its VR promises stays text."""
    values, texts = [], []
    for part in (part.strip("\0 ") for part in parts):
        value, text = _PARSERS[vr](part) if vr in _PARSERS else (part, part)
        values.append(part or None if value is None or not part else value)
        texts.append(part if value is None else text)
    return _joined(values, texts)


def uid_name(uid: Any) -> str:
    """Return what a well-known UID stands for, or ''."""
    name = UID(str(uid), validation_mode=IGNORE).name
    return name if name != str(uid).strip() else ""


def _joined(values: list[Any], texts: list[str]) -> Typed:
    return values[0] if len(values) == 1 else values or None, "\\".join(texts)


def _is_plain_text(raw: bytes) -> bool:
    """Judge bytes of unknown type. Two or four of them could as well be a number."""
    text = raw.removesuffix(b"\0")
    return len(raw) > 4 and text.isascii() and text.decode().isprintable()


def _number_text(number: float) -> str:
    return repr(number + 0).removesuffix(".0")


def _decimal(text: str) -> Typed:
    try:
        number = float(text.replace(",", "."))  # some writers use their locale's decimal comma
    except ValueError:
        return None, text
    return (number, _number_text(number)) if isfinite(number) else (None, text)


def _integer(text: str) -> Typed:
    number, shown = _decimal(text)
    return int(number) if number is not None and number.is_integer() else number, shown


def _datetime(text: str) -> Typed:
    moment = dates.parse_datetime(text)
    return moment, moment.isoformat(" ") if moment else text


_PARSERS: dict[str, Callable[[str], Typed]] = {
    "DS": _decimal,
    "IS": _integer,
    "DA": lambda text: (dates.parse_date(text), dates.readable_date(text)),
    "TM": lambda text: (dates.parse_time(text), dates.readable_time(text)),
    "DT": _datetime,
}
