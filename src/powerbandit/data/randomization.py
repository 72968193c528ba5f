"""The second half of reading a log: who was available, what was drawn with what probability, and the outcome."""

from collections.abc import Callable, Sequence

import numpy as np

from powerbandit.data.arms import Arms, read_arms
from powerbandit.data.calibration import check_calibration, check_participants
from powerbandit.data.categorical import FLAGS, Categorical
from powerbandit.data.covariates import coding_words
from powerbandit.data.log import Log, LogOptions, Numbers
from powerbandit.data.ordering import ordered_rows
from powerbandit.data.shared_draws import MOST_COMPARED, first_of_each_draw, holding_warning, sharing_warning
from powerbandit.data.stamps import HOUR
from powerbandit.data.stray_rows import blaming_stray_rows
from powerbandit.data.table import Table
from powerbandit.errors import InputError

Computed = Callable[[str], Numbers | Categorical | None]
"""Gives a role's values in the log's order, or None if the role is a column."""


def read_log(table: Table, options: LogOptions) -> Log:
    """A log whose roles are all columns."""
    log = ordered_rows(table, options)
    read_roles(log, options, lambda _: None)
    return log


def read_roles(log: Log, options: LogOptions, computed: Computed, treatments: Sequence[str] = ()) -> None:
    """Read the availability, the randomization and the outcome. `treatments` are a study's, if it has several."""
    with blaming_stray_rows(log.table, log.names):
        restricted = computed("available")
        _read_availability(log, restricted)
        action, untreated = computed("action"), options.get("untreated")
        arms = read_arms(
            log.table,
            log.names["action"],
            None if action is None else log.unsorted(action),
            ~log.table.unavailable,
            options.get("prob"),
            None if untreated is None else str(untreated).strip(),
            treatments,
        )
        _read_action(log, arms)
        if restricted is None and (given := ~log.available & (log.action > 0)).any():
            log.warnings.append(
                f"Treatment was given while unavailable in {log.listed(given)}. Those rows were not randomized, and "
                "are left out like other unavailable rows. Check the availability column."
            )
        log.treatment_probs = _read_probabilities(log, arms, flipped := bool(options.get("prob_of_action")))
        outcome = computed("outcome")
        log.outcome = outcome if isinstance(outcome, np.ndarray) else log.numbers("outcome")
    doubts = _doubts(log, arms, flipped)
    log.warnings += doubts
    log.probabilities_doubted = bool(doubts)
    log.check_values(log.names["outcome"], log.outcome, "The outcome")
    _check_two_values(log, ("outcome", "action") if untreated is None else ("outcome",))


def _read_availability(log: Log, computed: Numbers | Categorical | None) -> None:
    if "available" in log.names:
        name = log.names["available"]
        values = computed if isinstance(computed, np.ndarray) else log.numbers("available")
        log.available = values == 1
        if (other := ~log.available & (values != 0)).any():
            column = (
                name if computed is None and name.isidentifier() else f"`{name}`" if computed is None else f"({name})"
            )
            remedy = "Use 0 and 1, TRUE and FALSE, or yes and no."
            if np.isnan(values[other]).all():
                remedy = (
                    f'If those decisions were not randomized, write 0 there, or give --available "{column} %in% 1".'
                )
            log.refuse(other, f"The availability '{name}' is blank, or neither 0 nor 1,", remedy)
        if not log.available.any():
            raise InputError(f"No row is available according to '{name}'. Check that column.")
    else:
        log.available = np.ones(len(log.order), dtype=bool)
        log.warnings.append(
            "No availability column was named, so every row counts as available. Name one with --available."
        )
    log.table.unavailable = log.unsorted(~log.available)
    log.draws = log.available
    if log.clusters is not None:
        draws = (first_of_each_draw(log.clusters.codes, each, log.available) for each in _shared_times(log))
        log.draws = min(draws, key=np.count_nonzero)


def _shared_times(log: Log) -> list[Numbers]:
    """What may be the same for the rows of one draw.

    Phones stamp one draw a little apart, or deliver it at each member's own hour. So clock times are compared by their
    place within the hour, and within the day.
    """
    if log.times is None or log.times.clock is None or log.times.day is None:
        return [log.position if log.times is None else log.times.moment]
    rows, keys = np.arange(len(log.first)), []
    for period in (np.floor(log.times.moment / HOUR + 0.25), log.times.day):
        begins = np.append(True, (period[1:] != period[:-1]) | (log.first[1:] != log.first[:-1]))
        keys.append(HOUR * period + rows - np.maximum.accumulate(np.where(begins, rows, 0)))
    return keys


def _if_never_randomized(log: Log, column: str) -> str:
    """The remedy for an available row that has no value in a column."""
    if log.table.find(column) is None:
        return "If those decisions were never randomized, mark them as unavailable."
    parts = [log.names["available"]] if "available" in log.names else []
    parts = [
        part if part.isidentifier() else f"({part})" if log.table.find(part) is None else f"`{part}`" for part in parts
    ]
    condition = " & ".join([*parts, f"!is.na({column if column.isidentifier() else f'`{column}`'})"])
    return f"If those decisions were never randomized, they are unavailable: give --available '{condition}'."


