"""What a study brings to an analysis, and R's formulas within a study."""

import numpy as np
import pandas as pd
import pytest
from support import DATA, logs_of, small_study

from powerbandit import InputError, analyze, closed_form, save

CONTROLS = "x + lag(outcome) + dose(0.7)"
STUDY = small_study(trial={"participants": 30}, outcome={"delay": 2}, analysis={"controls": CONTROLS})


@pytest.fixture(scope="module")
def log():
    return logs_of(STUDY)[0].frame(0)


def by_hand(log):
    """The analysis with its lag and dose worked out one decision at a time, over the numbers that the log skips."""
    rows = []
    for _, person in log.groupby("participant"):
        logged, dose = {row["decision"]: row for row in person.to_dict("records")}, 0.0
        for decision in range(max(logged) + 1):
            if decision in logged:
                known = [row["outcome"] for at, row in logged.items() if at < decision - 2 and pd.notna(row["outcome"])]
                rows.append(
                    logged[decision] | {"lagged": known[-1] if known else 0, "none": 1 * (not known), "so_far": dose}
                )
            dose = 0.7 * dose + 0.3 * logged.get(decision, {"action": 0})["action"]
    return analyze(pd.DataFrame(rows), moderators="x", controls="x + lagged + none + so_far").effects.estimate


TIMES = {
    "numbers": lambda log: log.decision + 1,
    "hours": lambda log: 12 * log.decision + 9,
    "minutes since 1970": lambda log: 720 * log.decision + 29_000_000 + 77 * log.participant.factorize()[0],
    "fractions of a day": lambda log: np.round(log.decision / 3, 4),
    "dates": lambda log: pd.Timestamp("2025-05-01") + pd.to_timedelta(12 * log.decision, "h"),
}
IRREGULAR = {
    "hours of the day": lambda log: 24 * log.day + 9 + log.decision % 2,
    "any moment": lambda log: log.decision + np.random.default_rng(0).random(len(log)),
}


@pytest.mark.parametrize("unit", TIMES | IRREGULAR)
def test_delay_and_dose_count_decisions(log, unit):
    gappy = log[np.random.default_rng(1).random(len(log)) < 0.75]
    for rows in (log, gappy):
        timed = rows.assign(when=(TIMES | IRREGULAR)[unit](rows))
        numbered = analyze(timed, study=STUDY, time="when")
        np.testing.assert_allclose(numbered.effects.estimate, by_hand(rows))
        unnumbered = analyze(timed.drop(columns="decision"), study=STUDY, time="when")
        if rows is log or unit in TIMES:
            np.testing.assert_allclose(unnumbered.effects.estimate, numbered.effects.estimate)
        else:
            assert "each row counts as one" in unnumbered.warnings[0]


def test_hours_in_the_column_named_decision_are_not_numbers(log):
    in_hours = analyze(log.assign(decision=24 * log.day + 9 + log.decision % 2), study=STUDY)
    np.testing.assert_allclose(in_hours.effects.estimate, by_hand(log))


def test_the_study_gives_the_estimator_moderators_and_direction(tmp_path):
    study = small_study(
        trial={"participants": 30},
        effect={"scale": "log_ratio", "coefficients": [-0.3, 0.1]},
        outcome={"type": "count", "baseline": 3, "better": "lower", "sd": None, "autocorrelation": None},
        analysis={"estimator": "emee", "moderators": "1", "controls": "x + dose(0.5)"},
    )
    logs = logs_of(study)[0]
    found = analyze(logs.frame(0), study=study)
    assert (found.estimator, found.effects.term.tolist()) == ("emee", ["(Intercept)"])
    assert found.joint["p_value"] == pytest.approx(logs.p_value[0])
    save(found, tmp_path)
    assert "a negative effect is a benefit" in (tmp_path / "analysis.html").read_text()
    assert analyze(logs.frame(0)).better is None


@pytest.mark.parametrize(
    ("version", "moderators", "terms"),
    [
        (1, "0 + I(x > 0)", ["I(x > 0)"]),
        (2, "0 + I(x > 0)", ["I(x > 0)FALSE", "I(x > 0)TRUE"]),
        (2, "I(x>0)", ["(Intercept)", "I(x>0)"]),
        (2, "scale(x, center = 1, scale = 2)", ["(Intercept)", "scale(x, center = 1, scale = 2)"]),
        (2, "0 + relevel(place, 'work')", [f'relevel(place, "work"){level}' for level in ("work", "home", "gym")]),
        (2, "I(place %in% c('gym', 'work'))", ["(Intercept)", 'I(place %in% c("gym", "work"))TRUE']),
    ],
)
def test_the_simulator_and_the_analysis_fit_one_model(version, moderators, terms):
    controls = "ns(x, knots = 0, Boundary.knots = c(-1, 1)) + poly(day, 2, raw = TRUE) + I(day %in% 5:6)"
    study = small_study(
        trial={"participants": 30},
        context={
            "place": {"distribution": "categorical", "levels": ["home", "work", "gym"]},
        },
        effect={"moderators": moderators, "coefficients": [0.3] * len(terms)},
        analysis={"controls": controls if version == 2 else "x"},
    ) | {"format": version}
    logs = logs_of(study)[0]
    found = analyze(logs.frame(0), study=study)
    assert found.effects.term.tolist() == terms
    assert found.joint["p_value"] == pytest.approx(logs.p_value[0])


@pytest.mark.parametrize(
    ("controls", "message"),
    [("ns(day, df = 3)", "must fix it beforehand"), ("scale(x)", "must fix it"), ("is.na(x)", "A study cannot use")],
)
def test_a_study_refuses_what_depends_on_the_data(controls, message):
    with pytest.raises(InputError, match=message):
        closed_form(small_study(analysis={"controls": controls}))


def test_a_pilots_logical_column_keeps_one_meaning():
    study = {
        "trial": {"participants": 80, "days": 20},
        "pilot": {"file": str(DATA / "cases" / "base.csv"), "id": "id", "time": "day"},
        "effect": {"moderators": "0 + weekend"},
    }
    assert analyze(study["pilot"]["file"], study=study).effects.term.tolist() == ["weekend"]
    with pytest.raises(InputError, match=r"Write factor\(weekend\)"):
        closed_form(study | {"format": 2})
    assert closed_form(study | {"format": 2, "effect": {"moderators": "0 + factor(weekend)"}}).power > 0.5
