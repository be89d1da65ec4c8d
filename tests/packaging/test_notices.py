from importlib.metadata import version
from pathlib import Path

import isal
import pydicom
import pytest

from bundle.notices import notices


def test_the_notices_hold_the_licences_of_what_is_bundled_and_no_others(tmp_path, monkeypatch):
    for name in ("LGPL-3", "GPL-3"):
        (tmp_path / name).write_text(f"the words of {name}")
    monkeypatch.setenv("VOXTRAIL_LICENCE_TEXTS", str(tmp_path))
    text = notices([Path(pydicom.__file__), Path(isal.__file__)], [tmp_path / "libstray.so"])
    assert f"\npydicom {version('pydicom')}\n" in text
    assert "Intel Corporation" in text  # the C library inside isal
    assert "PYTHON SOFTWARE FOUNDATION LICENSE" in text
    assert "libstray.so" in text
    assert "the words of LGPL-3" in text
    assert "nibabel" not in text


def test_no_bundle_is_made_without_the_text_of_the_lgpl(tmp_path, monkeypatch):
    monkeypatch.setenv("VOXTRAIL_LICENCE_TEXTS", str(tmp_path))
    with pytest.raises(SystemExit, match="LGPL-3 and GPL-3"):
        notices([], [])
