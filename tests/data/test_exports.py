"""REDCap's and Qualtrics' exports, dates, and infinite values."""

import numpy as np
import pandas as pd
import pytest
from support import DATA

from powerbandit import InputError, analyze

MODEL = {"id": "id", "time": "day", "moderators": "day + age", "controls": "stress + place"}


@pytest.fixture
def log():
    log = pd.read_csv(DATA / "adaptive.csv")
    return log.assign(age=20 + log.id.str[1:].astype(int) * 7 % 31)


def agree(data, log, **options):
    found = analyze(data, **MODEL | options)
    pd.testing.assert_frame_equal(found.tidy(), analyze(log, **MODEL).tidy())
    return " ".join(found.warnings)


def redcap(log):
    people = log.drop_duplicates("id")[["id", "age"]]
    forms = [
        pd.concat([people, pd.DataFrame({"id": ["screened out"], "age": [17]})]).assign(redcap_event_name="baseline"),
        log.drop(columns="age").assign(redcap_repeat_instrument="ema", redcap_repeat_instance=log.day + 1),
        *(people[["id"]].assign(redcap_repeat_instrument="weekly", redcap_repeat_instance=at, kg=at) for at in (1, 2)),
    ]
    return pd.concat(forms).fillna({"redcap_event_name": "trial"}).sort_values("id", kind="stable")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_redcap_forms_are_set_aside_and_the_baseline_is_carried(tmp_path, log, suffix):
    getattr(redcap(log), f"to_{suffix.replace('xlsx', 'excel')}")(path := tmp_path / f"export.{suffix}", index=False)
    said = agree(path, log)
    assert all(words in said for words in ("REDCap", "73 rows", "only rows of 1", "'age' was copied"))


def test_redcap_never_guesses(log):
    with pytest.raises(InputError, match="'kg' is blank at every decision, and has several values"):
        analyze(redcap(log), **MODEL | {"controls": "kg"})
    blank = log.assign(redcap_repeat_instance=log.day + 1, available=log.available.mask(log.index == 3))
    with pytest.raises(InputError, match="availability 'available' is blank"):
        analyze(blank.assign(action=log.action.mask(log.index == 3)), **MODEL)


@pytest.mark.parametrize(("suffix", "rows"), [("csv", 2), ("csv", 1), ("xlsx", 1)])
def test_qualtrics_headers_are_skipped(tmp_path, log, suffix, rows):
    export = log.assign(StartDate="2025-01-01 10:00:00")
    questions = {name: "Start Date" if name == "StartDate" else f"Your {name},\nplease" for name in export}
    header = pd.DataFrame([questions, dict.fromkeys(export, '{"ImportId":"QID1"}')][:rows])
    write = getattr(pd.concat([header, export]), f"to_{suffix.replace('xlsx', 'excel')}")
    write(path := tmp_path / f"export.{suffix}", index=False)
    assert "Qualtrics" in agree(path, log)


@pytest.mark.parametrize(
    ("form", "said"),
    [
        ("%d%b%Y:21:30:00", ""),
        ("%d%b%y:09:30:00.5", ""),
        ("%d%b%Y", ""),
        ("%d%b%Y 08:00:00", ""),
        ("%d/%m/%y", ""),
        ("%m/%d/%y", ""),
        ("%d.%m.%y", ""),
        ("%y-%m-%d", "year first"),
        ("%y/%m/%d 10:00", "year first"),
    ],
)
def test_dates_as_the_time_and_as_the_day(log, form, said):
    dated = log.assign(date=(pd.Timestamp("2025-03-02") + pd.to_timedelta(log.day, "D")).dt.strftime(form))
    for found in (agree(dated, log, day="date"), agree(dated.drop(columns="day"), log, time="date")):
        assert (said in found) if said else not found


def test_serial_dates_as_the_day_are_reported(log):
    assert "'date' starts at 45658" in analyze(log.assign(date=log.day + 45_658), day="date", **MODEL).warnings[0]


def test_a_year_that_could_be_the_day_is_refused(log):
    dates = np.array(["24-03-25", "25-03-24"])[log.day % 2]
    with pytest.raises(InputError, match="the year or the day first"):
        analyze(log.assign(date=dates), day="date", **MODEL)


@pytest.mark.parametrize("value", [np.inf, "-Inf"])
def test_infinity_matters_only_where_a_row_is_available(log, value):
    def spoilt(rows):
        return log.assign(**{name: np.where(rows, value, log[name]) for name in ("outcome", "stress", "prob")})

    assert "infinite while unavailable" in agree(spoilt(log.available == 0), log)
    with pytest.raises(InputError, match=r"not a finite number in 1 row \(row 2\)"):
        analyze(spoilt(log.index == 1), **MODEL)
