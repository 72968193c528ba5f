"""Expectations over a study's population, which the closed form and the policies' scales need. Nothing is compiled.

Contexts are integrated over Sobol points whose normal coordinates have exact means and covariances. Noise is
integrated exactly. Lags and habituation come from walking those points through the trial.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from powerbandit.arrays import Floats
from powerbandit.design.power import Target
from powerbandit.errors import InputError
from powerbandit.inference.collinear import redundancy, solve_scaled
from powerbandit.policies.base import Setting
from powerbandit.simulation.cohort import History, retention
from powerbandit.simulation.world import PilotSample, World
from powerbandit.study.model import Model, PlannedAnalysis
from powerbandit.study.spec import Scenario
from powerbandit.study.terms import NO_LAG


class EvenDraws:
    """Evenly spread points in place of random ones. `shuffle` unties a decision's points from the last one's."""

    def __init__(self, world: World) -> None:
        model = world.model
        varied = (
            world.remembers or world.pilot or model.study.context or world.between_sd or "hidden" in world.variables
        )
        self.size = (
            int(np.clip(2 ** int(np.log2(2**21 / model.decisions)), 512, 2048 if world.remembers else 4096))
            if varied
            else 1
        )
        self._points = _sobol(self.size, len(model.study.context) + 12)
        self._columns: dict[str, Floats] = {}
        self._normals: list[Floats] = [np.ones(self.size)]
        self._order: Any = slice(None)
        self._random = np.random.default_rng(0)
        self.prefix = "once "

    def shuffle(self) -> None:
        self._order = self._random.permutation(self.size)

    def uniform(self, stream: str) -> Floats:
        name = self.prefix + stream
        return np.asarray(self._columns.setdefault(name, self._points[len(self._columns)])[self._order])

    def normal(self, stream: str) -> Floats:
        if (name := self.prefix + stream) not in self._columns:
            column = special.ndtri(self._points[len(self._columns)])
            for earlier in self._normals:
                column = column - earlier * np.mean(column * earlier)
            self._columns[name] = column / np.sqrt(np.mean(column**2)) if self.size > 1 else column
            self._normals.append(self._columns[name])
        return np.asarray(self._columns[name][self._order])


@lru_cache(maxsize=4)
def _sobol(size: int, dimensions: int) -> Floats:
    if size == 1:
        return np.full((dimensions, 1), 0.5)
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, rng=0).random(size).T
    return np.asarray((np.floor(points * size) + 0.5) / size)


@dataclass(frozen=True, eq=False)
class Moment:
    """The points at one decision."""

    weight: Floats
    values: dict[str, Any]
    baseline: Floats
    effects: Floats
    spread: list[tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class Population:
    targets: tuple[Target, ...]
    setting: Setting
    stand_in: float
    """The value of lag(outcome) where there is none: the expected first outcome."""
    stakes: Floats
    """τ E|effect| at each decision: the regret for each unit of π_min."""
    signal: Floats
    """τ E[effect²] at each decision, summed over the treatments."""
    mean_effects: Floats
    """(arms − 1, decisions)."""
    one_sign: bool
    """Whether the effect never changes sign."""
    usable: float
    """The decisions that a participant is expected to give the test."""


def _walk(world: World, prob: float, stand_in: float) -> Iterator[Moment]:
    model, draws = world.model, EvenDraws(world)
    state, history = world.start(draws), History(model, draws.size, stand_in)
    draws.prefix = ""
    for index, staying in enumerate(retention(model)):
        if world.remembers:
            draws.shuffle()
        known = model.clock(index) | history.values
        situation = world.observe(state, known, draws)
        weight = np.broadcast_to(staying * situation.availability * (1 - situation.missing) / draws.size, draws.size)
        baseline = np.broadcast_to(situation.baseline, draws.size)
        effects = np.broadcast_to(np.transpose(situation.effect), (model.arms - 1, draws.size))
        if not np.isfinite(baseline).all():
            raise InputError(f"outcome.baseline is not a finite number at decision {index}. Check its arithmetic.")
        values = known | model.typed(situation.context)
        yield Moment(weight, values, baseline, effects, world.spread(state, situation))
        if world.remembers:
            uniform = draws.uniform("action")
            action = 1.0 * (uniform < prob) if model.arms == 2 else np.floor(uniform * model.arms)
            action = action * (draws.uniform("available") < situation.availability)
            outcome = world.respond(state, situation, action, draws)
            history.record(action, outcome, draws.uniform("missing") >= situation.missing)


def _features(analysis: PlannedAnalysis, moment: Moment) -> tuple[Floats, Floats, Floats]:
    size = len(moment.weight)
    b, z = analysis.controls(moment.values, size), analysis.moderators(moment.values, size)
    for terms, matrix in ((analysis.controls, b), (analysis.moderators, z)):
        if not (finite := np.isfinite(matrix).all(axis=1)).all():
            raise InputError(
                f"The term '{terms.names[np.argmin(finite)]}' is not always a finite number. "
                "Check for the log or root of something that can be 0 or negative."
            )
    return b, z, moment.weight * (1 - moment.values[NO_LAG]) if analysis.moderators.lagged else moment.weight


class _Sums:
    """One analysis's expected sums. `project` sees every decision first, and then `remainder` does."""

    def __init__(self, analysis: PlannedAnalysis, model: Model) -> None:
        self.analysis, self.model = analysis, model
        q, p = analysis.controls.width, analysis.moderators.width
        self.bb, self.by, self.zz = np.zeros((q, q)), np.zeros(q), np.zeros((p, p))
        self.ze, self.z = np.zeros((p, model.arms - 1)), np.zeros(p)
        self.left = np.zeros((model.arms, model.decisions, p, p))
        self.weight = self.left_untreated = 0.0

    def project(self, moment: Moment) -> None:
        b, z, weight = _features(self.analysis, moment)
        self.bb += (b * weight) @ b.T
        self.by += b @ (weight * (moment.baseline + moment.spread[0][0]))
        self.zz += (z * weight) @ z.T
        self.ze += (z * weight) @ moment.effects.T
        self.z += z @ weight
        self.weight += weight.sum()

    def solve(self) -> None:
        if not self.weight > 0:
            raise InputError("No decision is ever available with its outcome recorded. Check availability and missing.")
        analysis = self.analysis
        for role, gram, terms in (
            ("moderators", self.zz, analysis.moderators),
            ("controls", self.bb, analysis.controls),
        ):
            if fault := redundancy(gram, terms.names):
                raise InputError(f"Among the {role} of the {analysis.name} analysis, {fault}. Remove one term.")
        self.gamma, self.effects = solve_scaled(self.bb, self.by), solve_scaled(self.zz, self.ze).T

    def remainder(self, index: int, moment: Moment) -> None:
        b, z, weight = _features(self.analysis, moment)
        misfit = moment.baseline - self.gamma @ b
        for arm, (foreseen, variance) in enumerate(moment.spread):
            square = weight * ((misfit + foreseen) ** 2 + variance)
            self.left[arm, index] = (z * square) @ z.T
            self.left_untreated += square.sum() * (arm == 0)

    def targets(self) -> Iterator[Target]:
        analysis = self.analysis
        personal = self.model.study.effect.between_sd**2 * np.outer(self.z, self.z)
        names = list(analysis.tests())
        for arm, name in enumerate(names[-len(analysis.treatments) :], start=1):
            effects, terms = self.effects[arm - 1], list(analysis.terms)
            sizes, planned = abs(effects) * np.sqrt(np.diag(self.zz)), self.model.coefficients[arm - 1]
            if not planned.any() or not sizes[terms].max() > 1e-9 * sizes.max():
                raise InputError(
                    f"The effect that the test '{name}' looks for is zero, so no design can detect it. "
                    "Give the effect you hope for. To simulate the null, use --effect-scale 0."
                )
            yield Target(
                name, arm, effects, analysis.terms, self.zz, self.left[arm],
                self.left[0], personal, analysis.k, analysis.variance, analysis.alpha, analysis.power,
            )  # fmt: skip


