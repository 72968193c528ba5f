"""The `emee2` estimator on the log ratio scale, which centres the action at its own probability and has no weights.

    Σ (Y exp(−c Z'β) − exp(B'α)) [B, c Z] = 0,    c = A − π

With several arms, each treatment a has its own β and its own c = 1{A = a} − π_a.

Each decision counts in proportion to about π(1 − π). So where π follows the history, and the effect varies in ways
that the moderators miss, β is an average that leans towards the decisions at even odds.

Source: the variant of Qian, Yoo, Klasnja, Almirall and Murphy (2021), Biometrika 108, in R's MRTAnalysis.
"""

import numpy as np
import pandas as pd

from powerbandit.arrays import Floats
from powerbandit.inference.centered import centred_stack
from powerbandit.inference.estimator import LOG_RATIO, Estimate, Estimator, Rows, indicators
from powerbandit.inference.ratio import Cells, fit_ratio
from powerbandit.inference.variances import Variance


def _design(rows: Rows) -> tuple[Floats, Floats]:
    centred = indicators(rows.action, rows.arms) - rows.prob[1:]
    return centred_stack(rows, centred), rows.weights * np.ones(len(rows.action))


def _fit(rows: Rows, variance: Variance) -> Estimate | None:
    stack, weights = _design(rows)
    terms = rows.controls, stack[len(rows.controls) : -1], stack[:-1]
    totals = weights[None, :, None], (weights * rows.outcome)[None, :, None]
    return fit_ratio(Cells(*terms, *totals, rows.counts), variance, raw=False)


def _cautions(rows: Rows) -> list[str]:
    probs = rows.prob[1:]
    if not np.ptp(probs, axis=1).any():
        return []
    groups = pd.DataFrame(probs.T).groupby(list(rows.moderators))
    if groups.ngroups <= len(rows.action) / 2 and (groups.nunique() == 1).all(axis=None):
        return []  # the moderators settle the probabilities
    return [
        "emee2 has no weights, and the probabilities vary with more than the moderators. If they follow the history, "
        "it does not estimate the marginal effect. Prefer emee."
    ]


EMEE2 = Estimator("emee2", LOG_RATIO, _fit, _design, several_arms=True, cautions=_cautions)
