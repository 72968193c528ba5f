"""The further simulations that a plan's report shows. They share their noise, so their differences are sharp."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.errors import InputError
from powerbandit.planning.alternatives import ExactAlternative, best_control, exact_alternative, resized
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.scenarios import scenarios
from powerbandit.planning.search import FRESH, Confirmed, Search
from powerbandit.planning.simulate import timed
from powerbandit.planning.solving import limits_of
from powerbandit.policies.catalog import POLICIES
from powerbandit.policies.fixed import Always, Fixed, Oracle
from powerbandit.policies.randomizer import WRAPPERS, Randomizer
from powerbandit.simulation.logs import Logs
from powerbandit.simulation.result import Simulation
from powerbandit.simulation.workers import check_size
from powerbandit.simulation.yardsticks import yardstick
from powerbandit.study.tables import Scenario

EXPLAINED = 0.1
LOGGED_DECISIONS = 300_000
CHEAP_DECISIONS = 4_000_000
"""A run of this many decisions costs little, so a small study's evidence has at least that many."""


@dataclass(frozen=True, eq=False)
class Evidence:
    trials: int
    """In each row of the tables, other than `scenarios`."""
    scenario_trials: int
    by_bounds: pd.DataFrame
    """The power at other symmetric bounds. It is empty if the plan's are not symmetric, or have limits."""
    by_participants: pd.DataFrame
    scenarios: pd.DataFrame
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
    def __init__(self, search: Search, confirmed: Confirmed, own: Randomizer, custom: bool) -> None:
        self.search, self.prepared, self.confirmed, self.own, self.custom = (
            search,
            search.prepared,
            confirmed,
            own,
            custom,
        )
        self.bounds, model, trials = confirmed.bounds, search.prepared.model, search.trials
        least = max(200, min(trials // 5, CHEAP_DECISIONS // (model.participants * model.decisions)))
        self.trials, self.scenario_trials = (min(trials, max(trials // share, least)) for share in (40, 12))
        self.oracle = self.prepared.randomizer(Oracle(), "clip")

    def gather(self) -> Evidence:
        return Evidence(
            trials=self.trials,
            scenario_trials=self.scenario_trials,
            by_bounds=pd.DataFrame(self._by_bounds()),
            by_participants=pd.DataFrame(self._by_participants()),
            scenarios=pd.DataFrame(self._scenarios()),
            policies=pd.DataFrame(self._policies()),
            options=pd.DataFrame(self._options()),
            constants=pd.DataFrame(self._constants()).sort_values(
                ["benefit_share", "average_return"], ascending=False, ignore_index=True
            ),
            by_noise=pd.DataFrame(self._by_noise()),
            exact=None
            if self.custom
            else exact_alternative(self.search, self.confirmed, self.own, self.scenario_trials),
            probabilities=self._probabilities(),
        )

    def _run(
        self,
        stage: str,
        randomizer: Randomizer,
        bounds: Bounds | None = None,
        prepared: Prepared | None = None,
        scenario: Scenario | None = None,
        trials: int | None = None,
    ) -> Simulation:
        """Other bounds, or another study, are run without the plan's rule for solving the bounds again."""
        rule = self.confirmed.replanning if bounds is None and prepared is None else None
        job = (prepared or self.prepared).job(
            bounds or self.bounds, randomizer, self.search.seed - FRESH, scenario, 1.0, rule
        )
        return timed(self.search.pool, job, trials or self.trials, stage)

    def _row(self, run: Simulation) -> dict[str, float]:
        power = min(run.rejection_rates[name] for name in self.prepared.targets)
        measures = (
            "benefit_share",
            "benefit_share_se",
            "average_return",
            "regret",
            "clipped_regret",
            "treatments_per_day",
        )
        return {"power": power, "power_se": run.error_of(power), **{key: getattr(run, key) for key in measures}}

    def _by_bounds(self) -> list[dict[str, Any]]:
        arms = self.prepared.model.arms
        lopsided = arms == 2 and (
            limits_of(self.prepared.model).any() or np.ptp(self.bounds.floors, axis=1).max() > 1e-9
        )
        grid = np.array([] if lopsided else [0.1, 0.25, 0.45, 0.7, 1.0]) / arms
        return [
            {"pi_min": at, **self._row(self._run("Power by bounds", self.oracle, Bounds.of(at, arms)))} for at in grid
        ]

    def _by_participants(self) -> list[dict[str, Any]]:
        model = self.prepared.model
        least = max(analysis.k for analysis in model.analyses) + 2
        counts = sorted({max(least, round(model.participants * share)) for share in (0.6, 0.8, 1.2, 1.5)})
        studies = filter(None, (resized(self.prepared, count, self.trials) for count in counts))
        return [
            {
                "participants": each.model.participants,
                **self._row(self._run("Power by size", self.oracle, prepared=each)),
            }
            for each in studies
        ]

    def _scenarios(self) -> list[dict[str, Any]]:
        rows = []
        for name, each in scenarios(self.prepared).items():
            run = self._run("Wrong guesses", self.own, scenario=each.truth, trials=self.scenario_trials)
            rate = np.nan
            if each.null is not None:
                null = self._run("Wrong guesses", self.own, scenario=each.null, trials=run.trials)
                rate = max(null.rejection_rates.values())
            row = {"scenario": name, "description": each.description, **self._row(run)}
            rows.append(row | {"type1_error": rate, "type1_error_se": run.error_of(rate)})
        return rows

    def _policies(self) -> list[dict[str, Any]]:
        study = self.prepared.study
        own = type(self.own.policy).__name__ if self.custom else study.policy.name
        pairs = {
            (name, "clip"): self.prepared.randomizer(name, "clip")
            for name, policy in POLICIES.items()
            if (policy.several_arms or not study.arm) and (study.habituation or not policy.needs_habituation)
        }
        pairs |= {(own, name): replace(self.own, wrapper=name) for name, each in WRAPPERS.items() if each.keeps_bounds}
        return [
            {"policy": name, "wrapper": wrapper, "chosen": (name, wrapper) == (own, study.policy.wrapper)}
            | self._row(self._run("Comparing policies", randomizer))
            for (name, wrapper), randomizer in pairs.items()
        ]

    def _constants(self) -> list[dict[str, Any]]:
        """The return is linear in a constant probability unless treatment carries over, so the best is then a bound."""
        model, bounds = self.prepared.model, self.bounds
        job = self.prepared.job(bounds, self.own, self.confirmed.own.seed)
        policies: dict[str, Any] = {f"Always favouring {name}": Always(arm) for arm, name in enumerate(model.arm_names)}
        if model.arms == 2:
            low, high = float(bounds.floors[:, 1].max()), float(bounds.ceilings[:, 1].min())
            probs = dict.fromkeys(np.linspace(low, high, 9 if self.prepared.world().steerable else 2).round(3).tolist())
            policies = {f"Always {prob:g}": Fixed(prob) for prob in probs}
        runs = {
            name: timed(self.search.pool, yardstick(job, policy, "clip"), self.trials, "Constant probabilities")
            for name, policy in policies.items()
        }
        measures = ("mean_probability", "benefit_share", "benefit_share_se", "average_return", "treatments_per_day")
        return [{"rule": name, **{key: getattr(run, key) for key in measures}} for name, run in runs.items()]

    def _by_noise(self) -> list[dict[str, Any]]:
        """An outcome without an sd cannot be made noisier alone, so its availability is cut by as much instead."""
        rows, planned = [], scenarios(self.prepared)["less_available"].truth.set
        assert planned is not None
        for scale in (0.8, 1.0, 1.2, 1.4) if self.confirmed.replanning else ():
            if self.prepared.model.outcome.has_sd:
                key, value, truth = "noise_scale", scale, Scenario(noise_scale=scale)
            else:
                key, value = "availability_scale", round(1.8 - scale, 1)
                truth = Scenario(set={"trial.availability": f"{value / 0.8!r} * ({planned['trial.availability']})"})
            for replanned in (True, False):
                run = self._run(
                    "Solving again", self.own, None if replanned else self.bounds, None, truth, self.scenario_trials
                )
                rows.append({key: value, "replanned": replanned, **self._row(run)})
        return rows

    def _options(self) -> list[dict[str, Any]]:
        """What more participants or one more control would buy, by the closed form at the measured efficiency."""
        prepared, search = self.prepared, self.search
        options: list[tuple[str, Prepared | None, float]] = [("As planned", prepared, 1.0)]
        options.append(("Ten more participants", resized(prepared, prepared.model.participants + 10, self.trials), 1.0))
        if (best := best_control(prepared)) is not None:
            options.append((f"Add the control {best[0]}", best[1], 1.0))
        if prepared.model.outcome.has_sd and not prepared.study.effect.between_sd:
            options.append(
                (f"A new control that explains {EXPLAINED:.0%} of the remaining noise", prepared, 1 / (1 - EXPLAINED))
            )
        rows: list[dict[str, Any]] = []
        for label, study, gain in options:
            bounds = self.bounds if not rows else search.solve(study, gain) if study else None
            if study is not None and bounds is not None:
                randomizer, bounds = self.own if self.custom else study.randomizer(), search.valid(bounds)
                truth = Scenario(noise_scale=gain**-0.5) if gain > 1 else None
                run = self._run("What more would buy", randomizer, bounds, study, truth)
                rows.append({"option": label, "pi_min": bounds.pi_min, "pi_max": bounds.pi_max, **self._row(run)})
        return rows

    def _probabilities(self) -> Floats:
        model = self.prepared.model
        trials = int(np.clip(LOGGED_DECISIONS // (model.participants * model.decisions), 1, self.trials))
        job = self.prepared.job(self.bounds, self.own, self.search.seed - FRESH, replanning=self.confirmed.replanning)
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
