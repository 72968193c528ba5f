"""The effect that the primary analysis estimates, and how a policy can move it.

That effect is an average over the randomized decisions. Where treatment changes which decisions those are, or what
the effect is at them, it is one thing under the policy and another at even odds. Both are true effects.
"""

from dataclasses import replace

import numpy as np

from powerbandit.arrays import Flags, Floats
from powerbandit.planning.runs import run_job
from powerbandit.policies.fixed import Fixed
from powerbandit.simulation.job import Job
from powerbandit.simulation.result import Simulation
from powerbandit.simulation.workers import Workers
from powerbandit.simulation.yardsticks import yardstick
from powerbandit.study.past import ACTION, HABITUATION, LAG_ACTION, LAG_OUTCOME, remembered
from powerbandit.world.world import World

ERRORS = 3.0
MATERIAL = 0.1
"""Two true effects differ if they are this many of an estimate's standard deviations apart, and `ERRORS` Monte Carlo
errors."""
LEAST_TRIALS, USUAL_TRIALS = 20, 200
UNNAMED = "the policy's own choices change the decisions that the effect is averaged over"


def with_even_odds(pool: Workers, job: Job, run: Simulation) -> Simulation:
    """The run, with its estimands at even odds. They need a further run only where a policy can steer."""
    even = run
    if getattr(job.environment, "steerable", True):
        tested = replace(yardstick(job, Fixed(), "none"), tested=True)
        even = run_job(pool, tested, even_trials(run), "Even odds", benefit=False)
    return replace(run, estimands=run.estimands.assign(at_even_odds=even.estimands.under_policy))


def even_trials(run: Simulation) -> int:
    """A true effect has none of the outcome's noise, so it needs few trials."""
    return min(run.trials, max(run.trials // 20, min(run.trials // 4, USUAL_TRIALS), LEAST_TRIALS))


def steered_terms(run: Simulation) -> Flags:
    """Which terms' true values under the policy differ from those at even odds."""
    return _differs(run, run.estimands.at_even_odds.to_numpy(), 1 / run.trials + 1 / even_trials(run))


def is_steered_from_zero(null: Simulation) -> bool:
    """Whether a world with no mean effect has one among the decisions that the policy leaves to be randomized."""
    return bool(_differs(null, np.zeros(len(null.estimands)), 1 / null.trials).any())


def _differs(run: Simulation, others: Floats, variance_share: float) -> Flags:
    """A trial's true effect varies less than its estimate, so the estimate's sd bounds the Monte Carlo error."""
    distance = abs(run.estimands.under_policy.to_numpy() - others)
    return np.asarray(distance > run._estimate_sd * max(MATERIAL, ERRORS * variance_share**0.5))


def rule_words(world: World) -> str:
    trial = world.model.study.trial
    rules = {
        "the cooldown": trial.cooldown,
        "the daily maximum": (trial.max_per_day or np.inf) < trial.decisions_per_day,
    }
    return " and ".join(name for name, applies in rules.items() if applies)


def causes(world: World) -> str:
    """How a policy can move the effect in this world. It completes "… because"."""
    model = world.model
    changes = [world.changes[key].variables for key in ("effect_scale", "extra_effect") if key in world.changes]
    if model.ratio or world.bounded:  # the effect, as a difference or within the range, then follows the baseline
        baselines = world.given.get("outcome.baseline"), world.changes.get("extra_baseline")
        changes += [each.variables for each in baselines if each is not None]
    reasons = _selections(world)
    if moved := _moved(model.effect.variables.union(*changes), world):
        reasons.insert(0, f"the effect depends on {moved}, which the policy's own choices move")
    return ", and ".join(reasons) or UNNAMED


def selection_causes(world: World) -> str:
    """As `causes`, for a world with no mean effect: how a policy changes whose decisions count."""
    return ", and ".join(_selections(world)) or UNNAMED


def _selections(world: World) -> list[str]:
    reasons = []
    if rules := rule_words(world):
        result = "the policy changes which decisions are randomized"
        if world.between_sd:
            result = "those whom the policy finds to benefit, and treats most, are available least often"
        reasons.append(f"under {rules} a treatment holds back later decisions, so {result}")
    for key, words in (("trial.availability", "availability"), ("outcome.missing", "the recording of outcomes")):
        if key in world.given and (moved := _moved(world.given[key].variables, world)):
            reasons.append(f"{words} depends on {moved}")
    return reasons


def _moved(variables: frozenset[str], world: World) -> str:
    """Those of the variables that follow from treatment, in words."""
    known = {LAG_ACTION: "the previous treatment", LAG_OUTCOME: "the latest outcome", ACTION: "the treatment"}
    words = [known.get(name, "the recent dose") for name in sorted(remembered(variables) | variables & {ACTION})]
    if HABITUATION in variables and world.model.study.habituation:
        words.append("habituation")
    return " and ".join(dict.fromkeys(words))


def estimand_warnings(job: Job, run: Simulation) -> tuple[str, ...]:
    """One warning if the policy moves any term, and otherwise none."""
    steered = run.estimands[steered_terms(run)]
    if steered.empty:
        return ()
    cause = causes(job.environment) if isinstance(job.environment, World) else UNNAMED
    alone = len(run.estimands) == 1 and steered.term.iloc[0] == "(Intercept)"
    scale = "" if job.model.estimator.scale.additive else ", as a log ratio,"
    values = "; ".join(
        f"{'the average effect' if alone else f'the term {row.term}'}{scale} is {row.under_policy:.3g} under the "
        f"policy and {row.at_even_odds:.3g} at even odds"
        for row in steered.itertuples()
    )
    return (
        f"The policy changes the effect that the trial estimates: {values}. That is because {cause}. The power and "
        "the coverage are for the effect under the policy.",
    )
