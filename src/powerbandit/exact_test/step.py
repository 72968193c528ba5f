"""One task, for a batch of replays. A decision is made by `trial.decision`.

It is plain NumPy, which `runner` either calls for each task or traces once. All that differs between replays is on the
*tape*, which has a column for each.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate
from typing import Any, Protocol

import numpy as np

from powerbandit.compiler.batch import lookup, stack, whole
from powerbandit.exact_test.agenda import Agenda, Task, TaskKind, action_past
from powerbandit.exact_test.history import History
from powerbandit.policies.base import Decision, Feedback
from powerbandit.policies.forms import arm_rows
from powerbandit.study import past
from powerbandit.study.past import HELD_BACK, LAG_OUTCOME, NO_LAG, remembered
from powerbandit.trial.decision import Presented, choose, feedback, present
from powerbandit.trial.rationing import leaves_room


class Storage(Protocol):
    """The tape, and the learners in their slots."""

    size: int

    def load(self, address: Any, rows: int) -> Any: ...

    def store(self, address: Any, rows: Any, *, add: bool = False) -> None: ...

    def state(self, slot: Any) -> Any: ...

    def contribution(self, slot: Any) -> Any:
        """(m, batch)."""

    def teach(self, task: Task, decision: Decision, feedback: Feedback) -> None: ...


class Records:
    """What the tape keeps of each decision, at its start. `prob` is 0 where the row is not randomized.

    Until a decision is made, its `action` holds the uniform draw that will settle it.
    """

    def __init__(self, history: History) -> None:
        model, randomizer = history.scheme.model, history.scheme.randomizer
        probs = 1 if model.arms == 2 else model.arms
        self.variables = sorted(remembered(model.learner_variables) - {LAG_OUTCOME})
        widths = {"action": 1, "prob": probs, "seen": 1} | dict.fromkeys(self.variables, 1)
        self.widths = widths if randomizer.kind.tells_truth else widths | {"told_action": 1, "told_prob": probs}
        self.offsets = dict(zip(self.widths, accumulate(self.widths.values(), initial=0), strict=False))
        self.width, self.rows = sum(self.widths.values()), len(history.decisions.number)
        self._logged = len(history.log.order)
        self.height = self.rows * self.width

    def address(self, row: Any, name: str) -> Any:
        return row * self.width + self.offsets[name]

    def load(self, storage: Storage, row: Any, name: str) -> Any:
        """As a policy takes it: one number for each member, or with several arms (batch, arms)."""
        name = name if name in self.widths else name.removeprefix("told_")
        rows = storage.load(self.address(row, name), self.widths[name])
        return rows[0] if len(rows) == 1 else rows.T

    def store(self, storage: Storage, row: Any, values: dict[str, Any]) -> None:
        for name, width in self.widths.items():
            storage.store(
                self.address(row, name), stack([values[name]] if width == 1 else values[name].T, storage.size)
            )

    def view(self, tape: Any, name: str) -> Any:
        """(rows of the log, replays), or for several arms' probabilities (arms, rows, replays)."""
        return self.with_unused(tape, name)[..., : self._logged, :]

    def with_unused(self, tape: Any, name: str) -> Any:
        """As `view`, with the answers that went unused after the log's rows."""
        records = tape[: self.height].reshape(self.rows, self.width, -1)[:, self.offsets[name] :]
        return records[:, 0] if self.widths[name] == 1 else records[:, : self.widths[name]].transpose(1, 0, 2)


