"""Which effect a real trial estimates, when its learner steered what the effect depends on, or who was available.

Weights undo the probability of each decision's own action, and not of the earlier ones. So the effect is an average
over the histories that the trial's own policy led to.
"""

import numpy as np
from scipy import special

from powerbandit.data.calibration import WARN, score_p_value
from powerbandit.data.log import Log
from powerbandit.study.formula import Formula
from powerbandit.study.model import moderator_formula
from powerbandit.study.past import HABITUATION, remembered
from powerbandit.study.spec import Study

ESTIMAND = (
    "The effects are averages over the histories that this trial's own probabilities led to. If the effect depends on "
    "earlier treatment, as through a dose, habituation or who is available, a trial at even odds would find another."
)
PERSONAL = 0.03
"""Participants' mean probabilities count as differing if their standard deviation is above this."""


def estimand_of(log: Log) -> str | None:
    return ESTIMAND if log.probabilities_vary else None


def steering_cautions(log: Log, study: Study | None, moderators: str) -> list[str]:
    """Warnings, where the study or the log gives a reason to think that the difference matters."""
    if not log.probabilities_vary:
        return []
    cautions = []
    if study and (steered := _steered_variables(study) - Formula(moderators).variables):
        names = ", ".join(sorted(steered))
        cautions.append(
            f"The study expects the effect to depend on {names}, which the learner steered. The estimate is the "
            f"average effect under this learner, and may differ from the effect at even odds. To see how it depends "
            f"on that, add {names} to the moderators."
        )
    personal = study is not None and bool(study.effect.between_sd)
    has_rules = study is not None and bool(study.trial.cooldown or study.trial.max_per_day)
    if (personal and has_rules) or ((has_rules or _treatment_costs_availability(log)) and _favoured_are_scarce(log)):
        cautions.append(
            "Treatment makes a participant unavailable for a while, so those whom the learner treats most give the "
            "fewest decisions. If effects differ between participants, the estimate leans towards those who gain "
            "least, and can differ from 0 when the mean effect over participants is 0. It is still the effect at the "
            "decisions that were available."
        )
    return cautions


def _steered_variables(study: Study) -> set[str]:
    """Those that the planned effect depends on, and that follow from earlier actions."""
    variables = remembered(Formula(moderator_formula(study)).variables)
    return variables | {HABITUATION} if study.habituation else variables


def _favoured_are_scarce(log: Log) -> bool:
    """Whether participants with a higher probability of treatment were available less often."""
    who = log.participant[log.available]
    counts, rows = np.bincount(who, minlength=len(log.ids)), np.bincount(log.participant, minlength=len(log.ids))
    treated = log.treatment_probs.sum(axis=0)
    present = counts > 0
    prob = np.bincount(who, treated[log.available], len(log.ids))[present] / counts[present]
    share = counts[present] / (1 if log.available.all() else rows[present])
    if len(prob) < 4 or prob.std() < PERSONAL or not np.ptp(share):
        return False
    correlation = max(np.corrcoef(prob, share)[0, 1], -1 + 1e-12)
    return bool(special.ndtr(np.arctanh(min(correlation, 0.0)) * np.sqrt(len(prob) - 3)) < 0.01)


def _treatment_costs_availability(log: Log) -> bool:
    """Whether the decision after a treatment was less often available than chance allows."""
    if log.time is None or log.available.all():
        return False
    rows = np.flatnonzero(log.available[:-1] & log.draws[:-1] & (log.first[1:] == log.first[:-1]))
    if not len(rows):
        return False
    treated, prob = log.action[rows] > 0, log.treatment_probs[:, rows].sum(axis=0)
    following = log.available[rows + 1] - log.available[rows + 1].mean()
    return bool(following @ (treated - prob) < 0 and score_p_value(treated, prob, following) < WARN)
