"""Learners from other libraries, one for each participant, under any wrapper.

Both are given the controls and moderators, scaled by their planned root mean squares, and the standardised outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.errors import InputError, require
from powerbandit.policies.base import Decision, Feedback, Setting


@dataclass(eq=False)
class Learners:
    models: list[Any]
    setting: Setting

    def features(self, decision: Decision) -> Floats:
        squares = np.concatenate([np.diag(self.setting.control_moments), np.diag(self.setting.moderator_moments)])
        return np.hstack([decision.controls, decision.moderators]) / np.sqrt(np.where(squares > 0, squares, 1.0))

    def rewards(self, feedback: Feedback) -> Floats:
        return (feedback.outcome - self.setting.outcome_mean) / self.setting.outcome_sd

    def proposal(self, distributions: Any) -> Floats:
        """The protocol's form, from one distribution over the arms for each member."""
        values = np.array(distributions, dtype=float)
        if values.shape != (len(self.models), self.setting.arms):
            raise InputError(
                f"The learner must choose among {self.setting.arms} actions, as the study has that many arms."
            )
        if not ((values >= 0).all() and (abs(values.sum(axis=1) - 1) < 1e-4).all()):
            raise InputError("The learner returned a NaN, or numbers that are not probabilities. Check its settings.")
        values /= values.sum(axis=1, keepdims=True)
        return values[:, 1] if self.setting.arms == 2 else values


class MabwiserPolicy:
    """`make()` gives a new `mabwiser.mab.MAB` whose arms are 0, 1, …; by default, LinUCB.

    MABWiser gives scores and no probabilities, so its best arm is proposed with certainty, and the wrapper does all the
    randomizing. Until it has seen an outcome, the arms are proposed evenly.
    """

    batch = 200

    def __init__(self, make: Callable[[], Any] | None = None) -> None:
        require("mabwiser.mab", "mabwiser", "MabwiserPolicy")
        self.make = make

    def start(self, setting: Setting, size: int) -> Learners:
        return Learners([None] * size, setting)

    def probability(self, state: Learners, decision: Decision) -> Floats:
        arms, chosen = range(state.setting.arms), []
        for model, x in zip(state.models, state.features(decision), strict=True):
            if model is None:
                chosen.append(np.full(len(arms), 1 / len(arms)))
                continue
            scores = model.predict_expectations(x[None] if model.is_contextual else None)
            values = np.array([scores[arm] for arm in arms], dtype=float)
            chosen.append(np.eye(len(arms))[values.argmax()] if np.isfinite(values).all() else values * np.nan)
        return state.proposal(chosen)

    def update(self, state: Learners, decision: Decision, feedback: Feedback) -> None:
        features, rewards = state.features(decision), state.rewards(feedback)
        for at in np.flatnonzero(feedback.seen):
            model = state.models[at] = state.models[at] or self._new(state.setting.arms)
            model.partial_fit(
                [int(feedback.action[at])], [rewards[at]], features[at, None] if model.is_contextual else None
            )

    def _new(self, arms: int) -> Any:
        from mabwiser.mab import MAB, LearningPolicy

        model = self.make() if self.make else MAB(list(range(arms)), LearningPolicy.LinUCB(alpha=0.5))
        if sorted(model.arms, key=str) != list(range(arms)):
            raise InputError(f"The MAB's arms must be {list(range(arms))}, with 0 for control, not {model.arms}.")
        return model


class VowpalWabbitPolicy:
    """`arguments` follow `--cb_explore ARMS`.

    The learner gets costs, and the probability of the action it is told of.
    """

    batch = 200

    def __init__(self, arguments: str = "--epsilon 0.1") -> None:
        require("vowpalwabbit", "vowpalwabbit", "VowpalWabbitPolicy")
        self.arguments = arguments

    def start(self, setting: Setting, size: int) -> Learners:
        from vowpalwabbit import Workspace

        bits = "" if {"-b", "--bit_precision"} & set(self.arguments.split()) else "-b 10"
        try:
            models = [Workspace(f"--cb_explore {setting.arms} --quiet {bits} {self.arguments}") for _ in range(size)]
        except RuntimeError as error:
            raise InputError(f"Vowpal Wabbit refused the arguments '{self.arguments}': {error}") from None
        return Learners(models, setting)

    def probability(self, state: Learners, decision: Decision) -> Floats:
        pairs = zip(state.models, state.features(decision), strict=True)
        return state.proposal([model.predict(_example(x)) for model, x in pairs])

    def update(self, state: Learners, decision: Decision, feedback: Feedback) -> None:
        features, costs = state.features(decision), -state.rewards(feedback)
        probs = np.column_stack([1 - feedback.prob, feedback.prob]) if feedback.prob.ndim == 1 else feedback.prob
        for at in np.flatnonzero(feedback.seen):
            arm = int(feedback.action[at])
            state.models[at].learn(f"{arm + 1}:{costs[at]:.9g}:{probs[at, arm]:.9g} {_example(features[at])}")


def _example(features: Floats) -> str:
    """Features go by number, so that no name of the user's is parsed."""
    return "| " + " ".join(f"{at}:{value:.9g}" for at, value in enumerate(features))
