"""One log, in many spellings of time and zone. The right days and hours come from the standard library's zoneinfo."""

from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from powerbandit import InputError, analyze
from powerbandit.analysis.source import Source
from powerbandit.study.formula import Formula

ZONES = ["America/New_York", "America/Chicago", "Europe/London", "Australia/Sydney", "Asia/Kolkata", "Pacific/Chatham"]
STARTS = [datetime(2026, month, day, tzinfo=UTC) for month, day in ((3, 2), (3, 24), (9, 24), (10, 22), (12, 24))]
MODEL = {"moderators": "day + hour", "controls": "weekday + lag(x)", "estimator": "wcls"}


def twelve(time):
    return f"{time.hour % 12 or 12}:{time:%M}"


def colon(time):
    return time.isoformat()[-6:]


WITH_OFFSET = {
    "ISO": datetime.isoformat,
    "SQL": lambda time: f"{time:%Y-%m-%d %H:%M:%S.%f%z}",
    "basic ISO": lambda time: f"{time:%Y%m%dT%H%M%S%z}",
    ".NET": lambda time: f"{time.month}/{time.day}/{time.year} {twelve(time)}:00 {time:%p} {colon(time)}",
    "JavaScript": lambda time: f"{time:%a %b %d %Y %H:%M:%S GMT%z} (Some Standard Time)",
    "mail": lambda time: f"{time:%a, %d %b %Y %H:%M:%S %z}",
    "Firebase": lambda time: f"{time:%B} {time.day}, {time.year} at {twelve(time)}:00\u202f{time:%p} UTC{colon(time)}",
    "Java": lambda time: f"{time.isoformat()}[{time.tzinfo}]",
    "Twitter": lambda time: f"{time:%a %b %d %H:%M:%S %z %Y}",
    "by name": lambda time: f"{time:%Y-%m-%d %H:%M} {time.tzinfo}",
    "abbreviated": lambda time: f"{time:%Y-%m-%d %H:%M:%S %Z}",
    "Unix date": lambda time: f"{time:%a %b %d %H:%M:%S %Z %Y}",
    "typed": lambda time: time,
}
LOCAL = {
    "plain": lambda time: f"{time:%Y-%m-%d %H:%M}",
    "German": lambda time: f"{time:%d.%m.%Y, %H:%M}",
    "Finnish": lambda time: f"{time.day}.{time.month}.{time.year} {time.hour}.{time:%M}",
    "in words": lambda time: f"{time:%A}, {time.day} {time:%B %Y} {twelve(time)} {time:%p}".replace("PM", "p.m."),
    "SAS": lambda time: f"{time:%d%b%Y:%H:%M:%S}".upper(),
    "military": lambda time: f"{time:%d %b %Y %H%M}",
    "military, with slashes": lambda time: f"{time:%m/%d/%y %H%M%S}",
    "with units": lambda time: f"{time:%Y-%m-%d %Hh%Mm%Ss}",
    "French": lambda time: f"{time:%d.%m.%Y %Hh %M}",
    "dotted, with a unit": lambda time: f"{time:%d.%m.%Y %H.%M h}",
    "the hour alone": lambda time: f"{time:%Y-%m-%d %Hh}",
    "digits": lambda time: int(f"{time:%Y%m%d%H%M}"),
    "typed with no zone": lambda time: time.replace(tzinfo=None),
    "two columns": lambda time: (f"{time:%Y/%m/%d}", f"{twelve(time)} {time:%p}"),
    "two typed columns": lambda time: (time.date(), time.time()),
    "the clock first": lambda time: (f"{time:%H:%M:%S}", int(f"{time:%Y%m%d}")),
}
IN_UTC = {
    "Z": lambda time: f"{time:%Y-%m-%dT%H:%M:%S}.000Z",
    "HTTP": lambda time: f"{time:%a, %d %b %Y %H:%M:%S} GMT",
    "Postgres": lambda time: f"{time:%Y-%m-%d %H:%M:%S}+00",
    "typed in UTC": lambda time: time,
    "seconds": datetime.timestamp,
    "milliseconds": lambda time: 1000 * int(time.timestamp()),
}
SPELLINGS = WITH_OFFSET | LOCAL | IN_UTC


