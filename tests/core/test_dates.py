from datetime import date, datetime, time, timedelta, timezone

import pytest

from voxtrail.core import dates


@pytest.mark.parametrize("text", ["19950630", "1995.06.30", "1995-06-30 "])
def test_dates_in_every_spelling(text):
    assert dates.parse_date(text) == date(1995, 6, 30)
    assert dates.readable_date(text) == "1995-06-30"


@pytest.mark.parametrize(
    ("text", "expected", "readable"),
    [
        ("113751.966000", time(11, 37, 51, 966000), "11:37:51.966"),
        ("11:37:50", time(11, 37, 50), "11:37:50"),
        ("1130", time(11, 30), "11:30:00"),
        ("235960", time(23, 59, 59), "23:59:59"),
    ],
)
def test_times_in_every_spelling(text, expected, readable):
    assert (dates.parse_time(text), dates.readable_time(text)) == (expected, readable)


@pytest.mark.parametrize("text", ["", "00000000", "99999999", "soon", "256100"])
def test_what_is_no_date_or_time_is_shown_as_it_is(text):
    assert (dates.parse_date(text), dates.parse_time(text), dates.parse_datetime(text)) == (
        None,
    ) * 3
    assert dates.readable_date(text) == dates.readable_time(text) == text


def test_a_moment_keeps_its_offset():
    zone = timezone(-timedelta(hours=3, minutes=30))
    assert dates.parse_datetime("20150206113751.5-0330") == datetime(
        2015, 2, 6, 11, 37, 51, 500000, zone
    )
