import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from support import DATA, shared

from powerbandit import InputError, analyze
from powerbandit.data import table

OPTIONS = {"id": "id", "time": "day", "moderators": "day + place", "controls": "stress + lag(outcome)"}
HEARTSTEPS = {"id": "user", "time": "decision.index.nogap", "outcome": "jbsteps30.log", "action": "send"}
HEARTSTEPS |= {"available": "avail", "prob": 0.6, "controls": "jbsteps30pre.log + lag(outcome)"}


def without_dots(frame):
    return frame.rename(columns=lambda name: name.replace(".", "_")).apply(
        lambda each: each * 1 if each.dtype == bool else each
    )


def for_r(frame):
    return frame.reset_index(drop=True).apply(
        lambda each: each if each.dtype.kind in "bif" else each.astype("string[python]")
    )


WRITERS = {
    "utf16.csv": lambda frame, path: frame.to_csv(path, index=False, encoding="utf-16"),
    "european.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "quoted.csv": lambda frame, path: frame.to_csv(path, index=False, decimal=","),
    "titled.tsv": lambda frame, path: path.write_text(
        "Export of trial 7\n\n" + frame.to_csv(index=False, sep="\t").replace("\n", "\r\n\r\n"), newline=""
    ),
    "row_names.txt": lambda frame, path: frame.to_csv(path, sep=" ", index_label=False),
    "log.csv.gz": lambda frame, path: frame.to_csv(path),
    "log.xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2),
    "log.parquet": lambda frame, path: frame.to_parquet(path),
    "log.dta": lambda frame, path: pyreadstat.write_dta(without_dots(frame), str(path)),
    "log.sav": lambda frame, path: pyreadstat.write_sav(without_dots(frame), str(path)),
    "log.xpt": lambda frame, path: pyreadstat.write_xport(without_dots(frame), str(path)),
    "log.rds": lambda frame, path: rdata.write_rds(path, for_r(frame)),
    "log.rda": lambda frame, path: rdata.write_rda(path, {"log": for_r(frame), "other": np.arange(3)}),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("source", ["adaptive", pytest.param("heartsteps", marks=pytest.mark.slow)])
def test_every_format_gives_the_same_result(tmp_path, name, source):
    clean, options = (
        (DATA / "adaptive.csv", OPTIONS) if source == "adaptive" else (shared("reference/heartsteps.csv"), HEARTSTEPS)
    )
    WRITERS[name](pd.read_csv(clean).sample(frac=1, random_state=0), tmp_path / name)
    pd.testing.assert_frame_equal(
        analyze(tmp_path / name, **options).tidy(), analyze(clean, **options).tidy(), rtol=1e-9
    )


def test_spellings_and_ids_that_look_like_numbers(tmp_path):
    log = pd.read_csv(DATA / "adaptive.csv")
    spelt = log.assign(
        id=log.id.replace({"P1": "0071", "P2": "71", "P3": "12e4", "P4": "120000"}).str.lstrip("P"),
        action=log.action.map({0: "no", 1: "Yes"}),
        available=log.available.map({0: "FALSE", 1: "TRUE"}),
        prob=log.prob.astype(object).mask(
            log.available == 0, log.day.map(lambda day: ["NA", ".", "null", "#N/A", ""][day % 5])
        ),
        day=(pd.Timestamp("2025-01-01") + pd.to_timedelta(log.day, "D")).dt.strftime("%d/%m/%Y"),
    )
    spelt.to_csv(path := tmp_path / "log.csv", index=False)
    pd.testing.assert_frame_equal(analyze(path, **OPTIONS).tidy(), analyze(log, **OPTIONS).tidy())


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "no rows of data"),
        ("a.csv", "id,day,prob,action,outcome\na,1,0.5,1,2\na,2,0.5", r"more or fewer in 1 row \(row 3\)"),
        ("a.csv", "id;day;action;outcome;prob\na;1;1;1.234;50%\n", "Give --decimal"),
        ("a.csv", "id,day,prob,action,outcome\na,01/02/2025,0.5,1,2\na,01/03/2025,0.5,0,3\n", "day or the month first"),
        ("a.csv", "id,day,prob,action,outcome,outcome\na,1,0.5,1,2,3\n", "2 columns are named 'outcome'"),
        ("a.xlsx", "not a workbook", "as a .xlsx file"),
    ],
)
def test_an_ambiguous_or_damaged_file_is_refused(tmp_path, name, content, message):
    (path := tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        analyze(path, id="id", time="day")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(table.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit is 2,000,000,000"):
        analyze(path)
