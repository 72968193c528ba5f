"""A pilot's participants, with the estimated effect taken out, laid over the planned trial."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from powerbandit.analysis.sample import Sample
from powerbandit.arrays import Floats, Ints
from powerbandit.inference.collinear import solve_scaled
from powerbandit.planning.pilot_timeline import MAX_PILOT_CELLS, Timeline
from powerbandit.study.formula import Column
from powerbandit.study.spec import Study
from powerbandit.world.world import PilotSample

LATENT_COPIES = 16


class Resampled(NamedTuple):
    sample: PilotSample
    autocorrelation: float
    shape: dict[str, Any]
    """The outcome type's own keys, as the pilot estimates them."""


@dataclass(frozen=True, eq=False)
class Split:
    """Each of the log's outcomes as an effect, a fitted baseline and a residual."""

    effect: Floats
    baseline: Floats
    residual: Floats
    sd: float
    gamma: Floats
    """The baseline's coefficients."""


def effect_given(action: Floats, effects: Floats, z: Floats) -> Floats:
    """Z'δ of the arm that each row got, and 0 for control. `effects` has each treatment's in turn."""
    by_arm = np.vstack([np.zeros(len(z)), effects.reshape(-1, len(z))])
    return np.asarray(np.einsum("rp,pr->r", by_arm[action.astype(np.intp)], z))


def _features(controls: tuple[Column, ...], values: dict[str, Any], shape: Any) -> Floats:
    rows = np.array([np.ones(shape), *(np.broadcast_to(column(values), shape) for column in controls)])
    return np.asarray(np.nan_to_num(rows, posinf=0.0, neginf=0.0))


def _split(sample: Sample, effects: Floats, ratio: bool, controls: tuple[Column, ...], values: dict[str, Any]) -> Split:
    log, used = sample.log, sample.rows
    with np.errstate(all="ignore"):
        effect = np.nan_to_num(effect_given(log.action, effects, sample.moderators(values, len(log.action))))
    b, untreated = (
        _features(controls, values, len(effect)),
        log.outcome * np.exp(-effect) if ratio else log.outcome - effect,
    )
    gamma = solve_scaled(b[:, used] @ b[:, used].T, b[:, used] @ untreated[used])
    residual = np.nan_to_num(untreated - gamma @ b)
    return Split(effect, gamma @ b, residual, float(np.sqrt(np.mean(residual[used] ** 2))), gamma)


def _autocorrelation(sample: Sample, residual: Floats, decision: Floats) -> float:
    log = sample.log
    pairs = sample.used & (log.position > 0) & (np.diff(decision, prepend=0) == 1) & ~np.isnan(np.roll(log.outcome, 1))
    return float(np.corrcoef(residual[pairs], np.roll(residual, 1)[pairs])[0, 1]) if pairs.sum() > 2 else np.nan


def resample(
    study: Study,
    sample: Sample,
    effects: Floats,
    controls: tuple[Column, ...],
    values: dict[str, Any],
    contexts: list[str],
    timeline: Timeline,
    available: Floats,
) -> Resampled:
    """`values` are the variables in the log's rows, and `available` is the chance at each entry of the timeline."""
    log, trial, kind = sample.log, study.trial, study.outcome.distribution()
    split = _split(sample, effects, study.effect.scale != "difference", controls, values)
    decisions = trial.days * trial.decisions_per_day
    entries = timeline.over(decisions)
    copies = 1 if kind.has_sd else int(np.clip(MAX_PILOT_CELLS // entries.size, 1, LATENT_COPIES))
    entries, index = np.repeat(entries, copies, axis=1), np.arange(decisions, dtype=float)[:, None]
    rows = timeline.row[entries]
    planned = {name: column[rows] for name, column in values.items()}
    planned["decision"] = np.minimum(index, values["decision"].max())  # a trend is held level past the pilot's end
    planned["day"] = np.minimum(index // trial.decisions_per_day, values["day"].max())
    baseline: Floats = np.tensordot(split.gamma, _features(controls, planned, rows.shape), axes=1)
    shape: dict[str, Any] = {}
    if kind.has_sd:  # the study's own rates may apply, so every row needs real noise
        stand_ins = np.random.default_rng(0).choice(split.residual[sample.rows], rows.shape)
        noise: Floats = np.where(np.isnan(log.outcome[rows]), stand_ins, split.residual[rows]) / split.sd
    else:
        baseline, noise, shape = _latent(study, sample, split, baseline, rows, copies)
    context = {name: np.asarray(getattr(planned[name], "codes", planned[name]), dtype=float) for name in contexts}
    incomplete = np.isnan(log.outcome) | (log.available & ~sample.used)
    unseen = ~log.available & np.isnan(log.outcome)  # it says nothing of whether an available one would be missing
    usual = float(incomplete[log.available].mean())
    if_available = timeline.of(np.where(unseen, usual, incomplete), usual)
    missing = np.where(available > 0, if_available, timeline.of(incomplete, 1.0))
    tables = PilotSample(
        context, available[entries], missing[entries], if_available[entries], baseline, noise, split.sd
    )
    return Resampled(tables, _autocorrelation(sample, split.residual, values["decision"]), shape)


def _latent(
    study: Study, sample: Sample, split: Split, baseline: Floats, rows: Ints, copies: int
) -> tuple[Floats, Floats, dict[str, Any]]:
    """For an outcome without an sd: the baseline within its range, the latent noise, and the type's fitted keys.

    The noise is a uniform at which the type gives the outcome that was seen, spread over the copies.
    """
    outcome, kind = sample.log.outcome, study.outcome.distribution()
    unit = kind.range[1] if kind.range[1] < np.inf else float(sample.outcome.mean())
    limits = 0.005 * unit, kind.range[1] - 0.005 * unit
    ratio = study.effect.scale != "difference"
    mean = np.clip(split.baseline, *limits) * np.exp(split.effect) if ratio else split.baseline + split.effect
    mean = np.clip(mean, *limits)
    seen = mean[sample.rows], sample.outcome
    low, high = kind.fitted(*seen, set()).latent_range(mean, np.nan_to_num(outcome))
    spread = (np.random.default_rng(0).random(rows.shape) + np.arange(rows.shape[1]) % copies) / copies
    uniform = np.where(np.isnan(outcome[rows]), spread, low[rows] + spread * (high - low)[rows])
    shape = {key: value for key, value in asdict(kind.fitted(*seen, study.outcome.given())).items() if value}
    return np.clip(baseline, *limits), special.ndtri(np.clip(uniform, 1e-12, 1 - 1e-12)), shape
