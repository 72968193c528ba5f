"""The kernel's operations. An instruction is (operation, level, target, operands…, guard, windowed).

The elementwise ones are named as NumPy names them, and round as it does; exp and log to within a unit in the last
place or two. An instruction with a guard is skipped while the number at that position is 0. One that is
windowed works only on the participants who take part at the step; its bits say which of its positions are their rows.
With the bit `HELD`, it works on those who take part near the step, as its result is used until it is next worked out.
"""

from enum import IntEnum, auto

OPERANDS = 4
GUARD = 3 + OPERANDS
WINDOWED = GUARD + 1
HELD = 2 << OPERANDS
VECTOR = 32
"""A row of participants is worked on in whole multiples of this many, so that no loop has a slow remainder."""


class Operation(IntEnum):
    add = 0
    add_to = auto()
    add_product = auto()
    add_product_to = auto()
    subtract = auto()
    subtract_product = auto()
    subtract_product_from = auto()
    multiply = auto()
    divide = auto()
    minimum = auto()
    maximum = auto()
    less = auto()
    less_equal = auto()
    equal = auto()
    not_equal = auto()
    between = auto()
    where = auto()
    absolute = auto()
    sqrt = auto()
    floor = auto()
    copy = auto()
    hold = auto()
    step = auto()
    spread_step = auto()
    spread_trial = auto()
    sum = auto()
    sum_product = auto()
    lookup = auto()
    uniform = auto()
    normal = auto()
    normal_cdf = auto()
    count_quantile = auto()
    delay = auto()
    load = auto()
    store = auto()
    accumulate = auto()
    gather = auto()
    skip = auto()
    sign = auto()
    exp = auto()
    log = auto()
    log1p = auto()
    expm1 = auto()
    log2 = auto()
    log10 = auto()
    sin = auto()
    cos = auto()
    tanh = auto()
    ceil = auto()
    rint = auto()
    power = auto()
    remainder = auto()
    floor_divide = auto()


CODES = {operation.name: operation.value for operation in Operation}


def padded(count: int) -> int:
    return -(-count // VECTOR) * VECTOR
