"""Calibrating a study from a pilot's log: its effect, noise, availability and contexts."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.analysis.fit import Fit, fit
from powerbandit.analysis.result import estimates_table
from powerbandit.analysis.sample import Sample
from powerbandit.analysis.source import Source, pilot_options
from powerbandit.arrays import Floats
from powerbandit.data.categorical import Categorical
from powerbandit.errors import InputError
from powerbandit.planning.pilot_checks import (
    HELD_BACK_COLUMN,
    availability_before_rules,
    personal_effects_warning,
    replaced_warnings,
)
from powerbandit.planning.pilot_resampling import resample
from powerbandit.planning.pilot_timeline import align_time, as_logged
from powerbandit.study.expression import Expression
from powerbandit.study.formula import Formula
from powerbandit.study.model import Support, analysis_tables, declared_supports, learner_formulas, moderator_formula
from powerbandit.study.past import remembered
from powerbandit.study.spec import RESERVED, Study
from powerbandit.study.tables import PilotTable
from powerbandit.study.terms import TIME
from powerbandit.world.world import PilotSample


@dataclass(frozen=True, eq=False)
class Calibration:
    sample: PilotSample
    supports: dict[str, Support]
    fit: Fit
    terms: tuple[str, ...]
    """The moderators, for each of which every treatment has an effect."""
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

    def supplied_keys(self, study: Study) -> dict[str, Any]:
        """The keys that the study leaves to the pilot, other than a single treatment's coefficients."""
        open_keys = (self.shape.keys() & study.outcome.distribution().keys.keys()) - study.outcome.given()
        keys = {f"outcome.{key}": self.shape[key] for key in open_keys}
        for (name, arm), effects in zip(study.arm.items(), self._by_arm, strict=False):
            if arm.coefficients is None:
                keys[f"arm.{name}.coefficients"] = effects.tolist()
        return keys

    def prior(self) -> tuple[Floats, Floats]:
        """The mean and covariance of a treatment's effects. Several treatments share one, which covers them all."""
        mean, size = self._by_arm.mean(axis=0), len(self.terms)
        blocks = self.fit.covariance.reshape(-1, size, len(self._by_arm), size)
        spread = self._by_arm - mean
        return mean, (np.einsum("aiaj->ij", blocks) + spread.T @ spread) / len(self._by_arm)

    @property
    def _by_arm(self) -> Floats:
        return self.fit.effects.reshape(-1, len(self.terms))


def calibrate(study: Study) -> Calibration:
    assert study.pilot is not None
    try:
        return _calibrate(study, Path(study.pilot.file))
    except InputError as error:
        raise InputError(f"In the pilot: {_in_keys(str(error))}") from None


def _in_keys(message: str) -> str:
    """A message about a log, with the keys of [pilot] in place of the command's options."""
    message = re.sub(r"--prob (\S+?)=([\w.]*\w)", r"pilot.prob = { \1 = \2, … }", message)
    message = message.replace("give --time twice", "list both in pilot.time").replace(
        "repeat --prob", "list pilot.prob"
    )
    message = message.replace("name the groups' column with --cluster; without it,", "this plan does not apply, and")
    options = "|".join(sorted((key.replace("_", "-") for key in PilotTable.model_fields), key=len, reverse=True))
    return re.sub(rf"--({options})\b", lambda match: f"pilot.{match[1].replace('-', '_')}", message)


def _supplies_effect(study: Study) -> bool:
    if not study.arm:
        return not study.effect.shape and study.effect.coefficients is None
    if len(left := {arm.coefficients is None for arm in study.arm.values()}) > 1:
        raise InputError("Give every [arm.NAME] its coefficients, or leave them all to the pilot.")
    return left.pop()


