"""Calibrating a study from a pilot's log: its effect, noise, availability and contexts."""

import hashlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from powerbandit.analysis.fit import Fit, fit
from powerbandit.analysis.result import estimates_table
from powerbandit.analysis.sample import Sample
from powerbandit.analysis.source import Source, pilot_options
from powerbandit.arrays import Floats, Ints
from powerbandit.data.categorical import Categorical
from powerbandit.errors import InputError
from powerbandit.inference.collinear import solve_scaled
from powerbandit.planning.pilot_checks import (
    HELD_BACK_COLUMN,
    availability_before_rules,
    personal_effects_warning,
    replaced_warnings,
)
from powerbandit.study.expression import Expression
from powerbandit.study.formula import Formula
from powerbandit.study.model import Support, analysis_tables, declared_supports, learner_formulas, moderator_formula
from powerbandit.study.past import remembered
from powerbandit.study.spec import RESERVED, Study
from powerbandit.world.world import PilotSample

MAX_PILOT_CELLS = 20_000_000
LATENT_COPIES = 16


@dataclass(frozen=True, eq=False)
class Calibration:
    sample: PilotSample
    supports: dict[str, Support]
    fit: Fit
    effects: pd.DataFrame
    """The pilot's effects, with 95% intervals."""
    supplies_effect: bool
    participants: int
    rows: int
    availability: float
    autocorrelation: float
    shape: dict[str, Any]
    """The outcome type's own keys, as the pilot estimates them."""
    sha256: str
    warnings: tuple[str, ...]


def calibrate(study: Study) -> Calibration:
    assert study.pilot is not None
    try:
        return _calibrate(study, Path(study.pilot.file))
    except InputError as error:
        message = str(error)
        for flag in ("id", "time", "outcome", "action", "available", "prob-of-action", "prob", "decimal", "sheet"):
            message = message.replace(f"--{flag}", f"pilot.{flag.replace('-', '_')}")
        raise InputError(f"In the pilot: {message}") from None


def _calibrate(study: Study, path: Path) -> Calibration:
    declared = declared_supports(study)
    supplies_effect = not (study.arm or study.effect.shape or study.effect.coefficients is not None)
    texts = [text for table in analysis_tables(study).values() for text in (table.moderators, table.controls)]
    formulas = [Formula(str(text)) for text in (*texts, moderator_formula(study), *learner_formulas(study))]
    contexts = sorted(_variables(study, formulas) - {"day", "decision", "hidden", *declared})
    if reserved := set(contexts) & set(RESERVED):
        raise InputError(
            f"'{min(reserved)}' cannot be a context, as the trial's log needs that name. Rename the column."
        )
    moderators = Formula(moderator_formula(study)).without(() if supplies_effect else declared)
    controls = Formula(study.analysis.controls).without(declared)
    source = Source(path, pilot_options(study), formulas, [*contexts, HELD_BACK_COLUMN], study)
    warnings = _align_time(source, study)
    sample = Sample(source, moderators, controls, contexts)
    kind, outcome = study.outcome.distribution(), source.log.outcome
    fault = f"The study's outcome is {kind.name}, but the pilot's is not {kind.values_words}"
    source.log.refuse(np.isfinite(outcome) & ~kind.possible(outcome), fault, "Check pilot.outcome and outcome.type.")
    fitted = fit(sample, "centered" if study.effect.scale == "difference" else "emee", "cluster")

    values = {
        name: _filled(source.variable(name), sample) for name in {*contexts, *moderators.variables, "day", "decision"}
    }
    available, notes = availability_before_rules(source, study)
    warnings += [*notes, *replaced_warnings(source, study), *personal_effects_warning(sample, fitted.effects, study)]
    tables, autocorrelation, shape = _resample(study, source, sample, fitted, values, contexts, controls, available)
    factors = {
        name for f in formulas for term in f.terms for x in term if x.categorical for name in x.expression.variables
    }
    supports: dict[str, Support] = {
        name: list(column.levels) if isinstance(column := values[name], Categorical)
        else np.unique(column).tolist() if name in factors else None
        for name in contexts
    }  # fmt: skip
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    errors = np.sqrt(np.diag(fitted.covariance))
    return Calibration(
        sample=tables,
        supports=supports | declared,
        fit=fitted,
        effects=estimates_table(list(sample.moderators.names), fitted.effects, errors, fitted.df, 0.05),
        supplies_effect=supplies_effect,
        participants=len(sample.ids),
        rows=len(sample.rows),
        availability=float(available.mean()),
        autocorrelation=autocorrelation,
        shape=shape,
        sha256=digest,
        warnings=tuple(f"Pilot: {warning}" for warning in (*source.warnings, *sample.warnings, *warnings)),
    )


