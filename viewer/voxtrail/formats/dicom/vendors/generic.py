"""The rules that public tags alone give. Each vendor's class refines them."""

from functools import lru_cache

from voxtrail.formats.dicom.tags import Tags
from voxtrail.formats.dicom.vendors import diffusion, timing
from voxtrail.formats.dicom.vendors.attributes import (
    IMAGE_TYPE,
    MANUFACTURER,
    MODALITY,
    add_mr_values,
    add_series_values,
)
from voxtrail.formats.dicom.vendors.base import Component, FrameFacts, Protocol, Run, Tiling
from voxtrail.formats.dicom.vendors.pet import add_pet_values

COMPLEX_IMAGE_COMPONENT = 0x0008_9208
COMPONENT_WORDS: dict[bytes, Component] = {
    b"M": "magnitude",
    b"MAGNITUDE": "magnitude",
    b"P": "phase",
    b"PHASE": "phase",
    b"PHASE MAP": "phase",
    b"R": "real",
    b"REAL": "real",
    b"I": "imaginary",
    b"IMAGINARY": "imaginary",
}


class Vendor:
    name = ""
    """The maker's name as pipelines expect it in a sidecar."""

    def original_series(self, tags: Tags) -> tuple[str, int] | None:
        """Return a UID and number to use for the file's own, if export split its series up."""
        return None

    def tiling(self, tags: Tags) -> Tiling | None:
        """Return how slices are packed into the picture, or None if it is one slice."""
        return None

    def frame_facts(self, tags: Tags) -> FrameFacts:
        b_value, gradient = diffusion.public_weighting(tags)
        return FrameFacts(public_component(tags), b_value=b_value, gradient=gradient)

    def protocol(self, run: Run) -> Protocol:
        tags = run.tags(0, 0)
        protocol = Protocol()
        add_series_values(protocol, tags, self.name or tags.text(MANUFACTURER))
        if tags.text(MODALITY) == "PT":
            add_pet_values(protocol, run)
        elif tags.text(MODALITY) == "MR":
            self._add_mr(protocol, run, tags)
        return protocol

    def add_private_values(self, protocol: Protocol, run: Run, tags: Tags) -> None:
        """Add or correct the values of an MR run, given its first frame's tags."""

    def volume_interval(self, run: Run) -> float:
        """Return the seconds from one volume to the next by the scanner's clock, or 0."""
        return timing.clock_span(run) / (run.volumes - 1)

    def slice_times(self, protocol: Protocol, run: Run) -> timing.Times | None:
        """Return when each slice of a 2D acquisition was excited."""
        return None

    def _add_mr(self, protocol: Protocol, run: Run, tags: Tags) -> None:
        add_mr_values(protocol, run, tags, self.frame_facts(tags).component)
        self.add_private_values(protocol, run, tags)
        if run.volumes > 1:
            timing.correct_repetition_time(protocol, self.volume_interval(run))
            protocol.findings += diffusion.lost_gradients(run, self.frame_facts)
        if run.slices > 1 and protocol.values.get("MRAcquisitionType") != "3D":
            timing.add_slice_times(protocol, self.slice_times(protocol, run))
        if spacing := protocol.number("EffectiveEchoSpacing"):
            protocol.add(TotalReadoutTime=spacing * max(protocol.number("ReconMatrixPE") - 1, 0))


def public_component(tags: Tags) -> Component:
    return _component(tags.raw(COMPLEX_IMAGE_COMPONENT), tags.raw(IMAGE_TYPE))


@lru_cache(maxsize=256)
def _component(complex_component: bytes, image_type: bytes) -> Component:
    words = (word.strip(b"\0 ") for word in (complex_component, *image_type.split(b"\\")[2:]))
    return next((COMPONENT_WORDS[word] for word in words if word in COMPONENT_WORDS), "magnitude")
