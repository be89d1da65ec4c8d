"""The audit trail: what was done to an image, in order."""

import getpass
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from voxtrail.core.findings import Finding
from voxtrail.core.version import VERSION

VOXELS_DIGEST = "voxels-digest"
"""The fact that holds the digest of the stored voxels, as they were written."""


@dataclass(frozen=True)
class TrailEntry:
    """One operation. `action` is created, read, saved, or the type of an event."""

    action: str
    call: str
    date: str
    user: str
    version: str
    findings: tuple[Finding, ...] = ()
    facts: Mapping[str, str] = field(default_factory=dict)
    """UIDs, digests and options, by name. Never a path or a patient identifier."""
    original_xml: str = field(default="", repr=False, compare=False)
    """The element as it was read, so that another program's entry is passed on whole."""

    @classmethod
    def now(
        cls,
        action: str,
        call: str,
        findings: tuple[Finding, ...] = (),
        facts: Mapping[str, str] | None = None,
    ) -> "TrailEntry":
        date = time.strftime("%a %b %d %H:%M:%S %Y UTC", time.gmtime())  # oro.nifti's layout
        return cls(action, call, date, _user(), f"voxtrail {VERSION}", findings, facts or {})


Trail = tuple[TrailEntry, ...]


def _user() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError):  # containers often run as a number with no name
        return ""
