"""The list of tasks that one phase of a history comes to. It is the same in every replay.

A task never changes a learner's state, or a participant's past: it makes a new *version* from an old one. So a
correction, or an outcome or decision that comes out of order, goes back only to the last version that still stands.
Once the list is known, versions take turns in as few slots of memory as will hold them.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np

from powerbandit.exact_test.history import Arrival, Exclusion, History, OnPhone
from powerbandit.policies.built_in import BuiltIn
from powerbandit.policies.fixed import Constant, Oracle
from powerbandit.policies.randomizer import Randomizer
from powerbandit.study.model import Model
from powerbandit.study.past import LAG_OUTCOME, Past
from powerbandit.trial.decision import asks_learner
from powerbandit.trial.rationing import weights_against

FRESH = 0
"""The version, and the slot, of a learner that has seen nothing and of a past that is empty."""
WILD = 1e3
"""Once an outcome this many sds out is corrected, the pool is summed afresh, as rounding would leave its trace."""


class TaskKind(IntEnum):
    decide = 0
    """Randomize `row` with `learner` and `past`."""
    decide_evenly = auto()
    """The same in a warm-up or a fallback, where no learner is asked."""
    teach = auto()
    """Teach `learner` that the outcome of `row` is `value`, to make `target`."""
    teach_and_add = auto()
    """The same, and add the new version to the pool."""
    teach_and_replace = auto()
    """The same, and take the old version out of the pool."""
    add = auto()
    """Add `learner` to the pool, `value` times."""
    clear = auto()
    """Empty the pool."""
    remember = auto()
    """Take `past` through `row` and `value` decisions on, to make `target`."""
    count = auto()
    """If `row` was treated, count `value` against the next decision. At 1 it is held back."""


TEACHING = (TaskKind.teach, TaskKind.teach_and_add, TaskKind.teach_and_replace)


class Task(NamedTuple):
    kind: Any
    row: Any = 0
    learner: Any = FRESH
    past: Any = FRESH
    target: Any = FRESH
    value: Any = 0.0
    keep: Any = False
    """Whether `learner` will be asked or taught again."""


class Agenda(NamedTuple):
    tasks: list[Task]
    learners: int
    """The number of slots."""
    pasts: int


def action_past(model: Model) -> Past:
    """What a replay must work out again: the learner's lagged action and doses, and the rules."""
    return Past(model.learner_variables - {LAG_OUTCOME}, model.study.trial)


def learns(randomizer: Randomizer) -> bool:
    return not (randomizer.built_in and isinstance(randomizer.policy, Constant | Oracle))


def _in_any_order(randomizer: Randomizer) -> bool:
    """Whether the learner's state is a sum over its lessons, and its proposal too smooth for rounding to matter."""
    learner = getattr(randomizer.policy, "learner", randomizer.policy)
    return randomizer.built_in and isinstance(learner, BuiltIn) and learner.learns_in_any_order


class Lesson(NamedTuple):
    rank: tuple[float, int]
    """Lessons are taught in this order: by decision, or if order does not matter, those that stand longest first."""
    row: int
    value: float


@dataclass(eq=False)
class _Participant:
    waiting: list[tuple[Lesson, bool]] = field(default_factory=list)
    """Revisions that have arrived and are not yet taught, each with whether the pool gets it."""
    lessons: list[Lesson] = field(default_factory=list)
    positions: dict[int, int] = field(default_factory=dict)
    """Each row's among the lessons."""
    learners: list[int] = field(default_factory=lambda: [FRESH])
    """The version before each lesson, and after the last."""
    pooled: int = FRESH
    excluded: bool = False
    rows: list[int] = field(default_factory=list)
    """The decisions so far, by number."""
    pasts: list[int] = field(default_factory=list)
    """The version before each of them, as far as it has been worked out."""


