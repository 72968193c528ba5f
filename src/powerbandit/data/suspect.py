"""Values that are probably not measurements: codes for missing, and gross outliers. None is changed."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

_REPEATED = [digit * int("1" * length) for digit in (7, 8, 9) for length in range(2, 7)]
CODES = np.unique(
    [8, 9, 97, 98, 99.9, 99.99, 666, 996, 997, 998, 999.9, 999.99, 9997, 9998, *_REPEATED]
    + [-code for code in (1, 2, 3, 4, 5, 6, 7, 8, 9, 66, 97, 98, 99.9, 666, 997, 998, 999.9, 2**31, *_REPEATED)]
)
_MISSING_LABEL = re.compile(
    r"refus|missing|do(n.?t| not) know|not (applicable|answered|asked)|no (answer|response)|declined|skipped"
    r"|prefer not|unknown|^(n/?a|dk)$",
    re.I,
)
TAIL, LEAST_TAIL = 60, 10
LEAST_JUMP, SURE_JUMP = 3, 25
OUTLIER_LEVEL = 2e-4


def missing_codes(values: Any, participants: Callable[[Any], Any], labels: Mapping[float, str]) -> list[float]:
    """The customary codes for missing that stand apart from the other values, and values labelled as missing.

    `values` are finite, and `participants` gives whose some of them are. Evidence is counted in participants, as a
    trait such as age repeats on all of one's rows.
    """
    named = [value for value, label in labels.items() if _MISSING_LABEL.search(str(label)) and (values == value).any()]
    low, high = values.min(), values.max()
    possible = CODES[(low <= CODES) & (high >= CODES) & ((CODES > 0) | (CODES < -10) | (low in CODES))]
    if not len(possible):
        return named
    coded = np.isin(values, possible)
    if not coded.any() or coded.all():
        return named
    others, codes, owners = values[~coded], values[coded], participants(coded)
    people = {code: len(np.unique(owners[codes == code])) for code in np.unique(codes).tolist()}
    bottom, top = others.min(), others.max()
    inside = [code for code in people if bottom < code < top and _is_spike(code, people[code], values)]
    above = [code for code in people if code > max(top, 0)]
    while above and not _stands_apart(above[0], above[0] - top, top - bottom, sum(people[code] for code in above)):
        top = above.pop(0)
    below = [code for code in reversed(people) if code < min(bottom, 0)]
    while below and not _stands_below(below[0], bottom, top, max(people[code] for code in below)):
        bottom = below.pop(0)
    return sorted({*named, *inside, *above, *below})


def _stands_apart(code: float, gap: float, span: float, people: int) -> bool:
    if abs(code) < 10:
        return span > 0 and ((people >= 3 and gap >= max(span / 2, 3)) or (people >= 6 and gap >= 2))
    return span > 0 and (gap >= span or (people >= 3 and gap >= span / 2))


def _stands_below(code: float, bottom: float, top: float, people: int) -> bool:
    if bottom >= 0 and (code <= -9 or (code <= -7 and people >= 3) or (people >= 6 and top >= 30)):
        return top > bottom
    return _stands_apart(code, bottom - code, top - bottom, people)


def _is_spike(code: float, people: int, values: Any) -> bool:
    """Whether a large code among real values is ten times as common as any value near it."""
    if abs(code) < 10 or people < 5:
        return False
    near, counts = np.unique(values[abs(values - code) <= 0.1 * abs(code)], return_counts=True)
    return bool(counts[near == code][0] >= 10 * counts[near != code].max(initial=1))


def outlier_bound(values: Any) -> tuple[float, float] | None:
    """The median, and the distance from it at which gross outliers begin. None where there are none.

    A heavy tail is not an outlier. With distances d₁ > d₂ > …, the spacings i·log(dᵢ / dᵢ₊₁) of a Pareto tail are
    independent and exponential (Rényi 1953; Hill 1975), and those of a lighter tail shrink towards the end. So each
    of the first is tested against the mean of those after it, and must also be a jump of `LEAST_JUMP` times.
    A jump of `SURE_JUMP` times needs no test.
    """
    values = values[np.append(True, values[1:] != values[:-1])]  # a participant's trait counts once
    centre = float(np.median(values[:: 1 + len(values) // 10_000]))
    distance = np.abs(np.subtract(values, centre, out=values), out=values)
    size = min(TAIL, max(len(distance) // 8, LEAST_TAIL + 1), int(np.count_nonzero(distance)))
    if size <= LEAST_TAIL:
        return None
    distance.partition(-size)
    far = np.sort(distance[-size:])[::-1]
    widened = far + (not (2 * far % 1).any())  # rounding to whole numbers can open a gap of 1
    jumps = widened[:-1] / widened[1:]
    spacings = np.arange(1, size) * np.log(jumps)
    for at in np.flatnonzero(jumps[: size - LEAST_TAIL] >= LEAST_JUMP)[::-1]:
        rest = spacings[at + 1 :]
        if jumps[at] >= SURE_JUMP or (rest.sum() / (rest.sum() + spacings[at])) ** len(rest) < OUTLIER_LEVEL:
            return centre, float(far[at])
    return None
