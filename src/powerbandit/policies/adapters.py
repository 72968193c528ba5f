"""Learners from other libraries, one for each participant, under any wrapper.

Both are given the controls and moderators, scaled by their planned root mean squares, and the standardised outcome.
A learner's randomness comes from its participant's `Decision.seed`, so participants explore independently, and a replay
gives the same proposals.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.errors import InputError, require
from powerbandit.policies.base import Decision, Feedback, Setting

RANDOM_SEED = re.compile(r"--random_seed[=\s]+(\d+)")


@dataclass(eq=False)
class Models:
    models: list[Any]
    """Each is made when it is first needed, as its seed comes with a decision."""
    setting: Setting

    def features(self, decision: Decision) -> Floats:
        squares = np.concatenate([np.diag(self.setting.control_moments), np.diag(self.setting.moderator_moments)])
        scales: Floats = np.sqrt(np.where(squares > 0, squares, 1.0))
        return np.hstack([decision.controls, decision.moderators]) / scales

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


def _seeds(decision: Decision) -> list[int]:
    """Without seeds, as in a decision made by hand, each member's place in the batch stands in."""
    return list(range(len(decision.index)) if decision.seed is None else map(int, decision.seed))


class _SharedGenerator(np.random.Generator):
    """MABWiser copies parts of a learner as it goes. The copies keep this one generator, so one reset reaches all."""

    def __deepcopy__(self, memo: Any) -> "_SharedGenerator":
        return self


class _Bandit:
    """One participant's MAB.

    Its generator is reset before each call, from the participant's seed and the decision's number. So what it draws
    does not depend on which calls came before, and a live trial can rebuild it from the outcomes alone.
    """

    PREDICTING, LEARNING = range(2)

    def __init__(self, mab: Any) -> None:
        self.mab, self.generator = mab, _SharedGenerator(np.random.PCG64(0))
        self._share_generator(mab, set())

    def _share_generator(self, part: Any, visited: set[int]) -> None:
        """A MAB takes a seed only when it is built, and building it again would lose what `make` had taught it."""
        if id(part) in visited:
            return
        visited.add(id(part))
        if any(kind.__module__.startswith("mabwiser.") for kind in type(part).__mro__):
            part = getattr(part, "__dict__", {})
            part.update({key: self.generator for key, item in part.items() if isinstance(item, np.random.Generator)})
        for item in part.values() if isinstance(part, dict) else part if isinstance(part, list) else ():
            self._share_generator(item, visited)

    def _reset(self, seed: int, index: int, purpose: int) -> None:
        self.generator.bit_generator.state = np.random.PCG64([seed, int(index) % 2**32, purpose]).state

    def scores(self, features: Floats, seed: int, index: int) -> Any:
        self._reset(seed, index, self.PREDICTING)
        return self.mab.predict_expectations(features[None] if self.mab.is_contextual else None)

    def learn(self, features: Floats, arm: int, reward: float, seed: int, index: int) -> None:
        self._reset(seed, index, self.LEARNING)
        self.mab.partial_fit([arm], [reward], features[None] if self.mab.is_contextual else None)


class MabwiserPolicy:
    """`make()` gives a new `mabwiser.mab.MAB` whose arms are 0, 1, …; by default, LinUCB.

    MABWiser gives scores and no probabilities, so its best arm is proposed with certainty, and the wrapper does all the
    randomizing. Until it has seen an outcome, the arms are proposed evenly. A random learning policy draws from each
    participant's own seed, in place of the MAB's.

    >>> from mabwiser.mab import MAB, LearningPolicy
    >>> policy = MabwiserPolicy(lambda: MAB([0, 1], LearningPolicy.LinTS(alpha=0.5)))
    """

    batch = 200

    def __init__(self, make: Callable[[], Any] | None = None) -> None:
        require("mabwiser.mab", "mabwiser", "MabwiserPolicy")
        self.make = make

    def start(self, setting: Setting, size: int) -> Models:
        return Models([None] * size, setting)

    def probability(self, state: Models, decision: Decision) -> Floats:
        arms, chosen = range(state.setting.arms), []
        members = zip(state.models, state.features(decision), _seeds(decision), decision.index, strict=True)
        for model, x, seed, index in members:
            if model is None:
                chosen.append(np.full(len(arms), 1 / len(arms)))
                continue
            scores = model.scores(x, seed, index)
            values = np.array([scores[arm] for arm in arms], dtype=float)
            chosen.append(np.eye(len(arms))[values.argmax()] if np.isfinite(values).all() else values * np.nan)
        return state.proposal(chosen)

    def update(self, state: Models, decision: Decision, feedback: Feedback) -> None:
        features, rewards, seeds = state.features(decision), state.rewards(feedback), _seeds(decision)
        for at in np.flatnonzero(feedback.seen):
            model = state.models[at] = state.models[at] or self._new(state)
            model.learn(features[at], int(feedback.action[at]), rewards[at], seeds[at], decision.index[at])

    def _new(self, state: Models) -> _Bandit:
        from mabwiser.mab import MAB, LearningPolicy

        arms = state.setting.arms
        model = self.make() if self.make else MAB(list(range(arms)), LearningPolicy.LinUCB(alpha=0.5))
        if sorted(model.arms, key=str) != list(range(arms)):
            raise InputError(f"The MAB's arms must be {list(range(arms))}, with 0 for control, not {model.arms}.")
        if any(other is not None and other.mab is model for other in state.models):
            raise InputError("make gave two participants the same MAB. Build a new one each time that it is called.")
        return _Bandit(model)