@cache
def log_in(zones, start):
    """Prompts come at any hour, some close to midnight, and the log spans a change of the clocks."""
    random, rows = np.random.default_rng(0), []
    for person in range(10):
        zone = ZoneInfo(zones[person % len(zones)])
        minutes = np.cumsum(random.integers(130, 1500, 22))
        times = [(start + timedelta(minutes=int(each))).astimezone(zone) for each in minutes]
        rows += [(person, at, time, str(zone), (time.date() - times[0].date()).days) for at, time in enumerate(times)]
    log = pd.DataFrame(rows, columns=["participant", "decision", "time", "zone", "day"], dtype=object)
    log = log.assign(hour=[time.hour for time in log.time], weekday=[time.isoweekday() for time in log.time])
    log = log.assign(action=random.integers(0, 2, len(log)), prob=0.5, available=1)
    log = log.assign(x=random.normal(size=len(log)), outcome=random.normal(size=len(log))).sample(
        frac=1, random_state=0
    )
    return log, analyze(log.drop(columns="time"), **MODEL).effects


def check_spelling(zones, start, spelling, told, folder=None):
    log, expected = log_in(zones, start)
    cells = [SPELLINGS[spelling](time.astimezone(UTC) if spelling in IN_UTC else time) for time in log.time]
    columns = dict(zip(("a", "b"), zip(*cells, strict=True), strict=True)) if type(cells[0]) is tuple else {"a": cells}
    spelt = log.drop(columns=["time", "decision", "day", "hour", "weekday"]).assign(**columns)
    if folder is not None:
        spelt.to_csv(spelt := folder / "log.csv", index=False)
    options = {"time": list(columns), "timezone": None if not told else "zone" if len(zones) > 1 else zones[0]}
    if spelling in ("seconds", "milliseconds") and not told:
        with pytest.raises(InputError, match="since 1970, give the participants' zone with --timezone"):
            analyze(spelt, **MODEL | options)
        return
    result = analyze(spelt, **MODEL | options)
    if spelling in IN_UTC and not told:
        assert any("counted in UTC" in each and "--timezone" in each for each in result.warnings)
    else:
        pd.testing.assert_frame_equal(result.effects, expected)


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    zones=st.lists(st.sampled_from(ZONES), min_size=1, max_size=2, unique=True).map(tuple),
    start=st.sampled_from(STARTS),
    spelling=st.sampled_from(list(SPELLINGS)),
    told=st.booleans(),
)
def test_any_spelling_gives_one_answer_or_names_the_cause(zones, start, spelling, told):
    check_spelling(zones, start, spelling, told)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_in_a_file(tmp_path, spelling):
    check_spelling(tuple(ZONES), STARTS[1], spelling, spelling not in WITH_OFFSET or len(spelling) % 2, tmp_path)


def source(times, **options):
    columns = times if isinstance(times, dict) else {"sent": times}
    frame = pd.DataFrame(columns).assign(participant=1, prob=0.5, action=0, available=1)
    return Source(frame.assign(outcome=np.arange(len(frame))), {"time": list(columns)[:2]} | options, [Formula("1")])


def test_the_hour_that_comes_twice():
    assert source(["2026-11-01 01:10 EST", "2026-11-01 01:50 EDT"]).log.outcome.tolist() == [1, 0]
    assert source(["2026-11-01 01:10 CST", "2026-11-01 01:50 CDT"]).log.outcome.tolist() == [1, 0]
    unsure = source(["2026-11-01 01:10", "2026-11-01 01:50"], timezone="America/New_York")
    assert any("an hour came twice" in each for each in unsure.warnings)
    with pytest.raises(InputError, match="when clocks go back"):
        source(["2026-11-01 01:10", "2026-11-01 01:10"])


def test_an_evenings_clock_time_is_not_taken_for_a_year():
    for times in (["31 Dec 2026 2030", "01 Jan 2027 2027"], ["31 Dec 26 2030", "01 Jan 27 2027"]):
        assert [source(times).variable(name).tolist() for name in ("day", "hour")] == [[0, 1], [20, 20]]