def _read_action(log: Log, arms: Arms) -> None:
    name, action, most = log.names["action"], arms.action[log.order], len(arms.probabilities)
    if (blank := log.available & np.isnan(action)).any():
        remedy = _if_never_randomized(log, name)
        if not (log.available & (action == 0)).any():
            remedy = f'No row is untreated, so if blank means that, give --untreated "". {remedy}'
        log.refuse(blank, f"The action '{name}' is blank while available", remedy)
    action[np.isnan(action)] = 0.0
    log.arm_names, log.action = arms.names, action
    allowed = "Use 0 and 1, TRUE and FALSE, or yes and no." if most == 1 else "Number the arms from 0, for control."
    allowed += " For other codes give --untreated, and for further treatments repeat --prob."
    other = np.logical_and.reduce([action != arm for arm in range(most + 1)])
    log.refuse(other, f"The action '{name}' is not 0 to {most}", allowed)


def _read_probabilities(log: Log, arms: Arms, flipped: bool) -> Numbers:
    """Each treatment's probabilities. Those of an unavailable row are even odds."""
    sources, available, probs = arms.probabilities, log.available, []
    for source in sources:
        if not isinstance(source, str) and not 0 < source < 1:
            raise InputError(f"The probability must be above 0 and below 1, not {source:g}.")
        prob = log.numbers("prob", source) if isinstance(source, str) else float(source)
        probs.append(prob := np.where(available, prob, 1 / log.arms))
        if (blank := np.isnan(prob)).any():
            remedy = f"Give the probability with which each was drawn. {_if_never_randomized(log, str(source))}"
            log.refuse(blank, f"The probability '{source}' is blank while available", remedy)
        log.refuse(
            (prob < 0) | (prob > 1), f"The probability '{source}' is outside 0 to 1", "Divide percentages by 100."
        )
    if flipped:
        if len(sources) > 1 or not isinstance(sources[0], str):
            raise InputError("--prob-of-action needs one column of probabilities, for a single treatment.")
        probs = [np.where(log.action == 1, probs[0], 1 - probs[0])]
    total = sum(probs[1:], probs[0])
    log.refuse(total > 1 + 1e-9, "The treatments' probabilities sum to more than 1", "Leave out the control's.")
    log.refuse(
        np.logical_or.reduce([total >= 1, *(each <= 0 for each in probs)]),
        "An available decision has probability 0 or 1",
        "Such a decision was not randomized and cannot be weighted. Mark it unavailable, or correct the probability.",
    )
    return np.array(probs)


def _doubts(log: Log, arms: Arms, flipped: bool) -> list[str]:
    """Warnings that the actions were not drawn, one for each row, with the probabilities."""
    rows, probs = np.flatnonzero(log.draws), log.treatment_probs
    action, participant, doubts = log.action[rows], log.participant[rows], []
    few = slice(np.searchsorted(participant, participant[0] + MOST_COMPARED))
    treated, chance = action[few] > 0, sum(prob[rows[few]] for prob in probs)
    shared = holding_warning(treated, np.asarray(chance), participant[few], rows[few])
    units = Categorical(log.participant, log.ids) if log.clusters is None else log.clusters
    for moment in _shared_times(log):
        shared = shared or sharing_warning(
            treated,
            np.asarray(chance),
            units.codes[rows[few]],
            moment[rows[few]],
            units.levels,
            log.names.get("cluster"),
        )
    for arm, (source, prob) in enumerate(zip(arms.probabilities, probs, strict=True), start=1):
        reversible = isinstance(source, str) and len(probs) == 1
        treated, prob = action == arm, prob[rows]
        doubt = check_calibration(treated, prob, lambda at: log.listed(rows[at]), source, reversible, flipped)
        doubts += doubt or check_participants(treated, prob, participant, log.ids)
    return shared or doubts


def _check_two_values(log: Log, roles: Sequence[str]) -> None:
    """Warn where the higher of an outcome's or action's two values may not be the one that means yes."""
    for role in roles:
        values = log.outcome if role == "outcome" else log.action
        name, labels = log.names[role], log.table.labels_of(log.names[role])
        if not labels and not (values == 2).any():
            continue
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        meaning = {FLAGS.get(str(label).strip().lower()): value for value, label in labels.items()}
        reversed_answer = meaning.get(1.0, np.inf) < meaning.get(0.0, -np.inf)
        coded = (low, high) == (1, 2) or (low in labels and high in labels and (low, high) != (0, 1))
        if reversed_answer or (coded and low < high and not ((values > low) & (values < high)).any()):
            shown = (meaning[1.0], meaning[0.0]) if reversed_answer else (low, high)
            log.warnings.append(
                f"The {role} '{name}' is coded {coding_words(log.table, name, shown)}, and was used as those numbers. "
                f"So the effect is {'on' if role == 'outcome' else 'of'} '{labels.get(shown[1], f'{shown[1]:g}')}'. "
                "If that is not what you mean, code yes as 1 and no as 0."
            )
