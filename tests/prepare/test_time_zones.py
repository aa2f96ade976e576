"""Days are cut at the local midnight, or the run says that they are not."""

from datetime import date, datetime

import polars as pl
import pytest

from orthopanel.config.inputs import CalendarOptions
from orthopanel.config.loading import parse_config
from orthopanel.config.models import Data
from orthopanel.data.calendar import build_calendar
from orthopanel.data.expressions import Scope, parse_expression
from orthopanel.data.prepare import prepare_source
from orthopanel.data.sources import frame_source
from orthopanel.errors import ConfigError

ZONE = "America/Los_Angeles"
# A shop that is open from 10 to 22, in the week in which daylight saving starts.
HOURS = pl.datetime_range(datetime(2023, 3, 9), datetime(2023, 3, 15, 23), "1h", time_zone=ZONE, eager=True)
LOCAL = HOURS.filter(HOURS.dt.hour().is_between(10, 22))
UTC = LOCAL.dt.convert_time_zone("UTC")
NAIVE = UTC.dt.replace_time_zone(None)
STORED = {
    "typed": (UTC, {}),
    "Z": (UTC.dt.to_string("%FT%T%.3fZ"), {}),
    "UTC": (UTC.dt.to_string("%F %T UTC"), {}),
    "+00": (UTC.dt.to_string("%F %T+00"), {}),
    "pattern": (UTC.dt.to_string("%d.%m.%Y %H:%M %z"), {"format": "%d.%m.%Y %H:%M %z"}),
    "unix": (UTC.dt.epoch("s"), {"format": "unix_seconds"}),
}


def daily(times, period="day", join=None, **calendar):
    """Each period's number of lines, and the codes of what was said."""
    aggregate = {"period": period, "columns": {"n": "count(*)"}}
    data = Data(time="t", aggregate=aggregate, calendar=calendar, join=join)
    source = prepare_source(frame_source(pl.DataFrame({"t": times})), data)
    counts = source.read(["t", "n", *(["open"] if join else [])]).sort("t")["n"].to_list()
    return counts, [note.code for note in source.notes]


@pytest.mark.parametrize("case", STORED)
def test_utc_times_are_put_on_the_local_clock_or_named(case):
    times, calendar = STORED[case]
    assert daily(times, timezone=ZONE, **calendar) == ([13] * 7, [])
    counts, said = daily(times, **calendar)
    assert counts != [13] * 7 and said == ["utc_days"]
    assert daily(times, timezone="UTC", **calendar) == (counts, [])


@pytest.mark.parametrize("times", [NAIVE, NAIVE.dt.to_string("%F %T")])
def test_times_without_a_zone_are_local_unless_told(times):
    assert daily(times, timezone=ZONE) == (daily(times)[0], ["no_time_zone"])
    assert daily(times, timezone=ZONE, recorded_in="UTC") == ([13] * 7, [])


def test_sound_times_are_not_warned_of():
    spelled = "%d.%m.%Y %H:%M %z"
    assert daily(LOCAL) == daily(LOCAL.dt.to_string("%F %T%z")) == ([13] * 7, [])
    assert daily(LOCAL.dt.to_string(spelled), format=spelled) == ([13] * 7, [])
    assert daily(UTC.dt.truncate("1d"))[1] == daily(LOCAL.dt.date(), timezone=ZONE)[1] == []
    assert daily(LOCAL.dt.replace_time_zone("UTC"))[1] == daily(UTC, "month")[1] == ["utc_times"]


@pytest.mark.parametrize("settings", [{"by": {"t": "day"}}, {"by": [], "as_of": "day"}])
def test_a_join_by_the_day_names_the_zone_too(settings, tmp_path):
    days = pl.date_range(date(2023, 3, 1), date(2023, 3, 31), eager=True)
    pl.DataFrame({"day": days, "open": True}).write_csv(tmp_path / "days.csv")
    join = {"path": str(tmp_path / "days.csv"), **settings}
    assert daily(UTC, "month", join)[1] == ["utc_days", "utc_times"]
    assert daily(UTC, "month", join, timezone=ZONE)[1] == []


def test_a_panel_of_local_midnights_is_named_by_its_local_days():
    days = pl.date_range(date(2023, 1, 1), date(2023, 1, 3), eager=True)
    stored = days.cast(pl.Datetime).dt.replace_time_zone("Asia/Tokyo").dt.convert_time_zone("UTC")
    assert build_calendar(stored, CalendarOptions(timezone="Asia/Tokyo")).labels == days.cast(str).to_list()


@pytest.mark.parametrize(
    ("calendar", "message"),
    [({"timezone": "PST"}, "such as America/"), ({"recorded_in": "UTC"}, "needs timezone")],
)
def test_a_wrong_zone_is_refused(calendar, message):
    with pytest.raises(ConfigError, match=message):
        parse_config({"data": {"calendar": calendar}, "model": {"outcome": "y", "treatment": "p"}})


def value(text, zone, moment, stored_in=None):
    times = pl.Series([moment]).dt.replace_time_zone(zone).dt.convert_time_zone(stored_in or zone)
    frame = pl.DataFrame({"t": times, "start": times.dt.offset_by("-7d")})
    scope = Scope(
        frame_source(frame), {"t": "t", "start": "start"}, CalendarOptions(timezone=stored_in and zone)
    )
    return parse_expression("z", text).typed(scope).evaluate(frame).item()


@pytest.mark.parametrize("stored_in", [None, "UTC"])
def test_expressions_go_by_the_local_clock(stored_in):
    evening = datetime(2023, 3, 10, 23, 30)
    for text, right in {
        "date(t)": evening.date(),
        "CAST(t AS date)": evening.date(),
        "TRY_CAST(t AS timestamp)": evening,
        "t::time": evening.time(),
        "day(t)": 10,
        "left(t || '', 16)": "2023-03-10 23:30",
        "(t + 7)::timestamp": datetime(2023, 3, 17, 23, 30),
        "(t + 7) - t = 7": True,
        # The clock skips from 2 to 3.
        "(t + 1.125)::timestamp": datetime(2023, 3, 12, 3, 30),
    }.items():
        assert value(text, ZONE, evening, stored_in) == right, text
    assert value("t || ''", "Asia/Tokyo", datetime(2023, 3, 10), stored_in) == "2023-03-10"
