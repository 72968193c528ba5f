"""The further simulations that a plan's report shows. They share their noise, so their differences are sharp."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.errors import InputError
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.scenarios import scenarios
from powerbandit.planning.search import FRESH, Search
from powerbandit.planning.simulate import timed
from powerbandit.policies.catalog import POLICIES, SEVERAL_ARMS
from powerbandit.policies.fixed import Oracle
from powerbandit.policies.randomizer import Randomizer
from powerbandit.simulation.logs import Logs
from powerbandit.simulation.result import Simulation, rate_error
from powerbandit.simulation.workers import check_size
from powerbandit.study.spec import Scenario
from powerbandit.study.terms import LAG_OUTCOME

EXPLAINED = 0.1
LOGGED_DECISIONS = 300_000


@dataclass(frozen=True, eq=False)
class Evidence:
    trials: int
    by_bounds: pd.DataFrame
    by_participants: pd.DataFrame
    scenarios: pd.DataFrame
    policies: pd.DataFrame
    options: pd.DataFrame
    probabilities: Floats
    """(treatments, 3, decisions): the 10th percentile, mean and 90th percentile over participants."""


def closed_power(prepared: Prepared, bounds: Bounds, participants: int) -> float:
    """The closed form's least power over the planned tests."""
    return min(target.power_at(participants * bounds.worst_case(target), participants) for target in prepared.targets)