class _Explorer:
    """One participant's Vowpal Wabbit workspace."""

    def __init__(self, arguments: str) -> None:
        self.arguments, self.workspace = arguments, _workspace(arguments)
        self.examples: list[str] | None = [] if re.search(r"--bootstrap\b", arguments) else None
        """Kept only for `--bootstrap`, which draws random numbers as it predicts, and so must predict on a copy."""

    def predict(self, example: str) -> Any:
        if self.examples is None:
            return self.workspace.predict(example)
        copy = _workspace(self.arguments)
        for earlier in self.examples:
            copy.learn(earlier)
        return copy.predict(example)

    def learn(self, example: str) -> None:
        if self.examples is None:
            self.workspace.learn(example)
        else:
            self.examples.append(example)


def _workspace(arguments: str) -> Any:
    from vowpalwabbit import Workspace

    try:
        return Workspace(arguments)
    except RuntimeError as error:
        raise InputError(f"Vowpal Wabbit refused the arguments '{arguments}': {error}") from None


class VowpalWabbitPolicy:
    """`arguments` follow `--cb_explore ARMS`.

    The learner gets costs, and the probability of the action it is told of. Each participant's seed is added to
    `--random_seed`, which is 0 unless given, so random explorers such as `--bag` differ between participants.

    >>> policy = VowpalWabbitPolicy("--bag 5")
    """

    batch = 200

    def __init__(self, arguments: str = "--epsilon 0.1") -> None:
        require("vowpalwabbit", "vowpalwabbit", "VowpalWabbitPolicy")
        self.arguments = arguments

    def start(self, setting: Setting, size: int) -> Models:
        return Models([None] * size, setting)

    def probability(self, state: Models, decision: Decision) -> Floats:
        pairs = zip(self._explorers(state, decision), state.features(decision), strict=True)
        return state.proposal([model.predict(_example(x)) for model, x in pairs])

    def update(self, state: Models, decision: Decision, feedback: Feedback) -> None:
        models, features, costs = self._explorers(state, decision), state.features(decision), -state.rewards(feedback)
        probs = np.column_stack([1 - feedback.prob, feedback.prob]) if feedback.prob.ndim == 1 else feedback.prob
        for at in np.flatnonzero(feedback.seen):
            arm = int(feedback.action[at])
            models[at].learn(f"{arm + 1}:{costs[at]:.9g}:{probs[at, arm]:.9g} {_example(features[at])}")

    def _explorers(self, state: Models, decision: Decision) -> list[_Explorer]:
        if state.models[0] is None:
            offset = int(given[1]) if (given := RANDOM_SEED.search(self.arguments)) else 0
            bits = "" if {"-b", "--bit_precision"} & set(self.arguments.split()) else "-b 10"
            common = f"--cb_explore {state.setting.arms} --quiet {bits} {RANDOM_SEED.sub('', self.arguments)}"
            state.models = [_Explorer(f"{common} --random_seed {offset + seed}") for seed in _seeds(decision)]
        return state.models


def _example(features: Floats) -> str:
    """Features go by number, so that no name of the user's is parsed."""
    return "| " + " ".join(f"{at}:{value:.9g}" for at, value in enumerate(features))