class Performer:
    """The tasks of one phase. After the `Records`, the tape has a count for the rules, the pool, and the pasts."""

    def __init__(self, history: History, phase: int, agenda: Agenda, records: Records, pool_rows: int) -> None:
        self.decisions, self.records, self.scheme = history.decisions, records, history.phases[phase].scheme
        self.model, self.randomizer = self.scheme.model, self.scheme.randomizer
        self.past, self.pool_rows = action_past(self.model), pool_rows
        self.counted, self.pool = records.height, records.height + 1
        self.first_past = self.pool + pool_rows
        self.height = self.first_past + agenda.pasts * len(self.past.memories)
        self.kinds = {task.kind for task in agenda.tasks}
        tables = self.decisions.number, self.decisions.fallback, np.isnan(self.decisions.lag)
        self._number, self._fallback, self._no_lag = np.array(tables, dtype=float)
        self._lag = np.where(np.isnan(self.decisions.lag), self.scheme.stand_in, self.decisions.lag)

    def start(self, tape: Any) -> None:
        tape[self.counted : self.first_past] = 0.0
        for at, values in enumerate(self.past.start(tape.shape[1]).values()):
            tape[self.first_past + at] = values

    def handler(self, kind: TaskKind) -> Callable[[Task, Storage], None]:
        method: Callable[[Task, Storage], None] = getattr(self, f"_{kind.name}")
        return method

    def _decide(self, task: Task, storage: Storage) -> None:
        def propose(decision: Decision) -> Any:
            pooled = storage.load(self.pool, self.pool_rows).T if self.randomizer.pools else None
            state, decision = storage.state(task.learner), replace(decision, pooled=pooled)
            if self.randomizer.built_in:  # one that breaks down gives NaN, which is a fallback as in a live trial
                return self.randomizer.policy.probability(state, decision)
            return self.randomizer.propose(state, decision)

        self._randomize(task, storage, propose)

    def _decide_evenly(self, task: Task, storage: Storage) -> None:
        self._randomize(task, storage, None)

    def _randomize(self, task: Task, storage: Storage, propose: Callable[[Decision], Any] | None) -> None:
        row, size = task.row, storage.size
        known = self.past.variables(self._load_past(task.past, storage), lookup(self._number, row), 0.0)
        randomized = 1.0 - known[HELD_BACK]
        if TaskKind.count in self.kinds:
            randomized = randomized * leaves_room(storage.load(self.counted, 1)[0])
            storage.store(self.counted, np.zeros((1, size)))
        presented = self._present(row, size, known)
        proposal = None if propose is None else propose(presented.decision)
        failed = 0.0 if proposal is None else np.isnan(sum(arm_rows(proposal)))
        choice = choose(self.scheme, presented, proposal, self.records.load(storage, row, "action"), randomized, failed)
        assignment = choice.assignment
        made = {"action": choice.action, "prob": (assignment.prob.T * randomized).T, "seen": choice.teaches}
        told = {"told_action": assignment.told_action, "told_prob": assignment.told_prob}
        self.records.store(storage, row, known | made | told)

    def _present(self, row: Any, size: int, past: dict[str, Any]) -> Presented:
        """A row of the log, with what this replay's own actions have left of the `past`."""
        decisions = self.decisions

        def spread(table: Any) -> Any:
            return stack([lookup(table, row)], size)[0]

        lags = {LAG_OUTCOME: spread(self._lag), NO_LAG: spread(self._no_lag)}
        return present(
            self.scheme,
            past | self.model.clock(whole(spread(self._number))) | lags,
            {name: spread(table) for name, table in decisions.contexts.items()},
            stack([lookup(table, row) for table in decisions.floors], size),
            complete=1.0 - lookup(self._fallback, row),
            seed=None if decisions.seeds is None or self.randomizer.built_in else whole(spread(decisions.seeds)),
        )

    def _teach(self, task: Task, storage: Storage) -> None:
        action, told_action, told_prob, seen, *past = (
            self.records.load(storage, task.row, name)
            for name in ("action", "told_action", "told_prob", "seen", *self.records.variables)
        )
        presented = self._present(task.row, storage.size, dict(zip(self.records.variables, past, strict=True)))
        told = told_action, self._possible(told_prob)
        storage.teach(task, presented.decision, feedback(self.scheme, presented.values, action, told, task.value, seen))

    def _possible(self, prob: Any) -> Any:
        """A row that was held back is not seen, but a policy may still divide by its probability."""
        if not self.past.has_rules:
            return prob
        return np.where((prob if self.model.arms == 2 else prob.T.sum(axis=0)) > 0, prob.T, 1 / self.model.arms).T

    def _teach_and_add(self, task: Task, storage: Storage) -> None:
        self._teach(task, storage)
        storage.store(self.pool, storage.contribution(task.target), add=True)

    def _teach_and_replace(self, task: Task, storage: Storage) -> None:
        old = storage.contribution(task.learner)
        self._teach(task, storage)
        storage.store(self.pool, storage.contribution(task.target) - old, add=True)

    def _add(self, task: Task, storage: Storage) -> None:
        storage.store(self.pool, task.value * storage.contribution(task.learner), add=True)

    def _clear(self, task: Task, storage: Storage) -> None:
        storage.store(self.pool, np.zeros((self.pool_rows, storage.size)))

    def _load_past(self, slot: Any, storage: Storage) -> dict[str, Any]:
        names = self.past.memories
        return dict(zip(names, storage.load(self.first_past + slot * len(names), len(names)), strict=True))

    def _remember(self, task: Task, storage: Storage) -> None:
        number, action = lookup(self._number, task.row), self.records.load(storage, task.row, "action")
        after = self.past.after(self._load_past(task.past, storage), past.Event(number, action, 0.0, 0.0, task.value))
        storage.store(self.first_past + task.target * len(after), stack(after.values(), storage.size))

    def _count(self, task: Task, storage: Storage) -> None:
        treated = self.records.load(storage, task.row, "action") > 0
        storage.store(self.counted, (task.value * treated)[None], add=True)
