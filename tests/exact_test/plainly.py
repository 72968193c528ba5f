"""What the tests of replays share: studies, and the statistic worked out row by row."""

import warnings

import numpy as np
from support import small_study

import powerbandit
from powerbandit.analysis.source import Source
from powerbandit.exact_test import batches, check
from powerbandit.exact_test.runner import draws_of

POOLED = {"policy": {"name": "pooled_thompson", "temperature": 1.0}}
RULES = {"trial": {"decisions_per_day": 4, "days": 5, "cooldown": 1, "max_per_day": 2}}
PAST = {"analysis": {"controls": "1 + x + dose(0.7) + lag(action) + lag(outcome)"}}
DOSE = {"analysis": {"controls": "1 + x + dose(0.7) + lag(outcome)"}}


def study_of(*changes):
    tables = {}
    for change in changes:
        tables |= {name: tables.get(name, {}) | keys for name, keys in change.items()}
    return small_study(**tables) | {"format": 2}


def analyze(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return powerbandit.analyze(*arguments, **options)


def replays_of(frame, protocol, count, policy=None):
    """The runner; and for its first replays the draws, actions and P(each treatment), with the frame's rows first."""
    source = Source(frame, {}, [], check.columns_needed(protocol), protocol.study)
    runner, keys = check.reproduce(source, protocol, policy).runner, batches.keys_of(0, 0, count)
    tape, rows = np.zeros((runner.height, count)), np.argsort(runner.history.log.order)
    runner.with_keys(keys, tape)
    action, prob = (runner.records.view(tape, name) for name in ("action", "prob"))
    prob = prob[None] if prob.ndim == 2 else prob[1:]
    return runner, np.array([draws_of(keys, row) for row in rows.tolist()]), action[rows], prob[:, rows]


def statistic(who, controls, tested, weights, outcome):
    """(Σu)'(Σuu')⁻¹(Σu), with a row of `controls` and of `tested` for each decision."""
    root, both = np.sqrt(weights)[:, None], np.column_stack([tested, outcome])
    left = both - controls @ np.linalg.lstsq(root * controls, root * both, rcond=None)[0]
    scores = np.array([((weights * left[:, -1]) @ (left[:, :-1] * (who == one)[:, None])) for one in np.unique(who)])
    return scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0))
