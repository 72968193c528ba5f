"""What each release answered still holds. New fields and keys are allowed; lost or changed ones are not.

The calls are in releases/, and the stored answers in fixtures/.
"""

import fnmatch
import json
import math
import re
from functools import cache

import pytest
from releases import calls, first, live, second, surface
from support import shared

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RELEASES = {"1": first, "2": second}
LARGE_STUDY = re.compile("brushing|engagement|walking|closed_form habituation|heartsteps")
OF_A_TRIAL = ("audit", "status", "export", "export_events")

NOISIER_BOUND = dict.fromkeys(
    ("/pi_m??", "/floors/*", "/tests/0/power_at_bounds"),
    "The worst case now takes the noisier bound at each decision, which here depends on the day or the context.",
)
WIDER_INTERVAL = dict.fromkeys(
    ("*_return*", "*regret*", "*/benefit_share*", "/p_values/*", "*/prob", "*/action", "*/outcome"),
    "The cautious effect is the end of a pilot's interval, which was too narrow with several terms.",
)
CORRECTED = {
    ("1", "simulate heartsteps cautious"): WIDER_INTERVAL,
    ("2", "closed_form notifications"): NOISIER_BOUND,
    ("2", "closed_form ratio"): NOISIER_BOUND,
}
"""Wrong answers that were put right: for each release and case, the values that no longer hold, and why."""


@cache
def stored(release, kind):
    answers = json.loads((RELEASES[release].FOLDER / f"{kind}.json").read_text(encoding="utf-8"))
    return answers if kind == "surface" else calls.plain(answers)


def cases(kind):
    return [
        pytest.param(release, name, marks=[pytest.mark.slow] if LARGE_STUDY.search(name) else [])
        for release in RELEASES
        for name in stored(release, kind)
    ]


def unexplained(release, name, changes):
    """The changes that no correction accounts for, and the corrections that account for none."""
    corrections = CORRECTED.get((release, name), {})
    explained = {pattern: fnmatch.filter(changes, f"{pattern} was *") for pattern in corrections}
    needless = [f"{pattern} holds again" for pattern in corrections if not explained[pattern]]
    return [change for change in changes if not any(change in each for each in explained.values())] + needless


def differences(old, new, path="", tolerance=1e-9):
    """Where `new` does not hold the values of `old`."""
    if isinstance(old, dict) and isinstance(new, dict):
        lost = [f"{path}/{key} is lost" for key in old if key not in new]
        return lost + [
            found for key in old if key in new for found in differences(old[key], new[key], f"{path}/{key}", tolerance)
        ]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [found for at, item in enumerate(old) for found in differences(item, new[at], f"{path}/{at}", tolerance)]
    numbers = isinstance(old, int | float) and isinstance(new, int | float)
    same = math.isclose(old, new, rel_tol=tolerance, abs_tol=tolerance) if numbers else old == new
    return [] if same else [f"{path} was {old!r:.200}, and is {new!r:.200}"]


def losses(old, new, path=""):
    """The names in `old`, keys at any depth or items of a list, that `new` lacks."""
    found = [f"{path}/{name}" for name in old if name not in new]
    if isinstance(old, dict):
        found += [name for key in old if key in new for name in losses(old[key], new[key], f"{path}/{key}")]
    return found


def test_the_comparisons_see_a_change_and_allow_an_addition():
    old = {"a": [1.0, {"b": 2.0}], "c": None}
    assert not differences(old, {"a": [1.0, {"b": 2.0 + 1e-12, "new": 0}], "c": None})
    assert len(differences(old, {"a": [1.0 + 1e-8, {}], "c": 0.0})) == 3
    assert differences(old, old | {"a": [1.0]})
    assert losses({"a": {"b": ["x", "y"]}, "c": {}}, {"a": {"b": ["y", "z"]}}) == ["/c", "/a/b/x"]


@pytest.mark.parametrize(("release", "name"), cases("exact"))
def test_the_same_seed_gives_the_same_answer(release, name):
    if "heartsteps" in name:
        shared("reference/heartsteps.csv")
    old, new = dict(stored(release, "exact")[name]), RELEASES[release].exact_cases()[name]()
    if name == "simulate acts none":  # without bounds its weights pass 1e12, so the order of a sum shows in a p-value
        assert differences(old.pop("p_values"), new["p_values"], tolerance=1e-7) == []
    assert unexplained(release, name, differences(old, new)) == []


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), cases("random"))
def test_other_draws_agree_within_monte_carlo_error(release, name):
    """The release's mean and standard deviation are over 20 seeds. Chance passes 4.5 of those once in 3,000 figures."""
    figures = RELEASES[release].random_cases()[name](0)
    changes = [
        f"/{key} was {old['mean']:.4f} with sd {old['sd']:.4f}, and is {figures[key]}"
        for key, old in stored(release, "random")[name].items()
        if figures[key] != pytest.approx(old["mean"], abs=4.5 * old["sd"])
    ]
    assert unexplained(release, name, changes) == []


@pytest.mark.parametrize(("release", "name"), cases("live"))
def test_a_half_run_trial_carries_on_as_it_would_have(release, name, tmp_path):
    with live.restore(RELEASES[release].FOLDER / "trials" / f"{name}.json", tmp_path) as trial:
        answers = calls.plain(RELEASES[release].carry_on(name, trial))
    assert unexplained(release, name, differences(stored(release, "live")[name], answers)) == []


@pytest.mark.parametrize("release", RELEASES)
def test_every_call_is_still_accepted(release):
    api, names = surface.python_api(), stored(release, "surface")
    assert losses({key: names[key] for key in ("attributes", "bases")}, api) == []
    for name, old in names["signatures"].items():
        new = api["signatures"][name]
        assert losses(list(old), new, name) == []
        for key, parameter in new.items():
            before = old.get(key, {"position": None, "default": "new"})
            assert before["position"] in (None, parameter["position"]), f"{name}: {key} has moved"
            assert before["default"] is None or parameter["default"] is not None, f"{name}: {key} is now required"
            if key in old and parameter["default"] != "None":  # None may stand for a default that is worked out
                assert before["default"] in (None, parameter["default"]), f"{name}: {key} has another default"


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_keeps_its_flags(release):
    commands = surface.commands()
    for name, old in stored(release, "surface")["commands"].items():
        new = commands[name]
        assert losses(old["flags"] + old["variables"], new["flags"] + new["variables"], name) == []
        assert new["arguments"] >= old["arguments"]
        assert set(new["required"]) <= set(old["required"])


@pytest.mark.parametrize("release", RELEASES)
def test_every_route_and_stored_trial_keeps_its_keys(release, tmp_path):
    protocol, names = RELEASES[release].FOLDER / "trials" / "two_arms.json", stored(release, "surface")
    with live.restore(protocol, tmp_path) as trial:
        assert losses(names["service"], surface.routes(trial)) == []
        outlines = surface.trial_results(trial)
    assert losses({key: old for key, old in names["results"].items() if key in OF_A_TRIAL}, outlines) == []


def test_every_result_keeps_its_fields_columns_keys_and_files(tmp_path):
    outlines = surface.results(tmp_path)
    for release in RELEASES:
        names = stored(release, "surface")["results"]
        assert losses({key: old for key, old in names.items() if key not in OF_A_TRIAL}, outlines, release) == []
