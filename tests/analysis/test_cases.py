"""Ordinary files and formulas that once went wrong, with R's answers; and the further estimators against R."""

import json
import os
import warnings

import pandas as pd
import pytest
from support import DATA, run, shared

from powerbandit import InputError, analyze

CASES = json.loads((DATA / "cases" / "cases.json").read_text(encoding="utf-8"))
COMMON = {"id": "id", "time": "day", "estimator": "wcls"}


def outcome_of(case):
    """The effects, if any, and all that was said. A case with an environment of its own runs as a command."""
    path, options = DATA / "cases" / case["file"], COMMON | case["options"]
    if "environment" in case:
        flags = [f"--{key}={value}" for key, value in options.items()] + ["--json"] * ("effects" in case)
        done = run("analyze", path, *flags, env=os.environ | case["environment"], errors="replace")
        assert done.returncode == 0, done.stderr
        return "effects" in case and pd.DataFrame(json.loads(done.stdout)["effects"]), [done.stdout]
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = analyze(path, **options)
    except InputError as error:
        return None, [str(error)]
    return result.effects, result.warnings


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['file']} {' '.join(case['options'].values())}")
def test_case(case):
    effects, said = outcome_of(case)
    if "effects" in case:
        assert effects is not None, said
        expected = pd.DataFrame(case["effects"])
        pd.testing.assert_frame_equal(effects[expected.columns], expected, rtol=1e-6, atol=0)
    else:
        assert any(all(word in each for word in case["mentions"]) for each in said), said


@pytest.mark.parametrize(
    "model", json.loads((DATA / "further.json").read_text(encoding="utf-8")), ids=lambda model: model["estimator"]
)
def test_further_estimators_agree_with_r(model):
    options = {key: value for key, value in model.items() if key not in ("file", "effects")}
    path = DATA / model["file"] if model["file"] == "distal.csv" else shared(f"reference/{model['file']}")
    expected = pd.DataFrame(model["effects"])
    pd.testing.assert_frame_equal(analyze(path, **options).tidy()[expected.columns], expected, rtol=1e-6, atol=0)
