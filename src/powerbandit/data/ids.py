"""Who each row belongs to: its participant, and the group with which they were randomized."""

import re

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.data import cells
from powerbandit.data.categorical import Categorical
from powerbandit.data.table import Table, listed
from powerbandit.errors import InputError

_AS_A_FLOAT = re.compile(r"-?(0|[1-9]\d*)[.,]0+|[1-9](\.\d+)?e\+\d\d", re.I)


def id_column(table: Table, name: str) -> Categorical:
    """Ids are text, so 0071 and 71 differ, and so can a name such as None."""
    return cells.text(table, name, remedy="Name the participants' column with --id.", missing=("", "na"))


def read_ids(table: Table, name: str) -> Categorical:
    ids = id_column(table, name)
    if (blank := ids.codes < 0).any():
        raise InputError(
            f"The id '{name}' is blank in {listed(table.rows[blank])}. Give every decision its participant, and remove "
            "rows that are not decisions, such as totals or notes."
        )
    cells.refuse_errors(table, name, ids)
    return ids


def respelt(table: Table, name: str, ids: Categorical, moment: Floats | None) -> Categorical:
    """The ids with 7.0 as 7, as happens when a part of a log passed through a column of floats.

    Two spellings that both have a row at one `moment` are two people.
    """
    if len({level.casefold() for level in ids.levels}) < len(ids.levels):
        table.note("Some ids differ only in upper and lower case. They count as different participants.")
    codes = {level: code for code, level in enumerate(ids.levels)}
    whole = {level: _whole_number(level) for level in ids.levels if _AS_A_FLOAT.fullmatch(level)}
    padded = {level: level.lstrip("0") or "0" for level in ids.levels if level[:1] == "0" and level.isdecimal()}
    for twins, are_one in ((padded, False), (whole, True)):
        twins = {level: plain for level, plain in twins.items() if plain != level and plain in codes}
        if not twins:
            continue
        merged = np.array([codes[twins.get(level, level)] for level in ids.levels])
        clash = moment is not None and _repeats(merged[ids.codes], moment) > _repeats(ids.codes, moment)
        pair = "such as '{1}' and '{0}'".format(*next(iter(twins.items())))
        if are_one and not clash:
            table.note(
                f"In '{name}', {len(twins):,} of the ids are one number in two spellings, {pair}. Each pair was taken "
                "as one. If they are two, rename one."
            )
            kept, places = np.unique(merged, return_inverse=True)
            return Categorical(places[ids.codes], tuple(ids.levels[code] for code in kept))
        if are_one or not clash:
            table.note(
                f"In '{name}', some ids are one number in two spellings, {pair}. They count as different"
                f"{', as both have a row at the same time' if clash else ''}. If they are one, write them alike."
            )
    return ids


def _whole_number(text: str) -> str:
    return f"{float(text):.0f}" if "e" in text.lower() else re.split("[.,]", text)[0]


def _repeats(participant: Floats, moment: Floats) -> int:
    return len(moment) - len(np.unique(participant + 1j * moment))


def by_cluster(table: Table, name: str, ids: Categorical) -> tuple[Categorical, Categorical]:
    """The ids, numbered so that each cluster's are adjacent, and each row's cluster."""
    clusters = cells.text(table, name, remedy="Name the groups' column with --cluster.", missing=("", "na"))
    if (blank := clusters.codes < 0).any():
        raise InputError(f"The cluster '{name}' is blank in {listed(table.rows[blank])}. Give every row its group.")
    cells.refuse_errors(table, name, clusters)
    clusters = respelt(table, name, clusters, None)
    home = np.zeros(len(ids.levels), dtype=np.intp)
    home[ids.codes] = clusters.codes
    if (moved := home[ids.codes] != clusters.codes).any():
        row = np.argmax(moved)
        raise InputError(
            f"Participant {ids.levels[ids.codes[row]]} is in more than one cluster of '{name}': "
            f"{clusters.levels[clusters.codes[row]]} and {clusters.levels[home[ids.codes[row]]]}. If ids start "
            "again in each, give everyone an id of their own. Otherwise join the clusters that share a participant."
        )
    order = np.argsort(home, kind="stable")
    return Categorical(np.argsort(order)[ids.codes], tuple(ids.levels[code] for code in order)), clusters