def _calibrate(study: Study, path: Path) -> Calibration:
    declared, supplies_effect, tables = declared_supports(study), _supplies_effect(study), analysis_tables(study)
    texts = [text for table in tables.values() for text in (table.moderators, table.controls, table.missing_model)]
    formulas = [Formula(text) for text in (*texts, moderator_formula(study), *learner_formulas(study)) if text]
    contexts = sorted(_variables(study, formulas) - {*TIME, "hidden", "action", *declared})
    if reserved := set(contexts) & set(RESERVED):
        raise InputError(
            f"'{min(reserved)}' cannot be a context, as the trial's log needs that name. Rename the column."
        )
    moderators = Formula(moderator_formula(study)).without(() if supplies_effect else declared)
    controls = Formula(study.analysis.controls).without(declared)
    missing_model = Formula(text).without(declared) if (text := study.analysis.missing_model) else None
    source = Source(path, pilot_options(study), formulas, [*contexts, HELD_BACK_COLUMN], study)
    log, kind = source.log, study.outcome.distribution()
    if supplies_effect and log.arms != max(len(study.arm), 1) + 1:
        raise InputError(
            f"It has {log.arms} arms and the study {max(len(study.arm), 1) + 1}, so it cannot supply the effects. Give "
            "their coefficients, or give the study an [arm.NAME] for each of the pilot's treatments, with --prob."
        )
    timeline, warnings = align_time(source, study)
    sample = Sample(source, moderators, controls, contexts, missing_model=missing_model)
    fault = f"The study's outcome is {kind.name}, but the pilot's is not {kind.values_words}"
    log.refuse(np.isfinite(log.outcome) & ~kind.possible(log.outcome), fault, "Check pilot.outcome and outcome.type.")
    fitted = fit(sample, "centered" if study.effect.scale == "difference" else "emee", "cluster")

    values = {name: _filled(source.variable(name), sample) for name in {*contexts, *moderators.variables, *TIME}}
    available, notes = availability_before_rules(source, timeline, study)
    availability = float(available.mean())
    warnings += [*notes, *replaced_warnings(source, study), *personal_effects_warning(sample, fitted.effects, study)]
    if study.trial.availability is not None:  # absent decisions would only thin out the real noise
        timeline, available = as_logged(log, values["decision"]), available[~timeline.absent]
    steady = controls.without(remembered(controls.variables)).columns(sample.values)
    resampled = resample(study, sample, fitted.effects, steady, values, contexts, timeline, available)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    terms, treatments = sample.moderators.names, log.arm_names[1:]
    names = [f"{arm}: {term}" if len(treatments) > 1 else term for arm in treatments for term in terms]
    return Calibration(
        sample=resampled.sample,
        supports=_supports(formulas, {name: values[name] for name in contexts}) | declared,
        fit=fitted,
        terms=terms,
        effects=estimates_table(names, fitted.effects, np.sqrt(np.diag(fitted.covariance)), fitted.df, 0.05),
        supplies_effect=supplies_effect,
        participants=len(sample.ids),
        rows=len(sample.rows),
        availability=availability,
        autocorrelation=resampled.autocorrelation,
        shape=resampled.shape,
        sha256=digest,
        warnings=tuple(f"Pilot: {_in_keys(each)}" for each in (*source.warnings, *sample.warnings, *warnings)),
    )


def _supports(formulas: list[Formula], contexts: dict[str, Any]) -> dict[str, Support]:
    """The values that each context can take: its levels, its numbers if it is under factor(), or else any number."""
    factors = [factor for formula in formulas for factor in formula.factors if factor.categorical]
    as_levels = {name for factor in factors for name in factor.expression.variables}
    supports: dict[str, Support] = dict.fromkeys(contexts)
    for name, column in contexts.items():
        if isinstance(column, Categorical):
            supports[name] = list(column.levels)
        elif name in as_levels:
            supports[name] = np.unique(column).tolist()
    return supports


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


def _filled(column: Any, sample: Sample) -> Any:
    """The column with a common value wherever a row that the analysis does not use has none, or an unseen level."""
    if not isinstance(column, Categorical):
        return np.where(np.isnan(column), np.quantile(column[sample.rows], 0.5, method="lower"), column)
    seen = np.unique(column.codes[sample.rows])
    codes = np.where(np.isin(column.codes, seen), np.searchsorted(seen, column.codes), 0)
    return Categorical(codes, tuple(column.levels[code] for code in seen))
