import sys
from ctypes.util import find_library

import pytest

from voxtrail.ui.platform_check import advice_for, display_refuses, has_screen


@pytest.mark.parametrize(
    ("library", "package"),
    [
        ("libxcb-cursor.so.0", "libxcb-cursor0"),
        ("libxcb-icccm.so.4", "libxcb-icccm4"),
        ("libxkbcommon-x11.so.0", "libxkbcommon-x11-0"),
        ("libEGL.so.1", "libegl1"),
        ("libdbus-1.so.3", "libdbus-1-3"),
        ("libX11-xcb.so.1", "libx11-xcb1"),
        ("libglib-2.0.so.0", "libglib2.0-0"),
    ],
)
def test_the_advice_names_the_package_of_the_missing_library_first(library, package):
    advice = advice_for(f"{library}: cannot open shared object file: No such file or directory")
    assert f"apt install {package} " in advice


def test_another_failure_to_load_is_passed_on_as_it_is():
    assert "GLIBC_2.34" in advice_for("/lib/libc.so.6: version `GLIBC_2.34' not found")


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, False),
        ({"QT_QPA_PLATFORM": "xcb"}, False),
        ({"DISPLAY": ":1"}, True),
        ({"WAYLAND_DISPLAY": "wayland-0"}, True),
        ({"QT_QPA_PLATFORM": "offscreen"}, True),
    ],
)
def test_linux_has_a_screen_when_one_is_named(monkeypatch, environment, expected):
    monkeypatch.setattr(sys, "platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert has_screen() is expected


@pytest.mark.skipif(not find_library("xcb"), reason="needs X11's client library")
def test_a_display_name_that_names_no_display_is_noticed_before_qt_aborts(monkeypatch):
    monkeypatch.setenv("DISPLAY", "nonsense")
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    assert not display_refuses()
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    assert display_refuses() is sys.platform.startswith("linux")
