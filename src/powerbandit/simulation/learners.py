"""A batch's learners: traced into the compiled loop, or called from Python."""

from dataclasses import dataclass, replace

from powerbandit.arrays import Array, ArrayTree
from powerbandit.compiler.batch import sum_by_trial
from powerbandit.policies.base import Decision, Feedback
from powerbandit.policies.randomizer import Randomizer
from powerbandit.trial.scheme import Scheme


@dataclass(eq=False)
class Learning:
    """A built-in policy's part of a compiled loop's state."""

    state: ArrayTree
    acting: ArrayTree
    """The state as it was at the last update, unless the learner takes in each outcome at once."""

    @classmethod
    def start(cls, scheme: Scheme, size: int) -> "Learning":
        state = scheme.randomizer.policy.start(scheme.setting, size)
        return cls(state, None if scheme.timetable.learns_at_once else state)


def with_pool(randomizer: Randomizer, state: ArrayTree, decision: Decision, trials: int) -> Decision:
    if not randomizer.pools:
        return decision
    return replace(decision, pooled=sum_by_trial(randomizer.contribution(state).T, trials).T)


class PythonLearners:
    """Any policy. Its state may be any object, so lessons wait for the next update, and the state is never copied."""

    def __init__(self, scheme: Scheme, size: int, trials: int) -> None:
        self._randomizer, self._timetable, self._trials = scheme.randomizer, scheme.timetable, trials
        self._state = scheme.randomizer.policy.start(scheme.setting, size)
        self._lessons: list[tuple[Decision, Feedback]] = []

    def propose(self, step: int, decision: Decision) -> tuple[Decision, Array]:
        """The decision as the learners saw it, and their proposal."""
        if self._timetable.last_update(step) == step:
            self._take_in()
        decision = with_pool(self._randomizer, self._state, decision, self._trials)
        return decision, self._randomizer.propose(self._state, decision)

    def teach(self, decision: Decision, feedback: Feedback) -> None:
        self._lessons.append((decision, feedback))
        if self._timetable.learns_at_once:
            self._take_in()

    def _take_in(self) -> None:
        for lesson in self._lessons:
            self._randomizer.policy.update(self._state, *lesson)
        self._lessons.clear()
