"""Finding a patient's identifiers in text that is about to be written."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain

from voxtrail.core.identity import SeriesLabel

REMOVED = "removed"
MIN_LETTERS = 3
MIN_DIGITS = 4
MIN_IDEOGRAPHS = 2
# What anonymisers and scanners' service menus put in place of a name or an ID.
PLACEHOLDERS = frozenset(
    {
        *("anon", "anonym", "anonymous", "anonymized", "anonymised", "deidentified", "redacted"),
        *("removed", "withheld", "unknown", "none", "null", "noname", "name", "patient", "subject"),
        *("test", "sample", "data", "phantom", "head", "brain", "chest", "spine", "knee"),
    }
)
PARTICLES = frozenset({"the", "van", "von", "der", "den", "del", "mrs"})
PLACEHOLDER_DATES = frozenset({"00010101", "18000101", "18581117", "19000101", "19700101"})
_WORD = re.compile(r"[^\W_]+")
# An underscore parts words here, as it does in file names. Some scripts have no spaces at all.
_UNSPACED = r"\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
_LETTER = rf"[^\W_{_UNSPACED}]"
# A name also ends where a digit or a capital begins, as in "t1Doe" and "DoeT1".
_SEAM = r"(?-i:(?<=[a-z])(?=[A-Z])|(?<=\d)(?=\D)|(?<=\D)(?=\d))"


class Identifiers:
    """Names, IDs, birth dates and accession numbers, matched as whole words in any letter case."""

    def __init__(self, spellings: dict[str, set[str]]) -> None:
        self._spellings = spellings

    @classmethod
    def of(cls, labels: Iterable[SeriesLabel]) -> "Identifiers":
        spellings: dict[str, set[str]] = {}
        patients = [(label.patient, label.study.accession_number) for label in labels]
        for kind, spell, values in (
            ("name", _name_spellings, ((one.name, *one.other_names) for one, _ in patients)),
            ("ID", _code_spellings, ((one.id, *one.other_ids) for one, _ in patients)),
            ("birth date", _date_spellings, ((one.birth_date,) for one, _ in patients)),
            ("accession number", _code_spellings, ((accession,) for _, accession in patients)),
        ):
            spellings[kind] = {found for value in set(chain(*values)) for found in spell(value)}
        return cls(spellings)

    def found_in(self, text: str) -> list[str]:
        """Return the kinds of identifier that the text holds."""
        text = unicodedata.normalize("NFC", text)
        return [kind for kind, pattern in self._patterns.items() if pattern.search(text)]

    def scrub(self, text: str) -> str:
        text = unicodedata.normalize("NFC", text)
        for pattern in reversed(self._patterns.values()):  # an ID may hold the name, and more
            text = pattern.sub(REMOVED, text)
        return text

    @cached_property
    def _patterns(self) -> dict[str, re.Pattern[str]]:
        return {
            kind: _whole_words(found, f"|{_SEAM}" if kind == "name" else "")
            for kind, found in self._spellings.items()
            if found
        }


def _whole_words(spellings: set[str], or_seam: str) -> re.Pattern[str]:
    words = "|".join(sorted(spellings, key=len, reverse=True))
    pattern = f"(?:(?<!{_LETTER}){or_seam})(?:{words})(?:(?!{_LETTER}){or_seam})"
    return re.compile(pattern, re.IGNORECASE)


def _words(text: str) -> list[str]:
    return _WORD.findall(unicodedata.normalize("NFC", text))


def _is_telling(word: str) -> bool:
    if word.lower() in PLACEHOLDERS | PARTICLES or set(word.lower()) <= {"0", "x"}:
        return False
    if re.match(f"[{_UNSPACED}]", word):
        return len(word) >= MIN_IDEOGRAPHS
    return len(word) >= (MIN_DIGITS if word.isdigit() else MIN_LETTERS)


def _joined(words: Iterable[str]) -> str:
    """Match the words with anything or nothing between them, as file names respell them."""
    return r"[\W_]{0,3}".join(words)


def _name_spellings(name: str) -> Iterator[str]:
    unaccented = "".join(
        c for c in unicodedata.normalize("NFD", name) if not unicodedata.combining(c)
    )
    for script in {*name.split("="), *unaccented.split("=")}:
        words = _words(script)[:8]
        if "/" not in script or "^" in script:  # else it is a label for a protocol or a test
            yield from filter(_is_telling, words)
        has_own_word = any(word.lower() not in PLACEHOLDERS for word in words)
        if len(words) > 1 and has_own_word and _is_telling("".join(words)):
            yield from (_joined(words), _joined(words[::-1]), _joined(words[1::-1]))


def _code_spellings(code: str) -> Iterator[str]:
    words = _words(code)[:16]
    if any(word.lower() not in PLACEHOLDERS for word in words) and _is_telling("".join(words)):
        yield _joined(words)


def _date_spellings(date: str) -> Iterator[str]:
    digits = re.sub(r"\D", "", date)
    if len(digits) == 8 and digits not in PLACEHOLDER_DATES and _is_telling(digits):
        year, month, day = digits[:4], digits[4:6], digits[6:]
        yield from map(_joined, ((year, month, day), (day, month, year), (month, day, year)))
