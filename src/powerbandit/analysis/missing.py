"""Missing outcomes in a real log: the weights of a `missing_model`, and whether one is needed."""

import numpy as np

from powerbandit.analysis.sample import Sample
from powerbandit.arrays import Flags, Floats
from powerbandit.data.calibration import WARN, score_p_value
from powerbandit.data.log import Log
from powerbandit.errors import InputError
from powerbandit.inference.missing import recording_chances
from powerbandit.study.formula import Formula
from powerbandit.study.past import ACTION

SMALL_CHANCE, NO_CHANCE = 0.05, 0.001


def row_weights(sample: Sample, randomized: Flags | None = None) -> tuple[Floats, list[str]]:
    """Each row's weight, with warnings about them. Only the log's `randomized` rows are fitted: by default, all."""
    if (recording := sample.recording) is None:
        return np.broadcast_to(1.0, len(sample.rows)), []
    if not recording.names:
        raise InputError(
            'The missing model has no terms. Give those that predict a missing outcome, as in "action * x".'
        )
    fitted = np.ones(len(recording.rows), dtype=bool) if randomized is None else randomized[recording.rows]
    chance = recording_chances(recording.x[None], recording.recorded[None], fitted[None])[0]
    weights, warnings = 1 / chance[recording.used], []
    if (heavy := fitted & recording.recorded & (chance < SMALL_CHANCE)).any():
        warnings.append(
            f"The missing model gives the outcome of {sample.log.listed(recording.rows[heavy])} less than a "
            f"{SMALL_CHANCE:.0%} chance of being recorded, so one outcome stands for up to "
            f"{1 / chance[heavy].min():,.0f} decisions. The estimate may be unstable, and its interval too narrow. "
            "Check whether a model with fewer terms gives the same answer."
        )
    if (unseen := fitted & ~recording.recorded & (chance < NO_CHANCE)).any():
        warnings.append(
            f"By the missing model, no decision like {sample.log.listed(recording.rows[unseen])} has an outcome. No "
            "weight can stand for those, so the estimate may still be biased. Use a model with fewer terms, or leave "
            "such decisions out of every arm with --available."
        )
    return weights, warnings


def missing_cautions(log: Log, missing_model: str | None) -> list[str]:
    """Whether the share of outcomes that are missing differs between arms, with no model that allows for it."""
    missing = np.isnan(log.outcome) & log.available
    allowed_for = missing_model and Formula(missing_model).variables & {ACTION, log.names["action"]}
    if allowed_for or log.probabilities_doubted or not missing.any():
        return []
    rows = log.available & log.draws
    action, probs = log.action[rows], log.arm_probs(rows)
    x = missing[rows] - missing[rows].mean()
    tested = [(1, probs[1])] if log.arms == 2 else list(enumerate(probs))  # of two arms, each tells of the other
    if 2 * len(tested) * min(score_p_value(action == arm, prob, x) for arm, prob in tested) >= WARN:
        return []
    arms = ["without treatment", "after treatment"] if log.arms == 2 else [f"after {name}" for name in log.arm_names]
    shares = ", ".join(f"{missing[log.available & (log.action == at)].mean():.0%} {arm}" for at, arm in enumerate(arms))
    remedy = "The model lacks the action. Add it to" if missing_model else "Weight the recorded rows with"
    return [
        f"The share of outcomes that are missing differs between arms: {shares}. Treatment seems to change whether an "
        f"outcome is recorded, so the recorded ones alone can show an effect where there is none. {remedy} "
        '--missing-model, as in "action * x", where x is whatever predicts both the outcome and its being missing.'
    ]
