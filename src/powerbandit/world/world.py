"""The environment that a study describes, with or without a pilot to resample, and under any scenario."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from powerbandit.arrays import Array, ArrayLike, Floats
from powerbandit.compiler.batch import lookup
from powerbandit.errors import InputError
from powerbandit.policies.forms import as_effect, effect_rows
from powerbandit.policies.ridge import dot
from powerbandit.study.expression import Values
from powerbandit.study.model import Model
from powerbandit.study.past import ACTION, HABITUATION, LAG_ACTION, LAG_OUTCOME, Past, remembered
from powerbandit.study.tables import ContextTable, Scenario
from powerbandit.study.terms import INDEX, Terms
from powerbandit.world.draws import Draws
from powerbandit.world.environment import Situation

TOLERATED_SHARE = 0.02
"""A probability or a mean that depends on a context may leave its range this often, and is then clipped."""
_ATTENDANCE = {"trial.availability", "outcome.missing"}


@dataclass(frozen=True, eq=False)
class PilotSample:
    """A pilot's participants laid over the planned trial. Each table is (decisions, pilot participants)."""

    context: dict[str, Floats]
    available: Floats
    missing: Floats
    missing_if_available: Floats
    """For a study that gives its own availability, and so may use a row that the pilot did not."""
    baseline: Floats
    noise: Floats
    """In units of `sd`. For an outcome without an sd, a latent normal that gives back the outcome seen."""
    sd: float


@dataclass(eq=False)
class WorldState:
    traits: dict[str, Floats]
    """What is drawn once for each participant, by the name of its stream."""
    latents: dict[str, Floats]
    """The last value of each autocorrelated standard normal, by the name of its stream."""


@dataclass(frozen=True, eq=False, slots=True)
class Truth(Situation):
    """A situation, with what the study's world needs in order to respond to it."""

    index: ArrayLike = 0
    sd: ArrayLike = 0.0
    missing_if_treated: tuple[ArrayLike, ...] = ()
    """Each treatment's `missing`, where that depends on the action. `missing` itself is then control's."""


def missing_by_arm(situation: Situation) -> list[ArrayLike]:
    """The chance that the outcome is never recorded, control first. It has one entry if all arms share it."""
    return [situation.missing, *getattr(situation, "missing_if_treated", ())]


