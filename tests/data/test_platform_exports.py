"""Logs as survey and phone platforms export them, with answers from plain NumPy on R's columns."""

import json

import numpy as np
import pytest
from support import DATA, run

from powerbandit import analyze, closed_form, load_study

FOLDER = DATA / "exports"
CASES = json.loads((FOLDER / "cases.json").read_text(encoding="utf-8"))


def flags(options):
    listed = {key: value if isinstance(value, list) else [value] for key, value in options.items()}
    return [f"--{key}={value}" for key, values in listed.items() for value in values]


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['file']} {' '.join(flags(case['options']))}")
def test_case(case):
    command = case.get("command", "analyze")
    options = ({"estimator": "wcls"} if command == "analyze" else {}) | case["options"]
    done = run(command, FOLDER / case["file"], *flags(options), "--json")
    if "says" in case:
        said = json.loads(done.stdout)["warnings"] if done.returncode == 0 else [done.stderr]
        assert any(all(word in each for word in case["mentions"]) for each in said), said
        return
    assert done.returncode == 0, done.stderr
    keys = list(case["effects"][0])
    ours, expected = (
        sorted([effect[key] for key in keys] for effect in effects)
        for effects in (json.loads(done.stdout)["effects"], case["effects"])
    )
    np.testing.assert_allclose(ours, expected, rtol=1e-6)


def test_a_pilot_without_its_unavailable_rows_asks_for_as_many():
    whole, part = (
        closed_form(load_study(FOLDER / "pilot.toml", {"pilot.file": f"pilot_{rows}.csv"}))
        for rows in ("all", "available")
    )
    assert abs(whole.participants_needed - part.participants_needed) <= 2
    assert not any("absent" in each for each in whole.warnings)
    assert any("absent" in each and "unavailable" in each for each in part.warnings)


ARMS = ["--untreated=none", "--prob=walk=0.35", "--prob=stand=0.25"]


@pytest.mark.parametrize(("contrast", "status"), [("walk = stand", 2), ("walk == stand", 2), ("gap=walk - stand", 0)])
def test_an_equation_is_not_taken_for_a_label(contrast, status):
    done = run("analyze", FOLDER / "named_arms.csv", *ARMS, "--contrast", contrast)
    assert done.returncode == status
    assert ("only labels" in done.stderr) == bool(status)


def test_the_lag_of_named_arms_does_not_depend_on_their_order():
    one, other = (
        analyze(FOLDER / "named_arms.csv", untreated="none", prob=prob, moderators="lag(action)").effects
        for prob in ({"walk": 0.35, "stand": 0.25}, {"stand": 0.25, "walk": 0.35})
    )
    assert "walk: lag(action)stand" in set(one.term)
    np.testing.assert_allclose(one.sort_values("term").estimate, other.sort_values("term").estimate)


@pytest.mark.parametrize(("cluster", "warns"), [("participant", True), ("team", False)])
def test_clusters_that_share_their_actions(cluster, warns):
    said = analyze(FOLDER / "teams.csv", cluster=cluster).warnings
    assert any("share their actions" in each for each in said) == warns


@pytest.mark.parametrize(("file", "warns"), [("gaps.csv", True), ("numbered.csv", False)])
def test_a_lag_in_the_outcome_says_that_it_reached_over_a_gap(file, warns):
    said = analyze(FOLDER / file, outcome="outcome - lag(x)").warnings
    assert any("lag(x) reaches over a gap" in each for each in said) == warns


@pytest.mark.parametrize(("outcome", "warns"), [("lead(action) %in% 1", True), ("lead(action) == 1", False)])
def test_a_missing_outcome_that_becomes_0_is_pointed_out(outcome, warns):
    said = analyze(FOLDER / "gaps.csv", outcome=outcome).warnings
    assert any("not in the list" in each for each in said) == warns