class _AgendaWriter:
    def __init__(self, history: History, phase: int) -> None:
        self.history, (self.since, self.scheme) = history, history.phases[phase]
        self.until = history.phases[phase + 1].since if phase + 1 < len(history.phases) else math.inf
        self.model, self.randomizer = self.scheme.model, self.scheme.randomizer
        self.past, self.any_order = action_past(self.model), _in_any_order(self.randomizer)
        self.who, self.number = history.decisions.participant.tolist(), history.decisions.number.tolist()
        self.people, self.tasks = defaultdict[int, _Participant](_Participant), list[Task]()
        self.versions, self.unshared, self.sum_afresh = FRESH, dict[int, _Participant](), True

    def write(self) -> list[Task]:
        decisions, to_note, on_phones = self.history.decisions, self._to_note()[::-1], self.history.on_phones[::-1]
        even = np.asarray(asks_learner(self.scheme, decisions.number // self._per_day, ~decisions.fallback)) == 0
        for row in np.argsort(decisions.place, kind="stable").tolist():
            if (place := decisions.place[row]) > self.until:
                break
            while on_phones and on_phones[-1].place <= place:
                self._decide_on_phone(on_phones.pop())
            person = self.people[self.who[row]]
            position = self._enter(person, row)
            if place < self.since or not decisions.offered[row] or decisions.offline[row]:
                continue
            while to_note and to_note[-1][0].place <= decisions.learned_until[row]:
                self._note(*to_note.pop())
            if not even[row]:
                self._share()
                self._teach(person, len(person.waiting))
            past = self._recall(person, position)
            kind, learner = (TaskKind.decide_evenly, FRESH) if even[row] else (TaskKind.decide, person.learners[-1])
            self.tasks.append(Task(kind, row, learner, past))
        return self.tasks

    def _enter(self, person: _Participant, row: int) -> int:
        """Put a decision among those that the server knows of, in the stead of any answer that it replaces."""
        position = bisect_left(person.rows, self.number[row], key=self.number.__getitem__)
        replaces = position < len(person.rows) and self.number[person.rows[position]] == self.number[row]
        person.rows[position : position + replaces] = [row]
        del person.pasts[position:]
        return position

    def _decide_on_phone(self, made: OnPhone) -> None:
        """The phone's rules are applied by counting. No learner is told, so the rest of its past does not matter."""
        if made.place > self.since:
            counted = zip(made.counted, made.weights, strict=True)
            self.tasks += [Task(TaskKind.count, other, value=weight) for other, weight in counted]
            self.tasks.append(Task(TaskKind.decide_evenly, made.row))

    @property
    def _per_day(self) -> int:
        return self.model.study.trial.decisions_per_day

    def _to_note(self) -> list[tuple[Any, float]]:
        """Each arrival and exclusion in order, with the place at which it is superseded."""
        arrivals, following = self.history.arrivals if learns(self.randomizer) else [], dict[int, float]()
        last, items = self.history.decisions.learned_until.max(), [(each, math.inf) for each in self.history.exclusions]
        for arrival in reversed(arrivals):
            if arrival.place <= last:
                items.append((arrival, following.get(arrival.row, math.inf)))  # type: ignore[arg-type]
                following[arrival.row] = arrival.place
        return sorted(items, key=lambda item: item[0].place)

    def _note(self, item: Arrival | Exclusion, superseded: float) -> None:
        if isinstance(item, Exclusion):
            self.people[item.participant].excluded, self.sum_afresh = item.excluded, True
            return
        row, decisions = item.row, self.history.decisions
        told, person = decisions.offered[row] and not decisions.fallback[row], self.people[self.who[row]]
        lesson = Lesson((-superseded if self.any_order else 0.0, self.number[row]), row, item.value)
        shared = item.shared or item.place < self.since
        person.waiting.append((lesson if told else lesson._replace(value=math.nan), shared))
        if shared:
            self.unshared[self.who[row]] = person

    def _teach(self, person: _Participant, count: int) -> None:
        """Take in the first `count` of the revisions that are waiting."""
        revised = {lesson.row: lesson for lesson, _ in person.waiting[:count]}
        del person.waiting[:count]
        new = [lesson for lesson in revised.values() if not math.isnan(lesson.value)]
        wrong = [person.positions.pop(row) for row in revised if row in person.positions]
        late = [] if self.any_order else [bisect_left(person.lessons, lesson) for lesson in new]
        standing, setting = min([len(person.lessons), *wrong, *late]), self.scheme.setting
        for position in wrong:
            distance = abs(self.model.sign * person.lessons[position].value - setting.outcome_mean)
            self.sum_afresh |= distance > WILD * setting.outcome_sd
        again = [lesson for lesson in person.lessons[standing:] if lesson.row not in revised]
        del person.lessons[standing:], person.learners[standing + 1 :]
        for lesson in sorted(again + new):
            self.versions += 1
            self.tasks.append(Task(TaskKind.teach, lesson.row, person.learners[-1], FRESH, self.versions, lesson.value))
            person.positions[lesson.row] = len(person.lessons)
            person.lessons.append(lesson)
            person.learners.append(self.versions)

    def _share(self) -> None:
        """Bring the pool up to date: by replacing each contribution that changed, or if most did, from nothing."""
        if not self.randomizer.pools:
            return
        changed, self.unshared = self.unshared, {}
        if afresh := self.sum_afresh or 2 * len(changed) > len(self.people):
            self.tasks.append(Task(TaskKind.clear))
            self.sum_afresh = False
        for who, person in (self.people if afresh else changed).items():
            old = FRESH if afresh else person.pooled
            if who in changed:
                self._teach(person, 1 + max(at for at, (_, shared) in enumerate(person.waiting) if shared))
                person.pooled = person.learners[-1]
            if not person.excluded and person.pooled != old:
                self._replace(old, person.pooled)
        if self.sum_afresh:
            self._share()

    def _replace(self, old: int, new: int) -> None:
        last = self.tasks[-1]
        if last.kind is TaskKind.teach and last.target == new and old in (FRESH, last.learner):
            self.tasks[-1] = last._replace(kind=TaskKind.teach_and_add if old == FRESH else TaskKind.teach_and_replace)
            return
        changes = (new, 1.0), (old, -1.0)
        self.tasks += [Task(TaskKind.add, learner=version, value=sign) for version, sign in changes if version != FRESH]

    def _recall(self, person: _Participant, position: int) -> int:
        """The version of the past at one of the participant's decisions."""
        if not self.past.memories:
            return FRESH
        person.pasts = person.pasts or [FRESH]
        for at in range(len(person.pasts), position + 1):
            row, self.versions = person.rows[at - 1], self.versions + 1
            elapsed = self.number[person.rows[at]] - self.number[row]
            self.tasks.append(Task(TaskKind.remember, row, FRESH, person.pasts[-1], self.versions, elapsed))
            person.pasts.append(self.versions)
        if self.past.has_rules and position + 1 < len(person.rows):
            self._count_around(person, person.rows[position])
        return person.pasts[position]

    def _count_around(self, person: _Participant, row: int) -> None:
        """A decision that comes out of order must not put a later one's treatment against the rules."""
        weights = weights_against(self.model.study.trial, self.number[row], self.history.decisions.number[person.rows])
        counted = zip(person.rows, weights.tolist(), strict=True)
        self.tasks += [Task(TaskKind.count, other, value=weight) for other, weight in counted if weight]


def agenda_of(history: History, phase: int) -> Agenda:
    tasks = _AgendaWriter(history, phase).write()
    last_asked = {task.learner: at for at, task in enumerate(tasks) if task.kind is not TaskKind.add}
    learners, pasts = _Slots(task.learner for task in tasks), _Slots(task.past for task in tasks)
    for at, task in enumerate(tasks):
        learner, past = learners.read(task.learner, at), pasts.read(task.past, at)
        target = (learners if task.kind in TEACHING else pasts).write(task.target)
        keep = last_asked.get(task.learner, at) > at
        tasks[at] = Task(task.kind, task.row, learner, past, target, task.value, keep)
    return Agenda(tasks, learners.count, pasts.count)


class _Slots:
    """Gives each version a slot, from the task that makes it to the last that reads it."""

    def __init__(self, versions_read: Any) -> None:
        self._last_read = {version: at for at, version in enumerate(versions_read)}
        self._slots, self._free, self.count = {FRESH: FRESH}, list[int](), 1

    def read(self, version: int, task: int) -> int:
        if version != FRESH and self._last_read[version] == task:
            self._free.append(self._slots[version])
        return self._slots[version]

    def write(self, version: int) -> int:
        if version != FRESH:
            if not self._free:
                self._free.append(self.count)
                self.count += 1
            self._slots[version] = self._free.pop() if version in self._last_read else self._free[-1]
        return self._slots[version]