class Gatherer:
    def __init__(self, search: Search, bounds: Bounds, own: Randomizer, custom: bool) -> None:
        self.search, self.prepared, self.bounds, self.own, self.custom = search, search.prepared, bounds, own, custom
        self.trials = min(search.trials, max(search.trials // 5, 200))
        self.oracle = self.prepared.randomizer(Oracle(), "clip")

    def gather(self) -> Evidence:
        tables = self._by_bounds(), self._by_participants(), self._scenarios(), self._policies(), self._options()
        return Evidence(self.trials, *map(pd.DataFrame, tables), self._probabilities())  # type: ignore[call-arg]

    def _run(
        self,
        stage: str,
        randomizer: Randomizer,
        bounds: Bounds | None = None,
        prepared: Prepared | None = None,
        scenario: Scenario | None = None,
    ) -> Simulation:
        job = (prepared or self.prepared).job(bounds or self.bounds, randomizer, self.search.seed - FRESH, scenario)
        return timed(self.search.pool, job, self.trials, stage)

    def _row(self, run: Simulation) -> dict[str, float]:
        power = min(run.rejection_rates[target.name] for target in self.prepared.targets)
        measures = ("benefit_share", "benefit_share_se", "average_return", "regret", "clipped_regret")
        return {
            "power": power,
            "power_se": rate_error(power, run.trials),
            **{key: getattr(run, key) for key in measures},
        }

    def _by_bounds(self) -> list[dict[str, Any]]:
        arms = self.prepared.model.arms
        grid = np.array([0.1, 0.25, 0.45, 0.7, 1.0]) / arms
        return [
            {"pi_min": at, **self._row(self._run("Power by bounds", self.oracle, Bounds.of(at, arms)))} for at in grid
        ]

    def _larger(self, count: int) -> Prepared | None:
        try:
            larger = self.prepared.changed({"trial.participants": count}, same_population=True)
            check_size(larger.model, self.trials)
        except InputError:
            return None
        return larger

    def _by_participants(self) -> list[dict[str, Any]]:
        model = self.prepared.model
        least = max(analysis.k for analysis in model.analyses) + 2
        counts = sorted({max(least, round(model.participants * share)) for share in (0.6, 0.8, 1.2, 1.5)})
        studies = filter(None, map(self._larger, counts))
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
            run = self._run("Wrong guesses", self.own, scenario=each.truth)
            null = (
                max(self._run("Wrong guesses", self.own, scenario=each.null).rejection_rates.values())
                if each.null
                else np.nan
            )
            row = {"scenario": name, "description": each.description, **self._row(run)}
            rows.append(row | {"type1_error": null, "type1_error_se": rate_error(null, self.trials)})
        return rows

    def _policies(self) -> list[dict[str, Any]]:
        study = self.prepared.study
        own = type(self.own.policy).__name__ if self.custom else study.policy.name
        names = (
            [name for name in POLICIES if name != "ucbvi" or study.habituation] if len(study.arm) == 0 else SEVERAL_ARMS
        )
        pairs = {(name, "clip"): self.prepared.randomizer(name, "clip") for name in names}
        pairs |= {(own, wrapper): replace(self.own, wrapper=wrapper) for wrapper in ("clip", "drop", "flip")}
        return [
            {"policy": name, "wrapper": wrapper, "chosen": (name, wrapper) == (own, study.policy.wrapper)}
            | self._row(self._run("Comparing policies", randomizer))
            for (name, wrapper), randomizer in pairs.items()
        ]

    def _options(self) -> list[dict[str, Any]]:
        """What more participants or one more control would buy.

        Bounds are the closed form's at the measured efficiency.
        """
        prepared, search = self.prepared, self.search
        options: list[tuple[str, Prepared | None, float]] = [("As planned", prepared, 1.0)]
        options.append(("Ten more participants", self._larger(prepared.model.participants + 10), 1.0))
        if (best := self._best_control()) is not None:
            options.append((f"Add the control {best[0]}", best[1], 1.0))
        if prepared.study.outcome.type == "continuous" and not prepared.study.effect.between_sd:
            options.append(
                (f"A new control that explains {EXPLAINED:.0%} of the remaining noise", prepared, 1 / (1 - EXPLAINED))
            )
        rows: list[dict[str, Any]] = []
        for label, study, gain in options:
            bounds = self.bounds if not rows else search.solve(study, gain) if study else None
            if study is not None and bounds is not None:
                randomizer = self.own if self.custom else study.randomizer()
                run = self._run(
                    "What more would buy",
                    randomizer,
                    bounds,
                    study,
                    Scenario(noise_scale=gain**-0.5) if gain > 1 else None,
                )
                rows.append({"option": label, "pi_min": bounds.pi_min, "pi_max": bounds.pi_max, **self._row(run)})
        return rows

    def _best_control(self) -> tuple[str, Prepared] | None:
        """Among the variables that the study has, the control that removes the most noise, if it removes 1% or more."""
        prepared, study = self.prepared, self.prepared.study
        world: Any = prepared.job(self.bounds, self.oracle, 0).environment
        candidates = [
            f"`{name}`" if not name.replace(".", "_").isidentifier() else name for name in prepared.model.supports
        ]
        candidates += [LAG_OUTCOME] * bool(study.outcome.autocorrelation or prepared.pilot)
        candidates += ["day", "I(day^2)"] * bool(prepared.pilot or "outcome.baseline" in world.given)
        best, least = None, 0.995 * prepared.population.setting.noise_sd
        for term in [term for term in candidates if term.strip("`") not in prepared.model.controls.names][:8]:
            try:
                other = prepared.changed({"analysis.controls": f"{study.analysis.controls} + {term}"})
            except InputError:  # collinear with the controls that it has
                continue
            testable = all(analysis.k < other.model.participants for analysis in other.model.analyses)
            if testable and other.population.setting.noise_sd < least:
                best, least = (term, other), other.population.setting.noise_sd
        return best

    def _probabilities(self) -> Floats:
        model = self.prepared.model
        trials = int(np.clip(LOGGED_DECISIONS // (model.participants * model.decisions), 1, self.trials))
        job = replace(self.prepared.job(self.bounds, self.own, self.search.seed - FRESH), collect=_randomized)
        try:
            check_size(model, trials, logged=True)
        except InputError:
            return np.empty((0, 3, model.decisions))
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
