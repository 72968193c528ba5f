"""A pilot's decisions in order, counted as the study counts its own, with those that its log leaves out."""

from dataclasses import dataclass

import numpy as np

from powerbandit.analysis.source import Source
from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.data.log import Log
from powerbandit.errors import InputError
from powerbandit.study.spec import Study

MAX_PILOT_CELLS = 20_000_000
CHANCE_OF_A_RUN = 1e-5


@dataclass(frozen=True, eq=False)
class Timeline:
    """One entry for each decision of each participant, in the log's order."""

    row: Ints
    """Its row in the log. An absent decision borrows one of its participant's rows."""
    absent: Flags
    decision: Floats
    first: Ints
    """The position of its participant's first entry."""

    def of(self, values: Floats | Flags, if_absent: float) -> Floats:
        return np.where(self.absent, if_absent, values[self.row])

    def over(self, decisions: int) -> Ints:
        """The entry for each (decision, participant) of a trial. One who left early is continued by one who stayed."""
        starts, lengths = np.unique(self.first, return_counts=True)
        if decisions * len(starts) > MAX_PILOT_CELLS:
            raise InputError(
                f"Its participants × the study's decisions pass the limit of {MAX_PILOT_CELLS:,}. Use fewer."
            )
        longest_first = np.argsort(-lengths, kind="stable")
        position = np.arange(decisions)[:, None] % int(np.quantile(lengths, 0.5, method="higher"))
        staying = (lengths > position).sum(axis=1, keepdims=True)
        donor = np.where(lengths > position, np.arange(len(starts)), longest_first[np.arange(len(starts)) % staying])
        return np.asarray(starts[donor] + position)


def as_logged(log: Log, decision: Floats) -> Timeline:
    return Timeline(np.arange(len(decision)), np.zeros(len(decision), dtype=bool), decision, log.first)


def with_absent(log: Log, decision: Floats) -> Timeline:
    """The log's rows, and an entry for each gap in a participant's decision numbers.

    Decisions before a participant's first row or after their last are absent too, if gaps that long occur in between.
    A longer run is a late start or a dropout.
    """
    starts = np.flatnonzero(log.position == 0)
    counts, gaps = np.diff(starts, append=len(decision)), np.diff(decision, prepend=0)[log.position > 0] - 1
    if not gaps.any():
        return as_logged(log, decision)
    share_absent = gaps.sum() / (gaps.sum() + len(gaps))
    longest = max(np.log(CHANCE_OF_A_RUN) / np.log(share_absent), np.quantile(gaps, 0.999))
    low, high = decision[starts], decision[starts + counts - 1]
    end = high[high <= np.quantile(high, 0.9) + min(longest, 1 / (1 - share_absent))].max()  # a few may stay on
    low, high = np.where(low <= longest, 0, low), np.where(end - high <= longest, np.maximum(end, high), high)
    lengths = (high - low + 1).astype(np.intp)
    if lengths.sum() > MAX_PILOT_CELLS:
        raise InputError(f"Its decision numbers span more than {MAX_PILOT_CELLS:,} decisions. Check pilot.time.")
    who, begins = np.repeat(np.arange(len(starts)), lengths), np.cumsum(lengths) - lengths
    logged = (begins[log.participant] + decision - low[log.participant]).astype(np.intp)
    row, absent = starts[who] + np.random.default_rng(0).integers(counts[who]), np.ones(len(who), dtype=bool)
    row[logged], absent[logged] = np.arange(len(decision)), False
    return Timeline(row, absent, np.arange(len(who)) - begins[who] + low[who], begins[who])


def align_time(source: Source, study: Study) -> tuple[Timeline, list[str]]:
    """Count the pilot's days and decisions from 0, as the study does. Gives its timeline, and what was assumed."""
    log, per_day = source.log, study.trial.decisions_per_day
    if log.time is None:
        raise InputError("Resampling needs the order of the decisions. Name the time column with --time.")
    decision = source.decisions - source.decisions.min()
    day = source.calendar.days() if source.calendar.has_days else np.floor(decision / per_day)
    log.refuse(np.isnan(day), "The day is blank", "Give every decision its day, or remove that column.")
    starts = np.flatnonzero(log.position == 0)
    if np.median(day[starts] - day.min()) > max(3, study.trial.days / 10):
        raise InputError(
            "Most participants start long after day 0. Count each participant's time from their own entry."
        )
    source.replace("decision", decision)
    source.replace("day", day - day.min())
    timeline = with_absent(log, decision)
    spanned = (np.maximum.reduceat(decision, starts) - decision[starts] + 1).sum()
    days = (np.maximum.reduceat(day, starts) - day[starts] + 1).sum()
    seen = spanned / days if source.calendar.has_days else per_day  # days made from the rows cannot check them
    warnings = _availability_warning(source, timeline, seen, per_day) if study.trial.availability is None else []
    if study.trial.availability is None:
        warnings += _days_left_out_warning(log, day)
    if not 0.75 < seen / per_day < 1.25:
        warnings.append(
            f"It has {seen:.1f} decisions a day and the study {per_day}, so its serial dependence may not carry over."
        )
    return timeline, warnings


def _availability_warning(source: Source, timeline: Timeline, seen: float, per_day: int) -> list[str]:
    """`seen` is the pilot's decisions a day."""
    available = source.log.available
    if absent := int(timeline.absent.sum()):
        share, without = f"{available.sum() / len(timeline.row):.0%}", f"{available.mean():.0%}"
        change = f"is still {share}" if share == without else f"is {share} and not {without}"
        return [
            f"{absent:,} of its {len(timeline.row):,} decisions are absent from the log, by the gaps in their numbers. "
            f"They count as unavailable, so availability {change}. If they were lost in another way, give "
            "trial.availability."
        ]
    sparse = seen < 0.95 * per_day
    counts = np.bincount(source.log.participant)
    renumbered = sparse if source.calendar.has_days else np.median(counts) < counts.max()
    if not available.all() or (source.numbering.shows_gaps and not renumbered):
        return []
    guess = f" Its {seen:.1f} rows a day, of the study's {per_day} decisions, would be {seen / per_day:.0%}."
    return [
        "Every row is available, and no gap in the decision numbers shows that any is absent, so availability is "
        "assumed to be 100%. If the log leaves out unavailable decisions, the trial will be too small: give "
        f"trial.availability.{guess if sparse else ''}"
    ]


def _days_left_out_warning(log: Log, day: Floats) -> list[str]:
    """An expression such as "avail & day < 28" is more likely meant to choose days than to say who was available."""
    if "available" not in log.names or log.table.find(log.names["available"]) is not None:
        return []
    kept = np.isin(day, day[log.available])
    if kept.mean() > 0.95:
        return []
    return [
        f"By '{log.names['available']}', nobody is available on {len(np.unique(day[~kept]))} of its days, and the "
        f"plan takes the trial to be the same. So availability is {log.available.mean():.0%}, and not the other days' "
        f"{log.available[kept].mean():.0%}. To leave those days out, remove their rows or give trial.availability."
    ]
