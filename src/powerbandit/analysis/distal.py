"""An outcome that is measured once, at the end of each participant's trial."""

from typing import Any

import numpy as np

from powerbandit.analysis import identify
from powerbandit.analysis.fit import Fit, centre, uncentred
from powerbandit.analysis.sample import Sample
from powerbandit.arrays import Floats
from powerbandit.data.log import Log
from powerbandit.errors import InputError
from powerbandit.inference.distal import is_classifier
from powerbandit.inference.estimator import Estimator, Rows
from powerbandit.inference.sums import sums_by_participant
from powerbandit.inference.variances import Variance


def spread_outcome(log: Log, estimator: Estimator) -> None:
    """Give each participant's one outcome to all of their rows."""
    starts, name = np.unique(log.first), log.names["outcome"]
    low, high = (each.reduceat(log.outcome, starts)[log.participant] for each in (np.fmin, np.fmax))
    if (varies := low < high).any():
        raise InputError(
            f"{estimator.name} needs one outcome for each participant, but '{name}' varies within participant "
            f"{log.ids[log.participant[np.argmax(varies)]]}. Name the final outcome with --outcome, or use wcls."
        )
    if (filled := np.isnan(log.outcome) & ~np.isnan(low)).any():
        log.warnings.append(
            f"Each participant's '{name}' was copied to their rows that had none: {log.listed(filled)}."
        )
    log.outcome = low


def check_models(regressor: Any, classifier: Any) -> None:
    for name, model, method in (("regressor", regressor, "predict"), ("classifier", classifier, "predict_proba")):
        if model is not None and (
            isinstance(model, type) or not all(hasattr(model, each) for each in ("get_params", method))
        ):
            raise InputError(f"{name} must be an instance of a scikit-learn estimator that has {method}().")
    if regressor is not None:
        import sklearn.base

        if sklearn.base.is_classifier(regressor) and not is_classifier(regressor):
            raise InputError("A classifier can be the regressor only if it has predict_proba().")


def fit_distal(sample: Sample, estimator: Estimator, variance: Variance, regressor: Any, classifier: Any) -> Fit:
    identify.check_variation(sample)
    available, size = sample.log.available[sample.rows], len(sample.rows)
    if is_classifier(regressor) and not np.isin(sample.outcome, (0, 1)).all():
        raise InputError("The regressor is a classifier, so it needs an outcome of 0 or 1. Give a regressor instead.")
    z, z_means = centre(sample.z, sample.moderators.names)
    k = len(estimator.parts) * len(z)
    identify.check_participants(sample, k)
    identify.check_levels(sample, sample.moderators.columns)
    identify.check_terms(z[:, available], sample.moderators.names)
    sums = sums_by_participant(np.vstack([z, sample.outcome]), 1.0, sample.cluster_counts)
    identify.check_sums(sample, sums[: -len(z)], sample.moderators.names)
    names = [*sample.controls.names, *sample.mediator_names]
    known = sample.b if sample.mediator is None else np.vstack([sample.b, sample.mediator])
    identify.check_terms(centre(known[:, available], names)[0], names)

    weights, warnings = _weights(sample)
    rows = Rows(
        sample.b, z, sample.action, sample.prob, sample.outcome, sample.cluster_counts,
        available=available, weights=weights, mediator=sample.mediator, regressor=regressor, classifier=classifier,
    )  # fmt: skip
    if (estimate := estimator.fit(rows, variance)) is None:
        raise InputError(
            f"{estimator.name} has no solution: the mediator and controls tell exactly whether a prompt was sent. "
            "A mediator must be able to take the same values with a prompt and without."
        )
    effects, covariance = estimate
    effect_names = [f"the {part} effect of {term}" for part in estimator.parts for term in sample.moderators.names]
    identify.check_errors(
        covariance, z, [name.replace("  ", " ") for name in effect_names], sample.outcome.std() / size
    )
    return Fit(*uncentred(effects, covariance, z_means), len(sample.cluster_ids) - k, sample.controls.names, warnings)


def _weights(sample: Sample) -> tuple[Floats, tuple[str, ...]]:
    """Weights that restore the mix of available and unavailable rows, on which the effect depends, after any loss."""
    log = sample.log
    had = np.bincount(log.available[~np.isnan(log.outcome)], minlength=2)
    kept = np.bincount(available := 1 * log.available[sample.rows], minlength=2)
    warnings: tuple[str, ...] = ()
    if had[0] and not kept[0]:
        warnings = ("No unavailable row has every moderator, so the effect is that at available decisions alone.",)
    elif had[0] and (kept < had).any():
        warnings = ("The remaining rows were weighted to keep the log's share of available decisions.",)
    return (had / np.maximum(kept, 1))[available], warnings
