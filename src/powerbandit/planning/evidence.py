"""The further simulations that a plan's report shows. They share their noise, so their differences are sharp."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.errors import InputError
from powerbandit.planning.alternatives import ExactAlternative, best_control, exact_alternative, resized
from powerbandit.planning.estimands import is_steered_from_zero
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.runs import Stopping, clears, run_job
from powerbandit.planning.scenarios import planned_availability, scenarios
from powerbandit.planning.search import FRESH, Confirmed, Search, job_for, least_rate
from powerbandit.planning.solving import limits_of
from powerbandit.policies.base import Policy
from powerbandit.policies.catalog import POLICIES
from powerbandit.policies.fixed import Always, Fixed, Oracle
from powerbandit.policies.randomizer import WRAPPERS, Randomizer
from powerbandit.simulation.logs import Logs
from powerbandit.simulation.result import Rate, Simulation
from powerbandit.simulation.verdicts import levels
from powerbandit.simulation.workers import check_size
from powerbandit.simulation.yardsticks import yardstick
from powerbandit.study.tables import Scenario

EXPLAINED = 0.1
LOGGED_DECISIONS = 300_000
LEAST_TRIALS = 200
CHEAP_DECISIONS = 4_000_000
"""A run of this many decisions costs little, so a small study's evidence has that many; or half, if it is settled."""
ROUGH = 0.035
"""A power with a greater standard error is never settled, however far it is from the power asked for."""
FALSE_ALARM = 0.002
"""The chance that one scenario's Type 1 error is called high though it is not."""
BENEFIT = (
    "benefit_share",
    "benefit_share_se",
    "benefit_per_decision",
    "benefit_per_decision_se",
    "benefit_trials",
    "oracle_barely_helps",
    "worse_than_even_odds",
    "average_return",
    "regret",
    "clipped_regret",
    "treatments_per_day",
)

Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Evidence:
    """Each row of a table says how many trials it had."""

    trials: int
    """The most in a row of the tables, other than `scenarios` and `by_noise`."""
    scenario_trials: int
    by_bounds: pd.DataFrame
    """The power at other symmetric bounds. It is empty if the plan's are not symmetric, or have limits."""
    by_participants: pd.DataFrame
    scenarios: pd.DataFrame
    false_alarms: dict[str, bool]
    """The scenarios whose Type 1 error is clearly too high, and for each whether the policy steered the effect."""
    policies: pd.DataFrame
    options: pd.DataFrame
    constants: pd.DataFrame
    """Single probabilities within the bounds, the best first. With several arms, each arm favoured throughout."""
    by_noise: pd.DataFrame
    """For a study that solves its bounds again: the power against the true noise, with that rule and without it."""
    exact: ExactAlternative | None
    """For a study with the Wald test: the wider bounds that the re-randomization test would allow, if it would."""
    probabilities: Floats
    """(treatments, 3, decisions): the 10th percentile, mean and 90th percentile over participants."""


