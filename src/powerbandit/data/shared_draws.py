"""Rows that did not each have a draw of their own: one draw for a group, or one that holds for many decisions.

Either would otherwise pass for probabilities that are wrong.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from powerbandit.arrays import Flags, Floats, Ints

MOST_COMPARED = 500
"""These checks need only so many participants."""
MOST_MOMENTS = 400
LEVEL = 2e-4
HELD_CORRELATION = 0.35


def first_of_each_draw(cluster: Ints, moment: Floats, available: Flags) -> Flags:
    """One available row for each cluster and moment."""
    first = np.zeros(len(moment), dtype=bool)
    first[available] = ~pd.DataFrame({"cluster": cluster[available], "moment": moment[available]}).duplicated()
    return first


def sharing_warning(
    treated: Flags, prob: Floats, participant: Ints, moment: Floats, ids: Sequence[str], cluster: str | None
) -> list[str]:
    """A warning if some participants get the same action at the same time, far more than their own draws would.

    Rows are sorted by participant. The evidence for a pair is the log likelihood ratio of one copying the other 98% of
    the time, against the logged probabilities. Whatever the learner does, such a ratio exceeds 1/α with a chance of at
    most α. Each is tried as the copy, and the lesser evidence counts. With a `cluster` column, its groups stand in
    for the participants.
    """
    who, people = pd.factorize(participant)
    when, moments = pd.factorize(moment)
    common = np.argsort(-np.bincount(when), kind="stable")[:MOST_MOMENTS]
    column = np.full(len(moments), -1)
    column[common] = np.arange(len(common))
    rows = column[when] >= 0

    def laid_out(values: Floats | Flags) -> Floats:
        matrix = np.zeros((len(people), len(common)), dtype=np.float32)
        matrix[who[rows], column[when[rows]]] = values[rows]
        return matrix

    got = [laid_out(treated), laid_out(~treated)]
    chance = np.where(treated, prob, 1 - prob)
    if_same, if_not = laid_out(np.log(0.98 / chance)), laid_out(np.log(0.02 / chance))
    evidence = sum((got[arm] * if_same + got[1 - arm] * if_not) @ got[arm].T for arm in (0, 1))
    np.fill_diagonal(evidence := np.minimum(evidence, np.transpose(evidence)), -np.inf)
    one, other = np.unravel_index(np.argmax(evidence), evidence.shape)
    if len(people) < 2 or not _beyond_chance(evidence):
        return []
    both = (got[0] + got[1])[one] @ (got[0] + got[1])[other]
    alike = sum(each[one] @ each[other] for each in got)
    example = (
        f"For example, {ids[people[one]]} and {ids[people[other]]} got the same one at {alike:,.0f} of the "
        f"{both:,.0f} decisions that both had."
    )
    if cluster is not None:
        return [
            f"Some groups of '{cluster}' share their actions. {example} Give --cluster the larger groups that were "
            "randomized; otherwise the standard errors and p-values are too small."
        ]
    return [
        f"Some participants share their actions. {example} If treatment was randomized by group, name "
        "the groups' column with --cluster; without it, the standard errors and p-values are too small."
    ]


def _beyond_chance(evidence: Floats) -> bool:
    """Whether one pair, or each of many participants with the best of those before them, is too alike.

    Averaging a participant's ratios over the earlier participants gives a ratio again, and these multiply.
    """
    size = len(evidence)
    if evidence.max() > np.log(size**2 / LEVEL):
        return True
    earlier = np.tril(np.exp(evidence.astype(float)), -1).sum(axis=1)[1:] / np.arange(1, size)
    return bool(np.log(0.5 + 0.5 * earlier).sum() > np.log(2 / LEVEL))


def holding_warning(treated: Flags, prob: Floats, participant: Ints, position: Ints) -> list[str]:
    """A warning if each action is mostly the one before, while those far apart are unrelated or all are the same.

    Rows are sorted by participant, and `position` counts all of a participant's rows.
    """
    excess, follows = treated - prob, participant[1:] == participant[:-1]
    spread = float(excess @ excess) / len(excess)
    pairs = int(np.count_nonzero(follows))
    near = (excess[1:] * excess[:-1]) @ follows / (spread * max(pairs, 1))
    if near < HELD_CORRELATION or near * np.sqrt(pairs) < 7:
        return []
    changes = follows & (treated[1:] != treated[:-1])
    starts = np.flatnonzero(np.append(True, ~follows))
    sizes = np.diff(starts, append=len(excess))
    opposite = np.arange(len(excess)) + np.repeat(sizes // 2, sizes)
    inside = opposite < np.repeat(starts + sizes, sizes)
    far = np.mean(excess[inside] * excess[opposite[inside]]) / spread
    if not changes.any() and 0 < treated.mean() < 1:
        reach = "all of a participant's decisions"
    elif far < near / 2:
        seen = np.flatnonzero(changes & (np.diff(position) == 1))
        length = np.gcd.reduce(np.diff(position[seen])[np.diff(participant[seen]) == 0], initial=0)
        reach = f"{length} decisions" if length > 1 else "several decisions"
    else:
        return []
    expected = np.mean((prob[1:] * prob[:-1] + (1 - prob[1:]) * (1 - prob[:-1]))[follows])
    return [
        f"One draw seems to hold for {reach}: the action is the same as the one before {1 - changes.sum() / pairs:.0%} "
        f"of the time, where separate draws would give {expected:.0%}. Each row is analysed as a randomization of its "
        "own. Keep one row for each draw, with the outcome summed or averaged over the time that it held."
    ]
