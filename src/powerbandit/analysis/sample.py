"""The rows that an analysis can use, as model matrices, with an account of every row that it cannot."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from powerbandit.analysis.source import Source
from powerbandit.arrays import Flags, Floats
from powerbandit.data.categorical import Categorical
from powerbandit.errors import InputError
from powerbandit.study.formula import Formula
from powerbandit.study.terms import LAG_OUTCOME, NO_LAG, Terms

MAX_CELLS = 400_000_000


class Sample:
    """`b` and `z` are (terms, rows). `needed` are other variables that a row must have."""

    def __init__(self, source: Source, moderators: Formula, controls: Formula, needed: Iterable[str] = ()) -> None:
        log = self.log = source.log
        self.warnings: list[str] = []
        self.lost: list[dict[str, Any]] = []
        self.used = log.available.copy()
        lags, required = {LAG_OUTCOME, source.alias}, {*moderators.variables, *needed}
        variables = {name: source.variable(name) for name in sorted(required | controls.variables)}
        self._leave_out(np.isnan(log.outcome), "the outcome is missing")
        for name, column in variables.items():
            if name not in lags or name in required:
                absent = column.codes < 0 if isinstance(column, Categorical) else np.isnan(column)
                self._leave_out(absent, f"'{name}' is missing")
        if not self.used.any():
            raise InputError(f"No available row is complete. {' '.join(self.warnings)}")
        self.rows = np.flatnonzero(self.used)
        counts = np.bincount(log.participant[self.rows], minlength=len(log.ids))
        self._note_lost_participants(counts)
        self.ids = [log.ids[at] for at in np.flatnonzero(counts)]
        self.counts = counts[counts > 0]
        self.action, self.prob, self.outcome = log.action[self.rows], log.prob[..., self.rows], log.outcome[self.rows]
        self.values = {name: column[self.rows] for name, column in variables.items()}
        for name in lags & variables.keys():
            self.values[NO_LAG] = np.isnan(self.values[name])
        self.moderators = Terms(moderators.columns(self.values), controls=False)
        self.controls = Terms(controls.columns(self.values), controls=True, alias=source.alias)
        if not self.moderators.names:
            raise InputError(
                f"The moderators '{moderators.text}' have no terms. Write 1 for an effect that is constant."
            )
        if (cells := len(self.rows) * (self.controls.width + log.arms * self.moderators.width)) > MAX_CELLS:
            raise InputError(f"The model has {cells:,} rows × terms; the limit is {MAX_CELLS:,}. Use fewer terms.")
        self.b, self.z = self._matrix(self.controls), self._matrix(self.moderators)

    def _leave_out(self, absent: Flags, reason: str) -> None:
        log, rows = self.log, self.used & absent
        if not rows.any():
            return
        arms = ["untreated", "treated"] if log.arms == 2 else [f"arm {arm}" for arm in range(log.arms)]
        counts = {arm: int((rows & (log.action == at)).sum()) for at, arm in enumerate(arms)}
        totals = {arm: int((log.available & (log.action == at)).sum()) for at, arm in enumerate(arms)}
        affected = int(np.count_nonzero(np.bincount(log.participant[rows])))
        self.lost.append({"reason": reason, "rows": int(rows.sum()), "rows_by_arm": counts, "participants": affected})
        by_arm = ", ".join(f"{counts[arm]:,} of {totals[arm]:,} {arm}" for arm in arms)
        self.warnings.append(
            f"Left out while available, as {reason}: {log.listed(rows)} of {affected:,} "
            f"participant{'s' * (affected > 1)}; "
            f"{by_arm}. The estimate is biased if being missing depends on the outcome."
        )
        self.used &= ~rows

    def _note_lost_participants(self, counts: Any) -> None:
        self.lost_participants = [self.log.ids[at] for at in np.flatnonzero(counts == 0)]
        if lost := self.lost_participants:
            self.warnings.append(
                f"{len(lost):,} of {len(counts):,} participants gave no usable row ({', '.join(lost[:5])}"
                f"{', …' * (len(lost) > 5)}). The degrees of freedom count the other {len(counts) - len(lost):,}."
            )

    def _matrix(self, terms: Terms) -> Floats:
        matrix = terms(self.values, len(self.rows))
        for name, row in zip(terms.names, matrix, strict=False):
            if (bad := ~(abs(row) < 1e100)).any():
                raise InputError(
                    f"The term '{name}' is not a finite number in {self.log.listed(self.rows[bad])}. "
                    "Check for the log or root of something that can be 0 or negative."
                )
        return matrix