@pytest.mark.parametrize("times", [[2603011030, 2603021030, 2603051030], [10**9, 10**9 + 1, 10**9 + 2]])
def test_large_numbers_that_are_no_instants_say_nothing_of_the_day(times):
    opened = source({"sent": times, "day": [0, 1, 4]}, time="sent")
    assert (opened.variable("day").tolist(), opened.warnings) == ([0, 1, 4], [])


def test_a_date_is_not_moved_by_a_zone():
    for dates in (["2026-02-28", "2026-03-02"], [20260228, 20260302], ["28-Feb-26", "2nd March 2026"]):
        for zone in (None, "America/Denver"):
            opened = source(dates, timezone=zone)
            assert (opened.variable("day").tolist(), opened.variable("weekday").tolist()) == ([0, 2], [6, 1])


def test_midnight_in_utc_is_an_instant_unless_it_is_the_day():
    midnights = ["2026-01-06T00:00Z", "2026-01-07T00:00Z"]
    assert source(midnights, timezone="America/New_York").variable("weekday").tolist() == [1, 2]
    assert source({"date": midnights, "clock": ["9:00"] * 2}, timezone="-05:00").variable("weekday").tolist() == [2, 3]


@pytest.mark.parametrize(("ahead", "warns"), [(0, False), (5, True), (14, True)])
def test_times_in_a_servers_zone(ahead, warns):
    hours = (24 * np.arange(30)[:, None] + [8, 12, 17, 21]).ravel() + ahead
    opened = source(pd.Timestamp("2026-01-05") + pd.to_timedelta(hours, "h"))
    opened.variable("day")
    assert any("a server's zone" in each for each in opened.warnings) == warns


def test_a_placeholder_date_is_pointed_out():
    days = pd.date_range("2026-01-01", periods=30).strftime("%Y-%m-%d").tolist()
    assert not source(days).log.table.notes
    for wrong in ("1970-01-01", "2025-01-09"):
        assert f"in 1 row (row 31), such as {wrong}" in source([*days, wrong]).warnings[0]


def test_a_zone_may_be_an_offset():
    for zone, hour in (("+10:00", 23), ("UTC-3:30", 9), ("Etc/GMT+5", 8), ("utc", 13), ("europe/paris", 14)):
        opened = source(["2026-01-05T13:00Z", "2026-01-06T13:00Z"], timezone=zone)
        assert opened.variable("hour").tolist() == [hour, hour]
        assert not opened.warnings


@pytest.mark.parametrize(
    "slots", [[3, 1, 2, 1], [20, 8, 13, 8], ["evening", "Morning", "noon", "Morning"], ["p10", "p1", "p2", "p1"]]
)
def test_a_day_and_a_slot(slots):
    for days in ([1, 1, 2, 4], ["2026-01-31", "2026-01-31", "2026-02-01", "2026-02-03"]):
        for columns in ({"day": days, "slot": slots}, {"slot": slots, "day": days}):
            opened = source(columns)
            assert opened.log.outcome.tolist() == [1, 0, 2, 3]
            assert opened.decisions.tolist() == [0, 2, 4, 9]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["2026-02-30 10:00", "2026-03-01 10:00"], {}, r"nor a date in 1 row \(row 1\)"),
        (["2026-03-01 13:00 AM", "2026-03-01 25:00"], {}, "nor a date in 2 rows"),
        (["2026-03-01 10:00 or so", "10:00"], {}, "nor a date in 2 rows"),
        (["27.02.2026 20-13", "2026-03-01_08-00", "2026-03-01 08:00-23"], {}, "nor a date in 3 rows"),
        (["Sun Mar 01 1030 2026", "1400 Mar 02 2026"], {}, "nor a date in 2 rows"),
        (["08 Mar 01, 2026", "09 Mar 14, 2026"], {}, "nor a date in 2 rows"),
        (["27 Feb 20:23 h"], {}, "nor a date in 1 row"),
        (["2026-03-01 10:00", ""], {}, r"is blank in 1 row \(row 2\)"),
        (["2026-03-01 10:00 IST"], {"timezone": "Europe/Paris"}, "'IST' does not tell which zone"),
        (["2026-03-01 10:00Z"], {"timezone": "New York"}, "Did you mean 'America/New_York'"),
        (["2026-03-01 10:00Z"], {"timezone": "EST"}, "neither a zone nor a column"),
        ([1, 2, 3], {"timezone": "UTC"}, "since 1970 in 3 rows"),
        ([1772194980, 1772216700000], {}, "mixes seconds and milliseconds"),
        ({"day": [1, 1], "slot": ["red", "blue"]}, {}, "order of the slots"),
        (["2026-03-01", "2026-03-01"], {}, "give --time twice"),
    ],
)
def test_a_time_is_refused_with_the_cause(times, options, message):
    with pytest.raises(InputError, match=message):
        source(times, **options)