class World:
    """`effect_scale` multiplies the mean effect alone. A `strict` world refuses impossible values."""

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
        self.outcome, self.bounded = model.outcome, bool(np.isfinite(model.outcome.range).any())
        self.between_sd = study.effect.between_sd if scenario.between_sd is None else scenario.between_sd
        shaped = self.outcome.has_sd and study.outcome.given() & self.outcome.keys.keys()
        self.real_noise = pilot is not None and study.outcome.autocorrelation is None and not shaped
        self.persistence = self.outcome.latent_autocorrelation(study.outcome.autocorrelation or 0.0)
        given = {"trial.availability": study.trial.availability}
        given |= {f"outcome.{key}": getattr(study.outcome, key) for key in ("baseline", "sd", "missing")}
        self.given = {
            key: model.quantity(value, key, [ACTION] if key == "outcome.missing" else [])
            for key, value in given.items()
            if value is not None
        }
        changes = scenario.model_dump(exclude_none=True, exclude={"between_sd", "set"})
        self.changes = {key: model.quantity(value, key, ["hidden"]) for key, value in changes.items()}
        if "noise_scale" in changes and not self.outcome.has_sd:
            raise InputError(
                f"A {self.outcome.name} outcome's noise follows from its mean, so noise_scale cannot be set."
            )

        parts: list[Any] = [*self.given.values(), *self.changes.values(), model.effect, model.cost]
        self.variables: frozenset[str] = frozenset().union(*(part.variables for part in parts))
        self.missing_follows_action = ACTION in self.variables
        self.variables -= {ACTION}
        self.rationed = model.past.has_rules or bool(remembered(self.variables) - {LAG_OUTCOME, LAG_ACTION})
        """Whether it has a rule or a dose."""
        self.carries_over = self.rationed or (LAG_ACTION in self.variables and study.format >= 2)
        """Whether the benefit counts what treating now does to later rewards. Format 1's ignores `lag(action)`."""
        steering = self.variables.union(*(analysis.moderators.variables for analysis in model.analyses))
        reaches_later = bool(remembered(steering)) or model.past.has_rules or study.habituation is not None
        self.steerable = reaches_later or self.missing_follows_action
        """Whether the actions change what the decisions can show."""
        read = steering.union(model.learner_variables, model.analysed_variables)
        self.past = Past(read, study.trial, study.habituation)
        self.needs_outcomes = LAG_OUTCOME in read or bool(self.persistence)
        lasting = {name for name, table in study.context.items() if table.per == "participant" or table.autocorrelation}
        lasting |= set(pilot.context if pilot else ())
        self.personal_terms = any(self._differ(analysis.moderators, lasting) for analysis in model.analyses)
        """Whether a test's score has a part that differs between participants because their contexts last."""
        persistent = any(table.autocorrelation for table in study.context.values())
        self.remembers = bool(self.past.memories) or persistent or self.personal_terms

    def _differ(self, tested: Terms, lasting: set[str]) -> bool:
        effect = self.model.effect
        untested = [column for column in effect.columns if column.name not in tested.names]
        read = tested.variables.union(*(self.given[key].variables for key in self.given.keys() & _ATTENDANCE))
        personal = bool(self.model.study.effect.between_sd and read & lasting)
        return personal or any(column.variables & lasting for column in untested)

    def start(self, draws: Draws) -> WorldState:
        study, traits, latents = self.model.study, dict[str, Any](), dict[str, Any]()
        for name, table in study.context.items():
            if table.per == "participant":
                traits[f"context {name}"] = _fresh_context(table, draws, f"context {name}")
            elif table.autocorrelation:
                latents[f"context {name}"] = np.zeros(draws.size)
        if self.pilot is not None:
            traits["pilot participant"] = np.floor(draws.uniform("pilot participant") * self.pilot.noise.shape[1])
        if self.between_sd:
            traits["personal effect"] = self.between_sd * draws.normal("personal effect")
        if self.persistence:
            traits["noise"] = latents["noise"] = draws.normal("noise")
        if study.outcome.baseline_sd:
            traits["personal baseline"] = draws.normal("personal baseline")
        return WorldState(traits, latents)

    def observe(self, state: WorldState, known: Values, draws: Draws) -> Truth:
        context = self._context(state, known, draws)
        values = {**known, **self.model.typed(context)}
        if "hidden" in self.variables:
            values["hidden"] = draws.normal("hidden moderator")
        baseline = self._baseline(state, values)
        effects = [
            self._effect(planned, baseline, state, values) for planned in self.model.coefficients * self.effect_scale
        ]
        availability = self._value("trial.availability", values, state, "available", 1.0)
        table = "missing_if_available" if "trial.availability" in self.given else "missing"
        actions = range(self.model.arms) if self.missing_follows_action else [0]
        missing = [self._value("outcome.missing", values | {ACTION: 1.0 * arm}, state, table, 0.0) for arm in actions]
        if self.strict:
            availability = self._within("trial.availability", "a probability", (0, 1), availability, values)
            missing = [self._within("outcome.missing", "a probability", (0, 1), each, values) for each in missing]
        effect, sd = as_effect(effects, draws.size), self._sd(values)
        return Truth(baseline, effect, context, availability, missing[0], known[INDEX], sd, tuple(missing[1:]))

    def respond(self, state: WorldState, situation: Any, action: Floats, draws: Draws) -> Any:
        effects = effect_rows(situation.effect, self.model.arms, draws.size)
        mean = situation.baseline + dot([action == arm for arm in range(1, self.model.arms)], effects)
        latent = self._resampled("noise", state, situation.index) if self.real_noise else draws.normal("noise")
        if self.persistence:
            before = state.latents["noise"]
            if self.model.study.trial.entry_days:  # the noise waits for its participant, so entry does not change it
                before = np.where(situation.index == 0, state.traits["noise"], before)
            latent = state.latents["noise"] = _following(before, latent, self.persistence)
        return self.outcome.draw(mean, situation.sd, latent)

    def spread(self, state: WorldState, situation: Truth, draws: Draws) -> list[tuple[Any, Any]]:
        """For each arm: the part of the coming noise that the past determines, and the variance of the rest."""
        effects = effect_rows(situation.effect, self.model.arms, draws.size)
        carried = self.persistence if self.remembers else 0.0
        centre, width = carried * state.latents.get("noise", 0.0), float(np.sqrt(1 - carried**2))
        if self.real_noise:
            centre, width = self._resampled("noise", state, situation.index), 0.0
        means = [situation.baseline + effect for effect in (0.0, *effects)]
        return [self.outcome.spread(mean, situation.sd, centre, width, lambda: draws.normal("noise")) for mean in means]

    def _context(self, state: WorldState, known: Values, draws: Draws) -> dict[str, Any]:
        tables = self.pilot.context if self.pilot else {}
        context = {name: self._resampled(table, state, known[INDEX]) for name, table in tables.items()}
        for name, table in self.model.study.context.items():
            if (stream := f"context {name}") in state.latents:
                fresh = draws.normal(stream)
                following = _following(state.latents[stream], fresh, table.autocorrelation)
                state.latents[stream] = np.where(known[INDEX] == 0, fresh, following)
                context[name] = _context_at(table, state.latents[stream], latent=True)
            else:
                context[name] = state.traits[stream] if stream in state.traits else _fresh_context(table, draws, stream)
        if self.model.study.habituation:
            context[HABITUATION] = known[HABITUATION]
        return context

    def _resampled(self, table: Floats | str, state: WorldState, index: ArrayLike) -> Array:
        """A pilot's table, or the one of that name, at each member's decision and pilot participant."""
        cells: Floats = getattr(self.pilot, table) if isinstance(table, str) else table
        return lookup(cells.ravel(), index * cells.shape[1] + state.traits["pilot participant"])

    def _value(self, key: str, values: Values, state: WorldState, table: str, default: float) -> Any:
        """What the study says, or else what the pilot saw, or else the default."""
        if key in self.given:
            return self.given[key](values)
        return default if self.pilot is None else self._resampled(table, state, values[INDEX])

    def _baseline(self, state: WorldState, values: Values) -> Any:
        baseline, sd = (
            self._value("outcome.baseline", values, state, "baseline", 0.0),
            self.model.study.outcome.baseline_sd,
        )
        if "extra_baseline" in self.changes:
            baseline = baseline + self.changes["extra_baseline"](values)
        if self.bounded:
            baseline = self._within("outcome.baseline", self.outcome.mean_words, self.outcome.range, baseline, values)
        if not sd:
            return baseline
        low, high = self.outcome.range
        if self.strict and high < np.inf and np.mean((baseline - low) * (high - baseline) < 1.1 * sd**2) > 0.5:
            raise InputError(
                f"outcome.baseline_sd is {sd:g}, more than baselines between {low:g} and {high:g} with a mean of "
                f"{np.mean(baseline):.3g} can have. It is in the outcome's own units."
            )
        return self.outcome.personal(baseline, sd, state.traits["personal baseline"])

    def _effect(self, coefficients: Floats, baseline: Any, state: WorldState, values: Values) -> Any:
        """What treatment adds to the mean outcome.

        Where the outcome has a range, a deviation from the mean effect is cut by as much on one side as the range cuts
        it on the other. So deviations still average 0, and a null stays null.
        """
        effect, deviation = dot(coefficients, self.model.effect.rows(values)), state.traits.get("personal effect", 0.0)
        if "effect_scale" in self.changes:
            effect = effect * self.changes["effect_scale"](values)
        if extra := self.changes.get("extra_effect"):
            typical = extra({**values, "hidden": 0.0}) if self.bounded else extra(values)
            effect = effect + self.effect_scale * typical
            if self.bounded and "hidden" in extra.variables:
                deviation = deviation + self.effect_scale * (extra(values) - typical)
        if not self.bounded:
            return effect + deviation
        (low, high), ratio = self.outcome.range, self.model.ratio
        mean = baseline * np.exp(effect) if ratio else baseline + effect
        name = "The baseline times the ratio" if ratio else "The baseline plus the effect"
        fitted = self.pilot is not None and "outcome.baseline" not in self.given
        mean = self._within(name, self.outcome.mean_words, (low, high), mean, values, excused=fitted)
        if not isinstance(deviation, float):
            room = np.minimum(mean - low, high - mean)
            mean = mean + np.clip(deviation * mean if ratio else deviation, -room, room)
        return mean - baseline

    def _sd(self, values: Values) -> Any:
        if not self.outcome.has_sd:
            return 0.0
        sd = self.given["outcome.sd"](values) if "outcome.sd" in self.given else self.pilot.sd  # type: ignore[union-attr]
        if self.strict and not np.all(sd > 0):
            raise InputError(f"outcome.sd must be above 0, but is {np.min(sd):g} at decision {values[INDEX]}.")
        return sd * self.changes["noise_scale"](values) if "noise_scale" in self.changes else sd

    def _within(
        self,
        name: str,
        kind: str,
        limits: tuple[float, float],
        value: Any,
        values: Values,
        excused: bool = False,
    ) -> Any:
        low, high = limits
        if self.strict and not excused:
            if low <= np.minimum.reduce(value, None) and np.maximum.reduce(value, None) <= high:
                return value
            outside = ~((np.asarray(value) >= low - 1e-9) & (np.asarray(value) <= high + 1e-9))
            if outside.mean() > TOLERATED_SHARE:
                remedy = f"Keep it between {low:g} and {high:g}" if high < np.inf else f"It cannot be below {low:g}"
                if name.startswith("The") and self.model.study.outcome.baseline_sd:
                    remedy += ", also for those whose own baseline is extreme"
                    remedy += "" if self.model.ratio else '; effect.scale = "log_ratio" may suit better'
                raise InputError(
                    f"{name} is {kind}, but comes to {np.asarray(value)[outside].flat[0]:.4g} at decision "
                    f"{values[INDEX]}. {remedy}."
                )
        return np.clip(value, low, high) if high < np.inf else np.maximum(value, low)


def _following(before: Array, fresh: Array, persistence: float) -> Array:
    """The next value of an AR(1) process of variance 1."""
    return persistence * before + math.sqrt(1 - persistence * persistence) * fresh


def _fresh_context(table: ContextTable, draws: Draws, stream: str) -> Any:
    return _context_at(table, draws.normal(stream) if table.distribution == "normal" else draws.uniform(stream))


def _context_at(table: ContextTable, draw: Any, latent: bool = False) -> Any:
    """A context's value. A discrete one comes from a uniform draw, or with `latent` from a standard normal."""
    if table.distribution == "normal":
        return table.mean + table.sd * draw
    count = len(table.levels or ())
    edges = np.cumsum(table.probabilities or [1 / count] * count)[:-1] if count else np.array([table.p])
    edges = special.ndtri(edges) if latent else edges
    return sum(1.0 * (draw >= edge) for edge in edges) if count else 1.0 * (draw < edges[0])