def _variables(study: Study, formulas: list[Formula]) -> set[str]:
    quantities = [
        study.trial.availability,
        study.outcome.baseline,
        study.outcome.sd,
        study.outcome.missing,
        study.effect.cost,
    ]
    quantities += [value for scenario in study.scenario.values() for value in scenario.model_dump().values()]
    parts: list[Any] = [*formulas, *(Expression(quantity) for quantity in quantities if isinstance(quantity, str))]
    return {name for part in parts for name in part.variables if not name.startswith(("lag(", "dose("))}


def _align_time(source: Source, study: Study) -> list[str]:
    """Count the pilot's days and decisions from 0, as the study does."""
    log, per_day = source.log, study.trial.decisions_per_day
    if log.time is None:
        raise InputError("Resampling needs the order of the decisions. Name the time column with --time.")
    decision = source.decisions - source.decisions.min()
    name, day = source.clock()
    if name != "day":
        day = np.floor(decision / per_day)
    elif np.isnan(day).any():
        raise InputError(f"The day is blank in {log.listed(np.isnan(day))}. Fill it in.")
    starts = np.unique(log.first)
    if np.median(day[starts] - day.min()) > max(3, study.trial.days / 10):
        raise InputError(
            "Most participants start long after day 0. Count each participant's time from their own entry."
        )
    source.replace("decision", decision)
    source.replace("day", day - day.min())
    seen = len(day) / (np.maximum.reduceat(day, starts) - day[starts] + 1).sum()
    if not 0.75 < seen / per_day < 1.25:
        return [
            f"It has {seen:.1f} decisions a day and the study {per_day}, so its serial dependence may not carry over."
        ]
    return []


def _filled(column: Any, sample: Sample) -> Any:
    """The column with a common value wherever a row that the analysis does not use has none, or an unseen level."""
    if not isinstance(column, Categorical):
        return np.where(np.isnan(column), np.quantile(column[sample.rows], 0.5, method="lower"), column)
    seen = np.unique(column.codes[sample.rows])
    codes = np.where(np.isin(column.codes, seen), np.searchsorted(seen, column.codes), 0)
    return Categorical(codes, tuple(column.levels[code] for code in seen))


def _rows_over_time(first: Ints, decisions: int) -> Ints:
    """The pilot's row for each (decision, participant). One who left early is continued by one who stayed."""
    starts, lengths = np.unique(first, return_counts=True)
    if decisions * len(starts) > MAX_PILOT_CELLS:
        raise InputError(f"Its participants × the study's decisions pass the limit of {MAX_PILOT_CELLS:,}. Use fewer.")
    longest_first = np.argsort(-lengths, kind="stable")
    position = np.arange(decisions)[:, None] % int(np.quantile(lengths, 0.5, method="higher"))
    staying = (lengths > position).sum(axis=1, keepdims=True)
    donor = np.where(lengths > position, np.arange(len(starts)), longest_first[np.arange(len(starts)) % staying])
    return np.asarray(starts[donor] + position)


