"""What the estimators for a distal outcome share: their working regressions, and the regression of a signal on Z.

Working regressions are least squares, or logistic for a probability, on all participants. A scikit-learn estimator is
cross-fitted instead (Chernozhukov et al. 2018): each of `FOLDS` groups of participants is predicted from the others.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from powerbandit.arrays import Flags, Floats
from powerbandit.errors import InputError
from powerbandit.inference.collinear import solve_scaled
from powerbandit.inference.estimator import Estimate, Rows
from powerbandit.inference.logistic import fit_logistic

FOLDS = 5
LEAST_PROBABILITY = 0.01
"""A classifier's probabilities are kept this far from 0 and 1, as they are divided by."""


def folds(rows: Rows) -> Iterator[tuple[Flags, Flags]]:
    """The rows to learn from, and those to predict. Rows that lack a control or the mediator are in neither."""
    complete: Any = np.isfinite(rows.controls).all(axis=0)
    if rows.mediator is not None:
        complete &= np.isfinite(rows.mediator).all(axis=0)
    if rows.regressor is None and rows.classifier is None:
        yield complete, complete
        return
    fold = np.repeat(np.arange(len(rows.counts)) % FOLDS, rows.counts)
    for held_out in range(min(FOLDS, len(rows.counts))):
        yield complete & (fold != held_out), complete & (fold == held_out)


def predict_mean(regressor: Any, x: Floats, y: Floats, train: Flags) -> Floats:
    """E[y | x] at every row, learnt from the rows `train`. `x` is (terms, rows)."""
    if not train.any():
        raise InputError("Too few participants had each action for the working regressions to be fitted.")
    if regressor is not None:
        return _learned(regressor, x, y, train)
    x = _centred(x, train)
    training = x[:, train]
    return np.asarray(solve_scaled(training @ training.T, training @ y[train]) @ x)


def predict_probability(classifier: Any, x: Floats, y: Floats, train: Flags) -> Floats | None:
    """P(y = 1 | x) at every row. None where logistic regression has no finite solution."""
    if classifier is not None:
        return np.clip(_learned(classifier, x, y, train), LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    fit = fit_logistic(np.nan_to_num(_centred(x, train))[None], y[None] == 1, train[None])
    return None if fit.separated[0] else fit.chance[0]


def is_classifier(model: Any) -> bool:
    return hasattr(model, "predict_proba")


def _has_intercept(x: Floats) -> bool:
    return bool(len(x) and ((x[0] == 1) | np.isnan(x[0])).all())


def _centred(x: Floats, train: Flags) -> Floats:
    """Columns less their means, if there is an intercept to absorb them. That keeps large values accurate."""
    return x - np.append(0.0, x[1:, train].mean(axis=1))[:, None] if _has_intercept(x) else x


def _learned(model: Any, x: Floats, y: Floats, train: Flags) -> Floats:
    """The predictions of a fresh copy of `model`. One with no seed of its own gets one, so results repeat."""
    from sklearn.base import clone

    features = np.nan_to_num(x[_has_intercept(x) and len(x) > 1 :].T)
    model = clone(model)
    seeds = [key for key, value in model.get_params().items() if key.endswith("random_state") and value is None]
    try:
        model.set_params(**dict.fromkeys(seeds, 0)).fit(features[train], y[train])
        if is_classifier(model):
            return np.asarray(model.predict_proba(features) @ model.classes_, dtype=float)
        return np.ravel(model.predict(features))
    except ValueError as error:
        raise InputError(f"The {type(model).__name__} could not be fitted: {error}") from error


def regress_signals(rows: Rows, signals: list[Floats]) -> Estimate:
    """Each signal's least-squares coefficients on Z, and the plain sandwich over participants for them all.

    A decision that was not randomized has a signal of 0: no prompt could have been sent, so none had an effect.
    """
    z, weighted, starts = rows.moderators, rows.moderators * rows.weights, np.cumsum(rows.counts) - rows.counts
    gram, effects, influence = weighted @ z.T, [], []
    for signal in (np.where(rows.available, each, 0.0) for each in signals):
        effects.append(solve_scaled(gram, weighted @ signal))
        influence.append(solve_scaled(gram, np.add.reduceat(weighted * (signal - effects[-1] @ z), starts, axis=1)))
    return np.concatenate(effects), np.vstack(influence) @ np.vstack(influence).T
