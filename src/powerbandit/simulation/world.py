"""The environment that a study describes, with or without a pilot to resample, and under any scenario."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from powerbandit.arrays import Floats, Ints, inline, item, kernel
from powerbandit.errors import InputError
from powerbandit.simulation.draws import Draws
from powerbandit.simulation.environment import Situation
from powerbandit.study.model import Model
from powerbandit.study.spec import ContextTable, Scenario
from powerbandit.study.terms import INDEX, LAG_ACTION, LAG_OUTCOME

TOLERATED_SHARE = 0.02
"""A probability that depends on a context may leave [0, 1] for this share of participants, and is then clipped."""


@dataclass(frozen=True, eq=False)
class PilotSample:
    """A pilot's participants laid over the planned trial. Each table is (decisions, pilot participants)."""

    context: dict[str, Floats]
    available: Floats
    missing: Floats
    baseline: Floats
    noise: Floats
    """In units of `sd`. For a binary outcome, a latent normal that gives back the outcome seen."""
    sd: float


@dataclass(eq=False)
class WorldState:
    traits: dict[str, Floats]
    personal: Any
    source: Ints | None
    habituation: Floats
    noise: Floats
    first_noise: Floats
    """The noise waits here until its participant enters, so entry does not change it."""
    sd: Any = 0.0
    """It stays 0 for a binary outcome, whose noise is latent."""
    index: Any = 0

    def resample(self, table: Floats) -> Floats:
        """A pilot's table at each member's decision and source."""
        return np.asarray(table.take(self.index * table.shape[1] + self.source))