def _resample(
    study: Study,
    source: Source,
    sample: Sample,
    fitted: Fit,
    values: dict[str, Any],
    contexts: list[str],
    controls: Formula,
    available: Floats,
) -> tuple[PilotSample, float, dict[str, Any]]:
    """Take the estimated effect out of each outcome, and split what is left into a fitted baseline and noise."""
    log, size, trial = source.log, len(source.log.first), study.trial
    with np.errstate(all="ignore"):
        effect = np.nan_to_num(log.action * (fitted.effects @ sample.moderators(values, size)))
    steady = controls.without(remembered(controls.variables)).columns(sample.values)

    def features(at: dict[str, Any], shape: Any) -> Floats:
        rows = np.array([np.ones(shape), *(np.broadcast_to(column(at), shape) for column in steady)])
        return np.asarray(np.nan_to_num(rows, posinf=0.0, neginf=0.0))

    kind, ratio = study.outcome.distribution(), study.effect.scale != "difference"
    b, untreated = features(values, size), log.outcome * np.exp(-effect) if ratio else log.outcome - effect
    gamma = solve_scaled(b[:, sample.rows] @ b[:, sample.rows].T, b[:, sample.rows] @ untreated[sample.rows])
    residual = np.nan_to_num(untreated - gamma @ b)
    sd = float(np.sqrt(np.mean(residual[sample.rows] ** 2)))
    pairs = sample.used & (log.first != np.arange(size)) & ~np.isnan(np.roll(log.outcome, 1))
    autocorrelation = (
        float(np.corrcoef(residual[pairs], np.roll(residual, 1)[pairs])[0, 1]) if pairs.sum() > 2 else np.nan
    )

    decisions = trial.days * trial.decisions_per_day
    rows = _rows_over_time(log.first, decisions)
    copies = 1 if kind.has_sd else int(np.clip(MAX_PILOT_CELLS // rows.size, 1, LATENT_COPIES))
    rows, index = np.repeat(rows, copies, axis=1), np.arange(decisions, dtype=float)[:, None]
    planned = {name: column[rows] for name, column in values.items()}
    planned["decision"] = np.minimum(index, values["decision"].max())  # a trend is held level past the pilot's end
    planned["day"] = np.minimum(index // trial.decisions_per_day, values["day"].max())
    baseline, noise = np.tensordot(gamma, features(planned, rows.shape), axes=1), residual[rows] / sd
    shape = {}
    if not kind.has_sd:  # a uniform at which the type gives the outcome that was seen, spread over the copies
        unit = kind.range[1] if kind.range[1] < np.inf else float(log.outcome[sample.rows].mean())
        limits = 0.005 * unit, kind.range[1] - 0.005 * unit
        mean = np.clip(np.clip(gamma @ b, *limits) * np.exp(effect) if ratio else gamma @ b + effect, *limits)
        seen = mean[sample.rows], log.outcome[sample.rows]
        low, high = kind.fitted(*seen, set()).latent_range(mean, np.nan_to_num(log.outcome))
        spread = (np.random.default_rng(0).random(rows.shape) + np.arange(rows.shape[1]) % copies) / copies
        uniform = np.where(np.isnan(log.outcome[rows]), spread, low[rows] + spread * (high - low)[rows])
        baseline, noise = np.clip(baseline, *limits), special.ndtri(np.clip(uniform, 1e-12, 1 - 1e-12))
        shape = {key: value for key, value in asdict(kind.fitted(*seen, study.outcome.given())).items() if value}
    context = {name: np.asarray(getattr(planned[name], "codes", planned[name]), dtype=float) for name in contexts}
    incomplete = np.isnan(log.outcome) | (log.available & ~sample.used)
    unseen = ~log.available & np.isnan(log.outcome)  # it says nothing of whether an available one would be missing
    if_available = np.where(unseen, incomplete[log.available].mean(), incomplete)
    missing = np.where(available > 0, if_available, incomplete)
    if kind.has_sd:  # the study's own rates may apply, so every row needs real noise
        stand_ins = np.random.default_rng(0).choice(residual[sample.rows] / sd, rows.shape)
        noise = np.where(np.isnan(log.outcome[rows]), stand_ins, noise)
    tables = PilotSample(context, available[rows], missing[rows], if_available[rows], baseline, noise, sd)
    return tables, autocorrelation, shape
