"""Phones that go offline, in a trial where treatment changes nothing. They keep their own ledger of what they did.

All that is left to chance is settled by the seed, whatever the actions, so the same trial can be run under other draws.
"""

import heapq
from datetime import timedelta
from itertools import count
from typing import NamedTuple

import numpy as np

from powerbandit.service import clock


class Did(NamedTuple):
    available: int
    """Whether it was randomized."""
    action: int
    prob: float
    offline: int


class Phones:
    """`offline` of the decisions are made without a connection, in spells. At `lost` of the rest, no answer arrives.

    Reports wait for the connection, and then come up to `jitter` decisions late, in any order. With `obey` False, the
    phones ignore the cooldown and the daily maximum.
    """

    def __init__(self, trial, study, seed, offline=0.2, lost=0.1, jitter=3.0, obey=True):
        self.trial, self.rules, self.random = trial, study["trial"], np.random.default_rng(seed)
        self.per_day = self.rules.get("decisions_per_day", 1)
        self.offline, self.lost, self.jitter, self.obey = offline, lost, jitter, obey
        self.ledger, self.schedules, self.queue, self.order = {}, {}, [], count()

    def at(self, time, call, *arguments, **options):
        heapq.heappush(self.queue, (time, next(self.order), call, arguments, options))

    def run(self, operated=()):
        """`operated` are an operator's calls, as `scripted.action` gives them. Gives the ledger."""
        entries = np.linspace(0, self.rules.get("entry_days", 0), self.rules["participants"]).round().astype(int)
        for at, entry in enumerate(entries.tolist()):
            self.plan(f"p{at}", entry)
        for time, name, arguments, options in operated:
            self.at(time, getattr(self.trial, name), *arguments, **options)
        while self.queue:
            self.now, _, call, arguments, options = heapq.heappop(self.queue)
            call(*arguments, **options)
        return self.ledger

    def plan(self, who, entry):
        random, decisions, first = self.random, self.rules["days"] * self.per_day, entry * self.per_day
        self.at(-2, self.trial.enroll, who, start=clock.now().date() + timedelta(days=entry))
        self.at(first - 1, self.sync, who, 0)
        level, connected = random.normal(3, 0.5), [random.random() > self.offline]
        while len(connected) < decisions:
            connected.append(connected[-1] if random.random() < 0.6 else random.random() > self.offline)
        for number, online in enumerate(connected):
            time, x = first + number + 0.4 * random.random(), random.normal()
            body = {"available": bool(random.random() < self.rules.get("availability", 1)), "context": {"x": x}}
            back = first + [*connected, True].index(True, number + 1) - 0.3
            reported, outcome_due = back + self.jitter * random.random() ** 3, time + 0.5 + 2 * random.random() ** 3
            if not online:
                outcome_due = max(outcome_due, reported + 0.01)
                self.at(time, self.use_schedule, who, number, body, reported)
            elif random.random() < self.lost:  # the outcome comes from a watch, and may overtake the report
                self.at(time, self.trial.decide, who, number, **body)
                self.at(time + 0.01, self.use_schedule, who, number, body, reported)
            else:
                self.at(time, self.ask, who, number, body)
                if number % self.per_day == 0:
                    self.at(time + 0.01, self.sync, who, number)
            self.at(
                outcome_due, self.trial.record_outcome, who, number, level + 0.5 * x + random.lognormal(0, 0.7) - 1.3
            )

    def sync(self, who, first):
        self.schedules[who] = {entry["decision"]: entry for entry in self.trial.schedule(who, first, 7 * self.per_day)}

    def ask(self, who, number, body):
        answer = self.trial.decide(who, number, **body)
        self.ledger[who, number] = Did(int(answer["prob"] > 0), answer["action"], answer["prob"], 0)

    def is_held_back(self, who, number):
        treated = [other for other in range(number) if self.ledger[who, other].action]
        today = [other for other in treated if other // self.per_day == number // self.per_day]
        cooling = any(number - other <= self.rules.get("cooldown", 0) for other in treated)
        return self.obey and (cooling or len(today) >= self.rules.get("max_per_day", self.per_day))

    def use_schedule(self, who, number, body, reported):
        entry = self.schedules[who].get(number)
        available = body["available"] and entry is not None
        held_back = available and self.is_held_back(who, number)
        followed = available and not held_back
        self.ledger[who, number] = Did(1, entry["action"], entry["prob"], 1) if followed else Did(0, 0, 0.0, 1)
        report = body | {"available": available, "offline": True, "held_back": held_back}
        self.at(reported, self.trial.decide, who, number, **report)


def as_ledger(export):
    rows = export[["participant", "decision", *Did._fields]].itertuples(index=False, name=None)
    return {(who, number): Did(*rest) for who, number, *rest in rows}
