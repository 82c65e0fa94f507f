"""Times as people and loggers write them."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geoloc_core import InputError, locate
from geoloc_core.io.measurement_table import read_detections
from geoloc_core.io.read_options import ReadOptions
from scenes import FLAGS, arrivals, bearings, xy

MOMENTS = st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1))
SIGHTS = bearings(np.array([300, 400]), [[0, 0], [900, 0], [0, 900]])


def nanoseconds(cells, **flags):
    table = {"x": 0, "y": 0} | cells
    seconds, rest = read_detections(table, ReadOptions(**flags)).values["toa"].rounded()
    return [int(s) * 10**9 + int(r) for s, r in zip(seconds, rest, strict=True)]


def expected(moments):
    epoch = datetime.fromtimestamp(0, UTC).replace(tzinfo=None)
    return [(moment - epoch) // timedelta(microseconds=1) * 1000 for moment in moments]


@pytest.mark.parametrize(
    ("date", "clock", "order"),
    [
        ("%m/%d/%Y", "%I:%M:%S.%f %p", "mdy"),
        ("%d.%m.%Y", "%H:%M:%S,%f", "dmy"),
        ("%d/%m/%y", "%H:%M:%S.%f", "dmy"),
        ("%d-%b-%Y", "%I:%M:%S.%f%p", None),
        ("%B %d, %Y", "%H:%M:%S.%f", None),
        ("%Y-%m-%d", "%I:%M:%S.%f %p", None),
    ],
)
@settings(max_examples=15)
@given(moments=st.lists(MOMENTS, min_size=1, max_size=3), unpadded=st.booleans())
def test_dates_and_clocks_in_one_column_or_two(date, clock, order, moments, unpadded):
    days, times = (
        [m.strftime(f)[int(unpadded and m.strftime(f)[0] == "0") :] for m in moments]
        for f in (date, clock)
    )
    joined = [f"{day} {time}" for day, time in zip(days, times, strict=True)]
    assert nanoseconds({"toa": joined}, date_order=order) == expected(moments)
    apart = nanoseconds({"d": days, "t": times}, columns={"toa": "d+t"}, date_order=order)
    assert apart == expected(moments)


@pytest.mark.parametrize(
    ("dates", "days"),
    [
        (["01/02/2024", "13/02/2024"], [(2, 1), (2, 13)]),
        (["01/02/2024", "01/13/2024"], [(1, 2), (1, 13)]),
        (["3/3/2024"], [(3, 3)]),
        (["01/02/2024", "02/02/2024"], None),
        (["13/02/2024", "02/13/2024"], None),
        (["21/07/24"], None),
    ],
)
def test_the_order_of_day_and_month_is_shown_or_asked_for(dates, days):
    table = {"toa": [f"{date} 00:00" for date in dates]}
    if days is None:
        with pytest.raises(InputError, match="--date-order"):
            nanoseconds(table)
    else:
        assert nanoseconds(table) == expected([datetime(2024, *day) for day in days])


@pytest.mark.parametrize(
    ("columns", "flags"),
    [
        ({"a": [1_700_000_000], "b": ["0.123456789"]}, {"columns": {"toa": "a+b"}}),
        ({"a": [1_700_000_000], "nsec": [123_456_789]}, {"columns": {"toa": "a+nsec"}}),
        (
            {"a": ["2023-11-14 22:13:20"], "b": [123_456_789]},
            {"columns": {"toa": "a+b"}, "unit": {"b": "ns"}},
        ),
        ({"a": [20231114], "b": ["23:13:20.123456789+01:00"]}, {"columns": {"toa": "a+b"}}),
        ({"toa (ms)": ["1700000000123.456789"]}, {}),
        ({"toa": ["14 Nov 2023 10:13:20.123456789 PM"]}, {}),
    ],
)
def test_no_digit_is_lost(columns, flags):
    assert nanoseconds(columns, **flags) == [1_700_000_000_123_456_789]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (1_700_000_000, 433, "--unit 'b=ms'"),
        ("2024-02-01 12:00:00", "12:00:00.5", "twice"),
        (45_000, "12:00:00.5", "is not a time"),
        ("2024-02-01", "13:00:00 PM", "past 12"),
        ("2024-02-01", None, "is empty"),
    ],
)
def test_parts_that_do_not_add_up_are_refused(first, second, message):
    with pytest.raises(InputError, match=message):
        nanoseconds({"a": [first], "b": [second]}, columns={"toa": "a+b"})


def test_a_date_column_carries_an_event_over_midnight_and_one_date_changes_nothing():
    table = arrivals([300, 400])

    def dated(start):
        times = pd.Timestamp(start) + pd.to_timedelta(table.toa, "s")
        return table.assign(
            Date=times.dt.strftime("%d/%m/%Y"), toa=times.dt.strftime("%H:%M:%S.%f")
        )

    fixes = locate(dated("2024-02-13 23:59:58.5"), **FLAGS).fixes
    assert xy(fixes)[0] == pytest.approx([300, 400], abs=1e-2)
    assert fixes.time[0].round("ms") == pd.Timestamp("2024-02-13 23:59:58.5")
    assert locate(dated("2024-02-13 01:00"), **FLAGS).fixes.time[0] == pytest.approx(3600)
    assert "--column toa=Date+toa" in locate(dated("2024-02-01 23:59:58.5"), **FLAGS).notes[0]


def test_one_date_is_added_to_meet_a_dated_track():
    track = {"sensor": 1, "time": ["2024-02-01T12:00Z", "2024-02-01T12:10Z"], "x": [0, 600], "y": 0}
    table = {"sensor": 1, "date": "2024-02-01", "time": ["12:01", "12:05"], "bearing": 0}
    position = read_detections(table, ReadOptions(sensors=track)).geometry["position"]
    assert position[:, 0] == pytest.approx([60, 300])


def test_an_unreadable_time_blocks_only_the_fixes_that_need_it():
    table = SIGHTS.assign(time="01/02/2024 07:10")
    located = locate(table, sigma={"bearing": 1})
    assert xy(located.fixes)[0] == pytest.approx([300, 400], abs=1e-3)
    assert "--date-order" in located.notes[0]
    track = {"sensor": 1, "time": [0, 9], "x": [0, 600], "y": 0}
    with pytest.raises(InputError, match="--date-order"):
        locate(table.drop(columns=["x", "y"]).assign(sensor=1), track, sigma={"bearing": 1})