def survey(model: Model, pilot: PilotSample | None, prob: float = 0.5) -> Population:
    """The planned world's expectations, when earlier decisions gave treatment with probability `prob`."""
    world = World(model, pilot, Scenario(between_sd=0.0), strict=True)
    guess = 0.5 if world.binary else 1.0
    stand_in = float(next(_walk(world, prob, guess)).baseline.mean())
    sums = [_Sums(analysis, model) for analysis in model.analyses]
    outcome, stakes, signal, means, signs = np.zeros(3), [], [], [], set()
    moments = list(_walk(world, prob, stand_in)) if model.decisions * (len(model.supports) + 8) < 10_000 else None
    for moment in moments or _walk(world, prob, stand_in):
        for each in sums:
            each.project(moment)
        foreseen, variance = moment.spread[0]
        centred = moment.baseline + foreseen - stand_in
        outcome += [moment.weight.sum(), moment.weight @ centred, moment.weight @ (centred**2 + variance)]
        stakes.append(moment.weight @ abs(moment.effects[0]))
        signal.append(moment.weight @ (moment.effects**2).sum(axis=0))
        means.append(np.average(moment.effects, axis=1, weights=moment.weight + 1e-300))
        signs |= {bool(moment.effects.min() > 0), bool(moment.effects.max() > 0)}
    for each in sums:
        each.solve()
    for index, moment in enumerate(moments or _walk(world, prob, stand_in)):
        for each in sums:
            each.remainder(index, moment)
    primary, (_, mean, square), study = sums[0], outcome / outcome[0], model.study
    if not primary.left_untreated > 1e-20 * primary.weight * square:
        raise InputError("The controls leave no noise in the outcome, so there is nothing to test. Check them.")
    setting = Setting(
        decisions=model.decisions,
        arms=model.arms,
        coefficients=model.coefficients,
        moderator_moments=primary.zz / primary.weight,
        control_moments=primary.bb / primary.weight,
        outcome_mean=float(stand_in + mean),
        outcome_sd=float(np.sqrt(square - mean**2)),
        noise_sd=float(np.sqrt(primary.left_untreated / primary.weight)),
        between_sd=study.effect.between_sd,
        habituation_levels=study.habituation.levels if study.habituation else 1,
    )
    targets = tuple(target for each in sums for target in each.targets())
    one_sign = len(signs) == 1 and not study.effect.between_sd
    return Population(
        targets,
        setting,
        stand_in,
        np.array(stakes),
        np.array(signal),
        np.array(means).T,
        one_sign,
        float(primary.weight),
    )