class World:
    """`effect_scale` multiplies the mean effect; personal deviations stay.

    A `strict` world is for the closed form: it refuses impossible values, and compiles nothing.
    """

    def __init__(
        self,
        model: Model,
        pilot: PilotSample | None = None,
        scenario: Scenario | None = None,
        effect_scale: float = 1.0,
        strict: bool = False,
    ) -> None:
        study, scenario = model.study, scenario or Scenario()
        self.model, self.pilot, self.effect_scale, self.strict = model, pilot, effect_scale, strict
        self.binary = study.outcome.type == "binary"
        self.between_sd = study.effect.between_sd if scenario.between_sd is None else scenario.between_sd
        self.real_noise = pilot is not None and study.outcome.autocorrelation is None
        self.persistence = study.outcome.autocorrelation or 0.0
        given = {"trial.availability": study.trial.availability}
        given |= {f"outcome.{key}": getattr(study.outcome, key) for key in ("baseline", "sd", "missing")}
        self.given = {key: model.quantity(value, key) for key, value in given.items() if value is not None}
        self.coefficients, table = model.coefficients * effect_scale, model.moderators.table
        self.effect_by_time = (
            np.zeros((model.arms - 1, model.decisions)) if table is None else self.coefficients @ table
        )
        changes = scenario.model_dump(exclude_none=True, exclude={"between_sd"})
        self.changes = {key: model.quantity(value, key, ["hidden"]) for key, value in changes.items()}
        if self.binary and "noise_scale" in changes:
            raise InputError("A binary outcome's noise follows from its probability, so noise_scale cannot be set.")
        parts: list[Any] = [*self.given.values(), *self.changes.values()]
        parts += [analysis.moderators for analysis in model.analyses]
        self.variables: frozenset[str] = frozenset().union(*(part.variables for part in parts))
        lags = {LAG_OUTCOME, LAG_ACTION}
        self.steerable = bool(self.variables & lags) or study.habituation is not None
        """Whether earlier actions change what later decisions can show."""
        self.remembers = self.steerable or any(analysis.controls.variables & lags for analysis in model.analyses)

    def start(self, draws: Draws) -> WorldState:
        contexts, source = self.model.study.context, None
        traits = {name: _draw(name, table, draws) for name, table in contexts.items() if table.per == "participant"}
        if self.pilot is not None:
            source = (draws.uniform("pilot participant") * self.pilot.noise.shape[1]).astype(np.int64)
        personal = self.between_sd * draws.normal("personal effect") if self.between_sd else None
        noise = draws.normal("noise") if self.persistence else np.zeros(draws.size)
        return WorldState(traits, personal, source, np.zeros(draws.size), noise, noise)

    def observe(self, state: WorldState, known: Mapping[str, Any], draws: Draws) -> Situation:
        state.index = known[INDEX]
        context = self._context(state, draws)
        values = {**known, **self.model.typed(context)}
        if "hidden" in self.variables:
            values["hidden"] = draws.normal("hidden moderator")
        baseline = self._value("outcome.baseline", values, state, "baseline", 0.0)
        if "extra_baseline" in self.changes:
            baseline = baseline + self.changes["extra_baseline"](values)
        effects = self._effects(state, values)
        if self.binary:
            baseline = self._probability("outcome.baseline", baseline, values)
            effects = [
                self._probability("The baseline plus the effect", baseline + e, values) - baseline for e in effects
            ]
        else:
            state.sd = self.given["outcome.sd"](values) if "outcome.sd" in self.given else self.pilot.sd  # type: ignore[union-attr]
            if self.strict and not np.all(state.sd > 0):
                raise InputError(
                    f"outcome.sd must be above 0, but is {np.min(state.sd):g} at decision {values[INDEX]}."
                )
            if "noise_scale" in self.changes:
                state.sd = state.sd * self.changes["noise_scale"](values)
        availability = self._value("trial.availability", values, state, "available", 1.0)
        missing = self._value("outcome.missing", values, state, "missing", 0.0)
        if self.strict:
            availability = self._probability("trial.availability", availability, values)
            missing = self._probability("outcome.missing", missing, values)
        effect = effects[0] if len(effects) == 1 else np.stack([np.broadcast_to(e, draws.size) for e in effects]).T
        return Situation(baseline, effect, context, availability, missing)

    def respond(self, state: WorldState, situation: Situation, action: Floats, draws: Draws) -> Floats:
        if self.model.study.habituation:
            step, (up, down) = draws.uniform("habituation"), self.moves(state.habituation)
            state.habituation = state.habituation + np.where(action > 0, step < up, -1.0 * (step < down))
        effect = situation.effect
        if self.model.arms > 2:
            effect, action = sum((action == arm + 1) * each for arm, each in enumerate(effect.T)), np.sign(action)
        fresh = self.pilot_noise(state) if self.real_noise else draws.normal("noise")
        combine = _combine.py_func if self.strict else combine_outcome  # type: ignore[attr-defined]
        if np.ndim(state.index):
            state.noise = np.where(state.index == 0, state.first_noise, state.noise)
        truth = situation.baseline, action, effect, state.sd
        state.noise, outcome = combine(state.noise, fresh, self.persistence, *truth)
        return np.asarray(1.0 * (special.ndtr(state.noise) < outcome) if self.binary else outcome)

    def pilot_noise(self, state: WorldState) -> Floats:
        assert self.pilot is not None
        return state.resample(self.pilot.noise)

    def moves(self, level: Floats) -> tuple[Floats, Floats]:
        """The chance that habituation rises after treatment, and that it falls after none."""
        table = self.model.study.habituation
        assert table is not None
        return table.rise * (level < table.levels - 1), table.recovery * (level > 0)

    def spread(self, state: WorldState, situation: Situation) -> list[tuple[Any, Any]]:
        """For each arm: the part of the coming noise that the past determines, and the variance of the rest."""
        effects = [situation.effect] if self.model.arms == 2 else situation.effect.T
        carried = self.persistence if self.remembers else 0.0
        if self.real_noise:
            centre, width = self.pilot_noise(state), 0.0
        else:
            centre, width = carried * state.noise, np.sqrt(1 - carried**2)
        if not self.binary:
            return [(state.sd * centre, (state.sd * width) ** 2)] * self.model.arms
        means = [situation.baseline + effect for effect in (0.0, *effects)]
        chances = [special.ndtr((special.ndtri(mean) - centre) / max(width, 1e-12)) for mean in means]
        return [(chance - mean, chance * (1 - chance)) for mean, chance in zip(means, chances, strict=True)]

    def _context(self, state: WorldState, draws: Draws) -> dict[str, Floats]:
        context = {name: state.resample(table) for name, table in self.pilot.context.items()} if self.pilot else {}
        for name, table in self.model.study.context.items():
            context[name] = state.traits[name] if name in state.traits else _draw(name, table, draws)
        if self.model.study.habituation:
            context["habituation"] = state.habituation
        return context

    def _value(self, key: str, values: Mapping[str, Any], state: WorldState, table: str, default: float) -> Any:
        """What the study says, or else what the pilot saw, or else the default."""
        if key in self.given:
            return self.given[key](values)
        return default if self.pilot is None else state.resample(getattr(self.pilot, table))

    def _effects(self, state: WorldState, values: Mapping[str, Any]) -> list[Any]:
        columns = [(row, column(values)) for row, column in self.model.moderators.varying]
        effects = []
        for coefficients, by_time in zip(self.coefficients, self.effect_by_time, strict=True):
            effect = by_time[values[INDEX]]
            for row, column in columns:
                effect = effect + coefficients[row] * column
            if "effect_scale" in self.changes:
                effect = effect * self.changes["effect_scale"](values)
            if "extra_effect" in self.changes:
                effect = effect + self.effect_scale * self.changes["extra_effect"](values)
            effects.append(effect if state.personal is None else effect + state.personal)
        return effects

    def _probability(self, name: str, value: Any, values: Mapping[str, Any]) -> Any:
        fitted = self.pilot is not None and "outcome.baseline" not in self.given and name.startswith("The")
        if (
            self.strict
            and not fitted
            and np.mean(outside := ~(abs(value - np.float64(0.5)) <= 0.5 + 1e-9)) > TOLERATED_SHARE
        ):
            raise InputError(
                f"{name} is a probability, but comes to {np.asarray(value)[outside].flat[0]:.4g} at decision "
                f"{values[INDEX]}. Keep it between 0 and 1."
            )
        return np.clip(value, 0.0, 1.0)


@inline
def _combine(noise: Any, fresh: Any, persistence: float, baseline: Any, action: Any, effect: Any, sd: Any) -> Any:
    """The next AR(1) noise, of variance 1, and the outcome."""
    noise = persistence * noise + np.sqrt(1 - persistence * persistence) * fresh
    return noise, baseline + action * effect + sd * noise


@kernel
def combine_outcome(
    noise: Floats, fresh: Floats, persistence: float, baseline: Any, action: Floats, effect: Any, sd: Any
) -> tuple[Floats, Floats]:
    following, outcome = np.empty(len(noise)), np.empty(len(noise))
    for lane in range(len(noise)):
        following[lane], outcome[lane] = _combine(
            noise[lane],
            fresh[lane],
            persistence,
            item(baseline, lane),
            action[lane],
            item(effect, lane),
            item(sd, lane),
        )
    return following, outcome


def _draw(name: str, table: ContextTable, draws: Draws) -> Floats:
    stream = f"context {name}"
    if table.distribution == "normal":
        return table.mean + table.sd * draws.normal(stream)
    if table.distribution == "bernoulli":
        return 1.0 * (draws.uniform(stream) < table.p)
    count = len(table.levels or ())
    edges = np.cumsum(table.probabilities or [1 / count] * count)[:-1]
    return np.searchsorted(edges, draws.uniform(stream), side="right").astype(float)