@pytest.mark.parametrize(
    ("day", "cause"),
    [
        (lambda log: log.day + 1, None),
        (lambda log: [(time - timedelta(hours=4)).toordinal() - 739_600 for time in log.time], None),
        (lambda log: [time.day for time in log.time], "day of the month"),
        (lambda log: log.weekday, "out of step for 10 of 10"),
        (lambda log: log.day.where(log.participant != 3, np.minimum(log.day, 6)), "out of step for 1 of 10"),
    ],
)
def test_a_day_column_is_checked_against_the_times(day, cause):
    log, expected = log_in(("America/New_York",), STARTS[1])
    log = log.assign(day=day(log))
    said = [each for each in analyze(log, time="time", **MODEL).warnings if "disagrees with the times" in each]
    assert [cause in each for each in said] == ([True] if cause else [])
    pd.testing.assert_frame_equal(analyze(log, time="time", day="time", **MODEL).effects, expected)
    since_1970 = log.assign(time=[1000 * time.timestamp() for time in log.time])
    said = [each for each in analyze(since_1970, time="time", **MODEL).warnings if "disagrees with the times" in each]
    assert [cause in each and "--day time and --timezone" in each for each in said] == ([True] if cause else [])


def three_a_day(**columns):
    """Four days of six participants, and the lead of each row's number. The rows are in the order of time."""
    rows = np.arange(72)
    log = {"participant": rows // 12, "action": rows % 2, "prob": 0.5, "available": 1, "row": rows}
    log["date"] = [f"2026-03-0{day}" for day in rows % 12 // 3 + 1]
    return pd.DataFrame(log | {name: np.resize(values, 72) for name, values in columns.items()})


def steps_to_the_next(frame, *time):
    source = Source(frame, {"time": list(time), "outcome": "lead(row) - row"}, [])
    return source.log.outcome.reshape(6, 12)[:, :-1], " ".join(source.warnings)


def test_a_timestamps_date_is_not_replaced_by_another_column():
    frame = three_a_day(sent=pd.date_range("2026-03-01 14:00Z", periods=12, freq="8h").astype(str))
    with pytest.raises(InputError, match="--time sent alone"):
        steps_to_the_next(frame, "date", "sent")


def test_slots_that_are_named_by_their_hour():
    steps, _ = steps_to_the_next(three_a_day(slot=["survey_9am", "survey_12pm", "survey_4pm"]), "date", "slot")
    assert (steps == 1).all()


@pytest.mark.parametrize("slot", [np.arange(1, 13), [8, 13, 19, 9, 12, 20, 8, 12, 20, 9, 13, 19, 9, 12, 19]])
def test_a_running_number_or_an_hour_is_not_a_slot_of_every_day(slot):
    steps, _ = steps_to_the_next(three_a_day(slot=slot), "date", "slot")
    assert (steps == 1).all()


@pytest.mark.parametrize(
    ("clock", "words"),
    [
        (["10:00", "18:00", "00:30"], "put first"),
        (["07:00Z", "12:00Z", "18:00Z"], "UTC"),
        (["7:00", "12:00", "23:00"], ""),
    ],
)
def test_a_numbered_day_with_doubtful_clock_times(clock, words):
    _, said = steps_to_the_next(three_a_day(day=np.arange(12) // 3, clock=clock), "day", "clock")
    assert [each for each in ("put first", "UTC") if each in said] == ([words] if words else [])


@pytest.mark.parametrize("clock", ["0830", "083000"])
def test_a_clock_time_without_colons(clock):
    assert source([f"2026-03-01 {clock}"]).log.times.clock.tolist() == [8.5 * 3600]
