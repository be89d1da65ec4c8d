"""What each stack of a series is: its suffix in a name, and whether it is only auxiliary."""

import re
from collections import Counter
from collections.abc import Sequence

from voxtrail.core.identity import SeriesLabel
from voxtrail.formats.dicom.frames import Picture
from voxtrail.formats.dicom.stacking.stack import Stack

COMPONENT_SUFFIXES = {"magnitude": "", "phase": "_ph", "real": "_real", "imaginary": "_imaginary"}
LOCALIZER_NAMES = re.compile(
    r"(?<![a-z])(locali[sz]er|scout|(smart)?survey|surview|topogram|3.?pl(ane)?.?loc)(?![a-z])",
    re.IGNORECASE,
)
DOSE_PAGE_NAMES = re.compile(r"dose|patient.?protocol|exam.?summary", re.IGNORECASE)
SCREEN_TYPES = frozenset({"SCREEN SAVE", "SCREENSAVE", "SCREEN_SAVE", "SCREENSHOT"})


def auxiliary_kind(picture: Picture, label: SeriesLabel, *, is_volume: bool) -> str:
    """Return 'localizer', 'dose page' or 'screenshot', or nothing for an image proper."""
    kind = picture.kind
    is_placed = is_volume and picture.position is not None
    if not SCREEN_TYPES.isdisjoint(kind.image_type) or (kind.is_capture and not is_placed):
        return "dose page" if DOSE_PAGE_NAMES.search(label.description) else "screenshot"
    is_named = label.modality in ("CT", "MR") and LOCALIZER_NAMES.search(label.description)
    return "localizer" if "LOCALIZER" in kind.image_type or is_named else ""


def suffixes(stacks: Sequence[Stack]) -> list[str]:
    """Return a different suffix for each stack, from its content and never from scan order."""
    echoes = sorted({stack.kind.echo_time for stack in stacks} - {None}, key=lambda time: time or 0)
    firsts = {stack.group: stack for stack in reversed(stacks)}
    names = {group: _contrast_suffix(stack, echoes) for group, stack in firsts.items()}
    if len({stack.first.picture.facts.split for stack in stacks}) > 1:
        for group, stack in firsts.items():
            values = (
                re.sub(r"[^0-9A-Za-z]", "", value) for _, value in stack.first.picture.facts.split
            )
            names[group] = "".join(f"_{value[:24]}" for value in values if value) + names[group]
    shared = Counter(names.values())
    ordinals: Counter[str] = Counter()
    for group in sorted(names):
        name = names[group]
        if shared[name] > 1:
            ordinals[name] += 1
            names[group] += f"_i{ordinals[name]:05}"
    sizes = Counter(stack.group for stack in stacks)
    parts: Counter[int] = Counter()
    result = []
    for stack in stacks:
        parts[stack.group] += 1
        part = f"_part{parts[stack.group]}" if sizes[stack.group] > 1 else ""
        result.append(names[stack.group] + part)
    return result


def _contrast_suffix(stack: Stack, echoes: list[float | None]) -> str:
    kind = stack.kind
    echo = kind.echo_number or 0
    if len(echoes) > 1 and kind.echo_time is not None and echo <= 1:
        echo = echoes.index(kind.echo_time) + 1
    suffix = f"_e{echo}" if echo > 1 or (echo and len(echoes) > 1) else ""
    suffix += f"_segment{kind.segment}" if kind.segment > 1 else ""
    return suffix + COMPONENT_SUFFIXES[stack.first.picture.facts.component]