class Gatherer:
    def __init__(self, search: Search, confirmed: Confirmed, chosen: Randomizer, custom: bool) -> None:
        self.search, self.prepared, self.confirmed = search, search.prepared, confirmed
        self.chosen, self.custom, self.bounds, self.seed = chosen, custom, confirmed.bounds, search.seed - FRESH
        model, trials = search.prepared.model, search.trials
        cheap = min(trials // 5, CHEAP_DECISIONS // (model.participants * model.decisions))
        self.trials, self.scenario_trials = (
            min(trials, max(trials // share, cheap, LEAST_TRIALS)) for share in (40, 12)
        )
        self.least = max(cheap // 2, LEAST_TRIALS)
        self.oracle = self.prepared.randomizer(Oracle(), "clip")

    def gather(self) -> Evidence:
        exact = (
            None if self.custom else exact_alternative(self.search, self.confirmed, self.chosen, self.scenario_trials)
        )
        rows, false_alarms = self._scenarios()
        return Evidence(
            trials=self.trials,
            scenario_trials=self.scenario_trials,
            by_bounds=pd.DataFrame(self._by_bounds()),
            by_participants=pd.DataFrame(self._by_participants()),
            scenarios=pd.DataFrame(rows),
            false_alarms=false_alarms,
            policies=pd.DataFrame(self._policies()),
            options=pd.DataFrame(self._options()),
            constants=pd.DataFrame(self._constants()).sort_values(
                ["benefit_per_decision", "average_return"], ascending=False, ignore_index=True
            ),
            by_noise=pd.DataFrame(self._by_noise()),
            exact=exact,
            probabilities=self._probabilities(),
        )

    def _row(
        self,
        stage: str,
        randomizer: Randomizer,
        *,
        bounds: Bounds | None = None,
        prepared: Prepared | None = None,
        truth: Scenario | None = None,
        trials: int | None = None,
        benefit: bool = True,
    ) -> Row:
        """Other bounds, or another study, are run without the plan's rule for solving the bounds again."""
        rule = self.confirmed.replanning if bounds is None and prepared is None else None
        prepared, bounds, most = prepared or self.prepared, bounds or self.bounds, trials or self.trials

        def settled(run: Simulation) -> bool:
            return all(
                run.rate_of(name).error <= ROUGH
                and clears(abs(run.rejection_rates[name] - target.power), run.error_of(target.power), run.trials, most)
                for name, target in self.prepared.targets.items()
            )

        job = job_for(prepared, bounds, randomizer, self.seed, truth=truth, rule=rule, benefit=benefit)
        job = replace(job, intervals=False)
        run = run_job(self.search.pool, job, most, stage, benefit=benefit, stopping=self._stopping(settled))
        power, rates = least_rate([run], self.prepared.targets), map(run.rate_of, self.prepared.targets)
        short = any(
            rate.value + 2 * rate.error < target.power
            for rate, target in zip(rates, self.prepared.targets.values(), strict=True)
        )
        return power.columns("power") | {"short_of_power": short} | {key: getattr(run, key) for key in BENEFIT}

    def _stopping(self, settled: Callable[[Simulation], bool]) -> Stopping | None:
        return Stopping(self.least, settled) if self.search.stops_early else None

    def _by_bounds(self) -> list[Row]:
        arms = self.prepared.model.arms
        lopsided = arms == 2 and (
            limits_of(self.prepared.model).any() or np.ptp(self.bounds.floors, axis=1).max() > 1e-9
        )
        grid = np.array([] if lopsided else [0.1, 0.25, 0.45, 0.7, 1.0]) / arms
        return [
            {"pi_min": at} | self._row("Power by bounds", self.oracle, bounds=Bounds.of(at, arms), benefit=False)
            for at in grid
        ]

    def _by_participants(self) -> list[Row]:
        model = self.prepared.model
        least = max(analysis.k for analysis in model.analyses) + 2
        counts = sorted({max(least, round(model.participants * share)) for share in (0.6, 0.8, 1.2, 1.5)})
        studies = filter(None, (resized(self.prepared, count, self.trials) for count in counts))
        return [
            {"participants": each.model.participants}
            | self._row("Power by size", self.oracle, prepared=each, benefit=False)
            for each in studies
        ]

    def _scenarios(self) -> tuple[list[Row], dict[str, bool]]:
        rows, false_alarms = [], {}
        for name, each in scenarios(self.prepared).items():
            row = self._row("Wrong guesses", self.chosen, truth=each.truth, trials=self.scenario_trials)
            type1_error = Rate(np.nan, np.nan, 0)
            if each.null is not None:
                null = self._null(each.null)
                type1_error = max(map(null.rate_of, null.rejection_rates))
                if type1_error.value > self._alarming(null.trials):
                    false_alarms[name] = is_steered_from_zero(null)
            rows.append({"scenario": name, "description": each.description} | row | type1_error.columns("type1_error"))
        return rows, false_alarms

    def _null(self, truth: Scenario) -> Simulation:
        most, rule = self.scenario_trials, self.confirmed.replanning
        limit = self._alarming(most)

        def settled(run: Simulation) -> bool:
            return clears(limit - max(run.rejection_rates.values()), run.error_of(limit), run.trials, most)

        job = job_for(self.prepared, self.bounds, self.chosen, self.seed, truth=truth, rule=rule, benefit=False)
        return run_job(self.search.pool, job, most, "Wrong guesses", benefit=False, stopping=self._stopping(settled))

    def _alarming(self, trials: int) -> float:
        """The Type 1 error in so many trials above which chance is no longer a likely cause."""
        alphas = levels(self.prepared.model)
        usual, chance = max(*alphas.values(), *self.confirmed.null.rejection_rates.values()), FALSE_ALARM / len(alphas)
        allowed = stats.binom.isf(chance, trials, usual)
        if self.prepared.study.analysis.exact:  # its critical value is simulated too
            allowed = stats.betabinom.isf(chance, trials, usual * trials, (1 - usual) * trials)
        return min(float(allowed + 0.5) / trials, 1.0)

    def _policies(self) -> list[Row]:
        study = self.prepared.study
        chosen = type(self.chosen.policy).__name__ if self.custom else study.policy.name
        pairs = {
            (name, "clip"): self.prepared.randomizer(name, "clip")
            for name, policy in POLICIES.items()
            if (policy.several_arms or not study.arm) and (study.habituation or not policy.needs_habituation)
        }
        pairs |= {
            (chosen, name): replace(self.chosen, wrapper=name) for name, each in WRAPPERS.items() if each.keeps_bounds
        }
        return [
            {"policy": name, "wrapper": wrapper, "chosen": (name, wrapper) == (chosen, study.policy.wrapper)}
            | self._row("Comparing policies", randomizer)
            for (name, wrapper), randomizer in pairs.items()
            if name == chosen or self._can_run(randomizer)
        ]

    def _can_run(self, randomizer: Randomizer) -> bool:
        """A policy that is only there for comparison may have a limit that the study is past."""
        try:
            randomizer.policy.start(self.prepared.population.setting, 1)
        except InputError:
            return False
        return True

    def _constants(self) -> list[Row]:
        """The return is linear in a constant probability unless treatment carries over, so the best is then a bound."""
        model, bounds = self.prepared.model, self.bounds
        job = self.prepared.job(bounds, self.chosen, self.confirmed.chosen.seed)
        policies: dict[str, Policy] = {
            f"Always favouring {name}": Always(arm) for arm, name in enumerate(model.arm_names)
        }
        if model.arms == 2:
            low, high = float(bounds.floors[:, 1].max()), float(bounds.ceilings[:, 1].min())
            probs = dict.fromkeys(np.linspace(low, high, 9 if self.prepared.world().steerable else 2).round(3).tolist())
            policies = {f"Always {prob:g}": Fixed(prob) for prob in probs}
        trials = min(self.trials, self.least) if self.search.stops_early else self.trials
        runs = {
            name: run_job(self.search.pool, yardstick(job, policy, "clip"), trials, "Constant probabilities")
            for name, policy in policies.items()
        }
        return [
            {"rule": name} | {key: getattr(run, key) for key in ("mean_probability", *BENEFIT)}
            for name, run in runs.items()
        ]

    def _by_noise(self) -> list[Row]:
        """An outcome without an sd cannot be made noisier alone, so its availability is cut by as much instead."""
        rows = []
        for scale in (0.8, 1.0, 1.2, 1.4) if self.confirmed.replanning else ():
            if self.prepared.model.outcome.has_sd:
                key, value, truth = "noise_scale", scale, Scenario(noise_scale=scale)
            else:
                key, value = "availability_scale", round(1.8 - scale, 1)
                truth = Scenario(set={"trial.availability": f"{value!r} * ({planned_availability(self.prepared)})"})
            for replanned in (True, False):
                held = None if replanned else self.bounds
                row = self._row("Solving again", self.chosen, bounds=held, truth=truth, trials=self.scenario_trials)
                rows.append({key: value, "replanned": replanned} | row)
        return rows

    def _options(self) -> list[Row]:
        """What more participants or one more control would buy, by the closed form at the measured efficiency."""
        prepared, search = self.prepared, self.search
        options: list[tuple[str, Prepared | None, float]] = [("As planned", prepared, 1.0)]
        options.append(("Ten more participants", resized(prepared, prepared.model.participants + 10, self.trials), 1.0))
        if (best := best_control(prepared)) is not None:
            term, controlled = best
            options.append((f"Add the control {term}", controlled, 1.0))
        if prepared.model.outcome.has_sd and not prepared.study.effect.between_sd:
            options.append(
                (f"A new control that explains {EXPLAINED:.0%} of the remaining noise", prepared, 1 / (1 - EXPLAINED))
            )
        rows: list[Row] = []
        for label, study, gain in options:
            bounds = self.bounds if not rows else search.solve(study, gain) if study else None
            if study is not None and bounds is not None:
                randomizer, bounds = self.chosen if self.custom else study.randomizer(), search.valid(bounds)
                truth = Scenario(noise_scale=gain**-0.5) if gain > 1 else None
                row = self._row("What more would buy", randomizer, bounds=bounds, prepared=study, truth=truth)
                rows.append({"option": label, "pi_min": bounds.pi_min, "pi_max": bounds.pi_max} | row)
        return rows

    def _probabilities(self) -> Floats:
        model = self.prepared.model
        trials = int(np.clip(LOGGED_DECISIONS // (model.participants * model.decisions), 1, self.trials))
        job = self.prepared.job(self.bounds, self.chosen, self.seed, replanning=self.confirmed.replanning)
        try:
            check_size(model, trials, logged=True)
        except InputError:
            return np.empty((0, 3, model.decisions))
        job = replace(job, collect=_randomized, exact=False, tested=False)
        probs = np.ma.masked_invalid(
            np.concatenate(self.search.pool.run(job, trials, "Probabilities over time").collected)
        )
        ordered, counts = np.sort(probs.filled(np.inf), axis=0), probs.count(axis=0)
        low, high = (np.take_along_axis(ordered, (share * counts).astype(int)[None], axis=0)[0] for share in (0.1, 0.9))
        return np.where(counts > 0, np.array([low, probs.mean(axis=0).filled(np.nan), high]), np.nan).transpose(2, 0, 1)


def _randomized(logs: Logs) -> Floats:
    """(participants, decisions, treatments) probabilities, NaN where there was no randomization."""
    prob = logs.prob[..., None] if logs.prob.ndim == 3 else logs.prob[..., 1:]
    return np.where(logs.available[..., None], prob, np.nan).reshape(-1, *prob.shape[2:])
