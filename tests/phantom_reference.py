"""dcm2niix as the outside reference, and outputs read in a way that ignores storage order."""

import json
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest


@dataclass
class Written:
    """A NIfTI file with its companions. Vectors are in DICOM's patient space, LPS."""

    path: Path

    def companion(self, suffix):
        return self.path.with_name(self.path.name.partition(".nii")[0] + suffix)

    @property
    def sidecar(self):
        return json.loads(self.companion(".json").read_text("utf-8"))

    @property
    def axes(self):
        linear = np.diag([-1, -1, 1]) @ nib.load(self.path).affine[:3, :3]
        return linear / np.linalg.norm(linear, axis=0)

    @property
    def b_values(self):
        return np.loadtxt(self.companion(".bval"), ndmin=1)

    @property
    def gradients(self):
        """One row per volume."""
        vectors = np.loadtxt(self.companion(".bvec")).reshape(3, -1)
        if np.linalg.det(self.axes) > 0:
            vectors[0] *= -1
        return (self.axes @ vectors).T

    def direction(self, key):
        code = self.sidecar.get(key, "k" if key == "SliceEncodingDirection" else None)
        return self.axes[:, "ijk".index(code[0])] * (-1 if code.endswith("-") else 1)

    def slice_times_along(self, vector):
        times = self.sidecar["SliceTiming"]
        return times if self.direction("SliceEncodingDirection") @ vector > 0 else times[::-1]


def dcm2niix_outputs(folder):
    """Convert a folder with dcm2niix, into a new folder beside it, and return its images."""
    program = pytest.importorskip("dcm2niix").bin
    output = Path(tempfile.mkdtemp(prefix="dcm2niix-", dir=Path(folder).parent))
    command = [program, "-z", "n", "-b", "y", "-f", "%s", "-o", output, folder]
    subprocess.run(command, capture_output=True, check=False)
    return [Written(path) for path in sorted(output.glob("*.nii")) if "_ADC" not in path.name]
