"""When the learner takes in new outcomes, and when the bounds are reviewed.

Both follow the trial's *calendar*, whose day 0 is that of the first participant's entry. A live trial moves it a day at
a time. A simulation or a plain log moves it in *steps*, one for each decision time.
"""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import ArrayLike
from powerbandit.study.spec import Study


def _latest(day: ArrayLike, every: int) -> ArrayLike:
    """The last day, up to this one, on which something that happens `every` so many days fell."""
    return every * np.floor(day / every)


@dataclass(frozen=True)
class Timetable:
    decisions_per_day: int
    update_days: int | None
    """None if the learner takes in each outcome as it arrives."""
    review_days: int | None

    @classmethod
    def of(cls, study: Study) -> "Timetable":
        return cls(study.trial.decisions_per_day, study.policy.update_days, study.bounds.replan_days)

    @property
    def learns_at_once(self) -> bool:
        return self.update_days is None

    @property
    def steps_between_updates(self) -> int:
        return 1 if self.update_days is None else self.update_days * self.decisions_per_day

    def updates_between(self, before: int, after: int) -> bool:
        """Whether an update falls due as the calendar moves from one day to another."""
        return self.update_days is not None and bool(_latest(after, self.update_days) > before)

    def reviews_between(self, before: int, after: int) -> bool:
        return self.review_days is not None and bool(_latest(after, self.review_days) > before)

    def last_update(self, step: ArrayLike) -> ArrayLike:
        """The learner that decides at this step knows the outcomes that arrived before the step that this gives."""
        if self.update_days is None:
            return step
        return self.decisions_per_day * _latest(np.floor(step / self.decisions_per_day), self.update_days)

    def review_steps(self, steps: int) -> list[int]:
        """Those of the first `steps` steps that a review comes before."""
        days = range(1, -(-steps // self.decisions_per_day)) if self.review_days else ()
        return [day * self.decisions_per_day for day in days if self.reviews_between(day - 1, day)]
