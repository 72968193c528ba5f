"""What the first release answered still holds. New fields and keys are allowed; lost or changed ones are not.

The calls and the stored answers are in fixtures/release_1, with the script that wrote them.
"""

import json
import math
import sys

import pytest
from support import DATA, shared

RELEASE = DATA / "release_1"
sys.path.append(str(RELEASE))

import cases  # noqa: E402
import live  # noqa: E402
import surface  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXACT, RANDOM, LIVE, SURFACE = (
    json.loads((RELEASE / f"{name}.json").read_text()) for name in ("exact", "random", "live", "surface")
)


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


@pytest.mark.parametrize("name", EXACT)
def test_the_same_seed_gives_the_same_answer(name):
    if "heartsteps" in name:
        shared("reference/heartsteps.csv")
    old, new = dict(EXACT[name]), cases.exact_cases()[name]()
    if name == "simulate acts none":  # without bounds its weights pass 1e12, so the order of a sum shows in a p-value
        assert differences(old.pop("p_values"), new["p_values"], tolerance=1e-7) == []
    assert differences(old, new) == []


@pytest.mark.parametrize("name", RANDOM)
def test_other_draws_agree_within_monte_carlo_error(name):
    """The release's mean and standard deviation are over 20 seeds. Chance passes 4.5 of those once in 3,000 figures."""
    figures = cases.random_cases()[name](0)
    for key, old in RANDOM[name].items():
        assert figures[key] == pytest.approx(old["mean"], abs=4.5 * old["sd"]), key


@pytest.mark.parametrize("name", LIVE)
def test_a_half_run_trial_carries_on_as_it_would_have(name, tmp_path):
    with live.restore(name, tmp_path) as trial:
        assert differences(LIVE[name], cases.plain(live.carry_on(name, trial))) == []


def test_every_call_is_still_accepted():
    api = surface.python_api()
    assert losses({key: SURFACE[key] for key in ("attributes", "bases")}, api) == []
    for name, old in SURFACE["signatures"].items():
        new = api["signatures"][name]
        assert losses(list(old), new, name) == []
        for key, parameter in new.items():
            before = old.get(key, {"position": None, "default": "new"})
            assert before["position"] in (None, parameter["position"]), f"{name}: {key} has moved"
            assert before["default"] is None or parameter["default"] is not None, f"{name}: {key} is now required"
            if key in old and parameter["default"] != "None":  # None may stand for a default that is worked out
                assert before["default"] in (None, parameter["default"]), f"{name}: {key} has another default"


def test_every_command_keeps_its_flags():
    commands = surface.commands()
    for name, old in SURFACE["commands"].items():
        new = commands[name]
        assert losses(old["flags"] + old["variables"], new["flags"] + new["variables"], name) == []
        assert new["arguments"] >= old["arguments"]
        assert set(new["required"]) <= set(old["required"])


def test_every_route_keeps_its_keys(tmp_path):
    assert losses(SURFACE["service"], surface.routes(tmp_path)) == []


def test_every_result_keeps_its_fields_columns_keys_and_files(tmp_path):
    assert losses(SURFACE["results"], surface.results(tmp_path)) == []
