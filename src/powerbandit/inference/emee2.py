"""The `emee2` estimator on the log ratio scale, which centres the action at its own probability and has no weights.

    Σ (Y exp(−c Z'β) − exp(B'α)) [B, c Z] = 0,    c = A − π

Each decision counts in proportion to about π(1 − π). So where π follows the history, and the effect varies in ways
that the moderators miss, β is an average that leans towards the decisions at even odds.

Source: the variant of Qian, Yoo, Klasnja, Almirall and Murphy (2021), Biometrika 108, in R's MRTAnalysis.
"""

import numpy as np
import pandas as pd

from powerbandit.arrays import Floats
from powerbandit.inference.centered import centred_stack
from powerbandit.inference.estimator import LOG_RATIO, Estimate, Estimator, Rows
from powerbandit.inference.ratio import fit_ratio
from powerbandit.inference.variances import Variance


def _design(rows: Rows) -> tuple[Floats, Floats]:
    return centred_stack(rows, (rows.action - rows.prob)[None]), np.ones(len(rows.action))


def _fit(rows: Rows, variance: Variance) -> Estimate | None:
    instruments = _design(rows)[0][:-1]
    exposure = instruments[len(rows.controls) :]
    return fit_ratio(rows.controls, exposure, instruments, rows.outcome, rows.counts, variance, raw=False)


def _cautions(rows: Rows) -> list[str]:
    if np.ptp(rows.prob) == 0:
        return []
    groups = pd.Series(rows.prob).groupby(list(rows.moderators))
    if groups.ngroups <= len(rows.prob) / 2 and groups.nunique().max() == 1:  # the moderators settle the probability
        return []
    return [
        "emee2 has no weights, and the probabilities vary with more than the moderators. If they follow the history, "
        "it does not estimate the marginal effect. Prefer emee."
    ]


EMEE2 = Estimator("emee2", LOG_RATIO, _fit, _design, cautions=_cautions)
