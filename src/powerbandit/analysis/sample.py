"""The rows that an analysis can use, as model matrices, with an account of every row that it cannot."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit.analysis.source import Source
from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.data.categorical import is_missing
from powerbandit.data.table import counted
from powerbandit.errors import InputError
from powerbandit.study.expression import Values
from powerbandit.study.factors import Factor
from powerbandit.study.formula import Formula
from powerbandit.study.past import LAG_OUTCOME, NO_LAG
from powerbandit.study.terms import Terms

MAX_CELLS = 400_000_000
NO_OUTCOME = "the outcome is missing"


@dataclass(frozen=True, eq=False)
class Recording:
    """What a model of whether the outcome is recorded is fitted to: the available rows that have its variables."""

    names: tuple[str, ...]
    x: Floats
    """(terms, rows). A last row beyond `names` marks those with no lagged outcome."""
    recorded: Flags
    rows: Ints
    """Their positions in the log."""
    used: Ints
    """The positions among them of the sample's own rows."""


class Sample:
    """`b` and `z` are (terms, rows), and `prob` is (arms, rows). `needed` are other variables that a row must have.

    A `distal` outcome's sample keeps the unavailable rows. Their controls and `mediator` are NaN where they have none.
    """

    def __init__(
        self,
        source: Source,
        moderators: Formula,
        controls: Formula,
        needed: Iterable[str] = (),
        *,
        distal: bool = False,
        mediator: Formula | None = None,
        missing_model: Formula | None = None,
    ) -> None:
        log = self.log = source.log
        self.warnings: list[str] = []
        self.lost: list[dict[str, Any]] = []
        self._eligible = np.ones_like(log.available) if distal else log.available
        self.used = self._eligible.copy()
        moderators, controls = source.bind(moderators), source.bind(controls)
        working = (*controls.factors, *(mediator.factors if mediator else ()))
        names = {*needed, *moderators.variables, *controls.variables, *(mediator.variables if mediator else ())}
        variables = {name: source.variable(name) for name in sorted(names)}
        lags = {LAG_OUTCOME, source.alias} & names
        if distal and lags:
            raise InputError(f"{min(lags)} cannot be used with an outcome from the end of the trial. Remove it.")

        weighted = "The rest are weighted by the missing model, so the estimate is biased if that is wrong."
        self._leave_out(np.isnan(log.outcome), NO_OUTCOME, weighted if missing_model else "")
        required = dict(_gaps(moderators.factors, variables, needed))
        gaps = dict(_gaps(working, variables, excused=lags)) | required
        for reason, absent in sorted(gaps.items()):
            self._leave_out(absent if reason in required else absent & log.available, reason)
        self.recording = None if missing_model is None else self._recording(source, missing_model)
        self.rows = np.flatnonzero(self.used)
        counts = np.bincount(log.participant[self.rows], minlength=len(log.ids))
        self._note_lost_participants(counts)
        self.ids = [log.ids[at] for at in np.flatnonzero(counts)]
        self.counts = counts[counts > 0]
        self.cluster_ids, self.cluster_counts = self.ids, self.counts
        """The units that are independent, and how many rows each has: the clusters, or else the participants."""
        if log.clusters is not None:
            sizes = np.bincount(log.clusters.codes[self.rows])
            self.cluster_ids = [log.clusters.levels[at] for at in np.flatnonzero(sizes)]
            self.cluster_counts = sizes[sizes > 0]
        self.action, self.prob, self.outcome = log.action[self.rows], log.arm_probs(self.rows), log.outcome[self.rows]
        self.values = {name: column[self.rows] for name, column in variables.items()}
        self._mark_lags(lags, controls)
        self._note_unmatched((*moderators.factors, *working))

        incomplete = np.logical_or.reduce([np.zeros_like(self.used), *gaps.values()])[self.rows] if distal else False
        complete = {name: variables[name][self.rows[~incomplete]] for name in names} if distal else self.values
        self.moderators = Terms(source.columns(moderators, self.values), controls=False)
        self.controls = Terms(source.columns(controls, complete), controls=True, alias=source.alias)
        if not self.moderators.names:
            raise InputError(
                f"The moderators '{moderators.text}' have no terms. Write 1 for an effect that is constant."
            )
        if (cells := len(self.rows) * (self.controls.width + log.arms * self.moderators.width)) > MAX_CELLS:
            raise InputError(f"The model has {cells:,} rows × terms; the limit is {MAX_CELLS:,}. Use fewer terms.")
        self.b = self._matrix(self.controls, self.values, self.rows, incomplete)
        self.z = self._matrix(self.moderators, self.values, self.rows)
        mediators = Terms(source.columns(mediator, complete)[1:] if mediator else (), controls=False)
        self.mediator_names = mediators.names
        self.mediator = self._matrix(mediators, self.values, self.rows, incomplete) if mediator else None

    def _recording(self, source: Source, formula: Formula) -> Recording:
        """This leaves out the rows that lack one of its variables, as they can have no weight."""
        log, formula = self.log, formula.among(source.shadowing)
        variables = {name: source.with_action(name) for name in sorted(formula.variables)}
        formula, lags = formula.fixed(variables), {LAG_OUTCOME, source.alias} & variables.keys()
        known = log.available.copy()
        for reason, absent in sorted(dict(_gaps(formula.factors, variables, excused=lags)).items()):
            self._leave_out(absent & log.available, reason)
            known &= ~absent
        rows = np.flatnonzero(known)
        values = {name: column[rows] for name, column in variables.items()}
        if lags:
            values[NO_LAG] = np.isnan(values[min(lags)])
        terms = Terms(source.columns(formula, values), controls=True, alias=source.alias)
        x, recorded = self._matrix(terms, values, rows), ~np.isnan(log.outcome[rows])
        return Recording(terms.names, x, recorded, rows, np.flatnonzero(self.used[rows]))

    def _leave_out(self, absent: Flags, reason: str, consequence: str = "") -> None:
        log, rows = self.log, self.used & absent
        if not rows.any():
            return
        arms = log.arm_labels
        counts = {arm: int((rows & (log.action == at)).sum()) for at, arm in enumerate(arms)}
        totals = {arm: int((self._eligible & (log.action == at)).sum()) for at, arm in enumerate(arms)}
        affected = int(np.count_nonzero(np.bincount(log.participant[rows])))
        numbered = counts if log.arms == 2 else {f"arm {at}": count for at, count in enumerate(counts.values())}
        lost = {"reason": reason, "rows": int(rows.sum()), "rows_by_arm": numbered, "rows_by_name": counts}
        self.lost.append(lost | {"participants": affected})
        by_arm = ", ".join(f"{counts[arm]:,} of {totals[arm]:,} {arm}" for arm in arms)
        self.warnings.append(
            f"Left out{' while available' if log.available[rows].all() else ''}, as {reason}: {log.listed(rows)} of "
            f"{counted(affected, 'participant')}; {by_arm}. "
            f"{consequence or 'The estimate is biased if being missing depends on the outcome.'}"
        )
        self.used &= ~rows
        if not (self.used & log.available).any():
            raise InputError(f"No available row is complete. {' '.join(self.warnings)}")
        left = np.bincount(log.action[self.used & log.available].astype(np.intp), minlength=log.arms)
        for arm in (arm for at, arm in enumerate(arms) if counts[arm] and not left[at]):
            remedy = (
                "It must be measured the same way whether or not treatment was given. Check --outcome."
                if reason == NO_OUTCOME
                else "What is recorded only after some actions follows the decision, so it cannot be a control or a "
                "moderator. Remove it from the formula."
            )
            raise InputError(f"No {arm} decision is left to compare, as {reason} at {counts[arm]:,} of them. {remedy}")

    def _mark_lags(self, lags: set[str], controls: Formula) -> None:
        """Controls get a marker where there is no lagged outcome, unless the formula itself deals with those rows."""
        handled = {each.expression.reads_missing for each in controls.factors if lags & each.expression.variables}
        if len(handled) > 1:
            raise InputError(
                "Controls that use lag(outcome) already get a marker for the rows that have none. Remove is.na()."
            )
        for name in lags:
            self.values[NO_LAG] = np.isnan(self.values[name]) & (handled != {True})

    def _note_unmatched(self, factors: Iterable[Factor]) -> None:
        for factor in factors:
            for name in sorted(factor.expression.variables) if "is.na" not in factor.expression.operations else ():
                if factor.expression.reads_missing and (absent := is_missing(self.values[name])).any():
                    self.warnings.append(
                        f"'{name}' is missing in {self.log.listed(self.rows[absent])}. As in R, %in% counts that as "
                        "not in the list."
                    )

    def _note_lost_participants(self, counts: Any) -> None:
        self.lost_participants = [self.log.ids[at] for at in np.flatnonzero(counts == 0)]
        if lost := self.lost_participants:
            self.warnings.append(
                f"{len(lost):,} of {len(counts):,} participants gave no usable row ({', '.join(lost[:5])}"
                f"{', …' if len(lost) > 5 else ''}). "
                f"The degrees of freedom count the other {len(counts) - len(lost):,}."
            )

    def _matrix(self, terms: Terms, values: Values, rows: Ints, incomplete: Any = False) -> Floats:
        matrix: Floats = terms(values, len(rows))
        for name, row in zip(terms.names, matrix, strict=False):
            if (bad := ~(((row < 1e100) & (row > -1e100)) | incomplete)).any():
                raise InputError(
                    f"The term '{name}' is not a finite number in {self.log.listed(rows[bad])}. "
                    "Check for the log or root of something that can be 0 or negative."
                )
        if incomplete is not False:
            matrix[:, incomplete] = np.nan
        return matrix


def _gaps(
    factors: Iterable[Factor], variables: Values, needed: Iterable[str] = (), excused: Collection[str] = ()
) -> Iterator[tuple[str, Flags]]:
    """Each reason for which a row has no value of these factors, with its rows."""
    names = set(needed)
    for factor in factors:
        if factor.expression.reads_missing:
            yield f"'{factor.label}' is missing", is_missing(factor.expression.value(variables))
        else:
            names |= factor.expression.variables
        if factor.levels is not None:
            yield f"'{factor.label}' does not list the value", factor.unlisted(variables)
    for name in names - set(excused):
        yield f"'{name}' is missing", is_missing(variables[name])
