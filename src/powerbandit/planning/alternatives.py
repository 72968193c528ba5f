"""Studies much like the planned one that would allow wider bounds."""

from dataclasses import dataclass

import numpy as np

from powerbandit.design.bounds import Bounds
from powerbandit.errors import InputError
from powerbandit.planning.estimands import is_steered_from_zero
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.runs import run_job
from powerbandit.planning.search import FRESH, Confirmed, Search, extreme_policies, job_for, least_rate
from powerbandit.planning.solving import limits_of
from powerbandit.planning.validity import COVERAGE, TYPE_1, Validity
from powerbandit.policies.randomizer import Randomizer
from powerbandit.simulation.result import Simulation
from powerbandit.simulation.workers import check_size
from powerbandit.study.past import LAG_OUTCOME

WORTH_SAYING = 0.01
"""The least widening of a bound that is reported."""


@dataclass(frozen=True)
class ExactAlternative:
    """An estimate, from fewer trials than a plan has."""

    pi_min: float
    pi_max: float
    benefit_share: float
    benefit_per_decision: float


def resized(prepared: Prepared, participants: int, trials: int) -> Prepared | None:
    try:
        other = prepared.changed({"trial.participants": participants}, same_population=True)
        check_size(other.model, trials)
    except InputError:
        return None
    return other


def best_control(prepared: Prepared) -> tuple[str, Prepared] | None:
    """Among the variables that the study has, the control that removes the most noise, if it removes 1% or more."""
    study = prepared.study
    candidates = [
        f"`{name}`" if not name.replace(".", "_").isidentifier() else name for name in prepared.model.supports
    ]
    if study.outcome.autocorrelation or study.outcome.baseline_sd or prepared.pilot:
        candidates.append(LAG_OUTCOME)
    if prepared.pilot or isinstance(study.outcome.baseline, str):
        candidates += ["day", "I(day^2)"]
    best, least = None, 0.995 * prepared.population.residual_sd
    known = prepared.model.analyses[0].controls.names
    for term in [term for term in candidates if term.strip("`") not in known][:8]:
        try:
            other = prepared.changed({"analysis.controls": f"{study.analysis.controls} + {term}"})
        except InputError:  # collinear with the controls that it has
            continue
        testable = all(analysis.k < other.model.participants for analysis in other.model.analyses)
        if testable and other.population.residual_sd < least:
            best, least = (term, other), other.population.residual_sd
    return best


def exact_alternative(search: Search, confirmed: Confirmed, chosen: Randomizer, trials: int) -> ExactAlternative | None:
    """The bounds that the re-randomization test would allow, if they are wider.

    The two tests' power is compared on the same trials of the worst case. The coverage must hold too.
    """
    wald, bounds, seed = search.prepared, confirmed.for_power, search.seed - FRESH
    if wald.study.analysis.exact or bounds.scheduled:
        return None
    if (confirmed.bounds.floors - np.maximum(limits_of(wald.model), search.floor)).max() < WORTH_SAYING:
        return None
    too_often = confirmed.narrowed_for == TYPE_1 or TYPE_1 in confirmed.failures
    if too_often and (wald.world().missing_follows_action or is_steered_from_zero(confirmed.first_null)):
        return None  # the estimate itself is then away from 0, under either test
    exact = wald.changed({"analysis.test": "rerandomization", "analysis.replays": None}, same_population=True)

    stage, count = "Trying the re-randomization test", wald.model.participants

    def run(at: Bounds, most: int = trials, *, benefit: bool = True) -> Simulation:
        job = job_for(exact, at, chosen, seed, rule=exact.replanning(at), benefit=benefit)
        return run_job(search.pool, job, most, stage, benefit=benefit)

    worst = min(confirmed.extremes, key=lambda name: least_rate([confirmed.extremes[name]], wald.targets))
    jobs = (
        extreme_policies(wald, confirmed.bounds)[worst].job(each, bounds, seed, None, benefit=False)
        for each in (wald, exact)
    )
    rates = [run_job(search.pool, job, trials, stage, benefit=False).rejection_rates for job in jobs]
    name = min(wald.targets, key=lambda name: rates[0][name] - wald.targets[name].power)
    target = wald.targets[name]
    before, after = (target.needed(count, float(np.clip(each[name], 2 * target.alpha, 0.97))) for each in rates)
    wider = search.solve(exact, after / before)
    if wider is None or not (confirmed.bounds.floors - wider.floors).max() >= WORTH_SAYING:
        return None
    validity, result = Validity(exact, trials), run(wider)
    if validity.excess(COVERAGE, result) > -1 and confirmed.narrowed_for:
        narrower = validity.narrowed(
            wider, confirmed.bounds, [COVERAGE], lambda at, count, _: run(at, count, benefit=False)
        )
        if narrower is not None:
            wider, result = narrower, run(narrower)
    if validity.excess(COVERAGE, result) > 0 or (confirmed.bounds.floors - wider.floors).max() < WORTH_SAYING:
        return None
    return ExactAlternative(wider.pi_min, wider.pi_max, result.benefit_share, result.benefit_per_decision)
