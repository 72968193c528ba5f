"""Pilots whose logs show rules, blanks or personal effects."""

import numpy as np
import pytest
from support import logs_of

from powerbandit import closed_form, load_study, simulate

TRIAL = {"participants": 60, "days": 15, "decisions_per_day": 4}


def study_from(tmp_path, edit=lambda frame: frame, effect=None, **trial):
    """The study that made a pilot, and the study that is planned from that pilot."""
    truth = {"trial": TRIAL | trial, "effect": {"coefficients": [0.1]} | (effect or {}), "outcome": {"sd": 1}}
    edit(logs_of(truth, policy="fixed")[0].frame()).to_csv(path := tmp_path / "pilot.csv", index=False)
    changes = {"pilot.file": str(path), "outcome.sd": None, "trial.availability": None, "effect.between_sd": None}
    return truth, load_study(truth, changes)


@pytest.mark.parametrize("dropped", [[], ["held_back"]])
def test_a_pilots_cooldown_is_not_charged_twice(tmp_path, dropped):
    studies = study_from(tmp_path, lambda frame: frame.drop(columns=dropped), cooldown=2, availability=0.8)
    truth, planned = (simulate(each, policy="fixed", pi_min=0.5, trials=100) for each in studies)
    assert planned.treatments_per_day == pytest.approx(truth.treatments_per_day, rel=4 / np.sqrt(4 * 2000))
    assert any("held a decision back" in each for each in planned.warnings) == bool(dropped)


def test_outcomes_that_are_blank_while_unavailable_are_not_missing(tmp_path):
    def blanked(frame):
        return frame.assign(outcome=frame.outcome.where(frame.available == 1))

    truth, planned = study_from(tmp_path, blanked, availability=0.5)
    needed = closed_form(load_study(planned, {"trial.availability": 0.5})).participants_needed
    assert needed == pytest.approx(closed_form(truth).participants_needed, rel=4 * np.sqrt(2 / 1800))


@pytest.mark.parametrize("sd", [0, 0.6])
def test_personal_effects_in_a_pilot_are_pointed_out(tmp_path, sd):
    found = [
        each for each in closed_form(study_from(tmp_path, effect={"between_sd": sd})[1]).warnings if "differ" in each
    ]
    assert len(found) == bool(sd)
    for warning in found:
        assert float(warning.split("about ")[1].split(". ")[0]) == pytest.approx(sd, rel=4 / np.sqrt(2 * 60))


def test_availability_is_not_guessed_from_days_that_the_log_lacks(tmp_path):
    def renumbered(frame):
        frame = frame[frame.available == 1]
        return frame.assign(decision=frame.groupby("participant").cumcount()).drop(columns="day")

    said = " ".join(closed_form(study_from(tmp_path, renumbered, availability=0.3)[1]).warnings)
    assert "assumed to be 100%" in said
    assert "would be" not in said


@pytest.mark.parametrize(("available", "warns"), [("available & day < 7", True), ("available == 1", False)])
def test_days_that_an_expression_leaves_out_are_pointed_out(tmp_path, available, warns):
    study = load_study(study_from(tmp_path, availability=0.8)[1], {"pilot.available": available})
    assert any("nobody is available on 8" in each for each in closed_form(study).warnings) == warns
