"""An outcome, action or availability that is an expression of a log's columns."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from powerbandit.analysis.meanings import unlagged
from powerbandit.data.categorical import Categorical
from powerbandit.data.log import Log, LogOptions
from powerbandit.data.table import Table
from powerbandit.errors import InputError
from powerbandit.study.expression import Expression, led

ROLES = ("available", "action", "outcome")
FROM_TIMES = ("day", "decision", "hour", "weekday")


def column_behind(variable: str) -> str:
    return ahead[0] if (ahead := led(variable)) else unlagged(variable) or variable


def columns_in_roles(options: LogOptions) -> set[str]:
    """The columns that the roles need if they turn out to be expressions."""
    columns = set[str]()
    for role in ROLES:
        with suppress(InputError):
            expression = Expression(str(options.get(role) or 0), looks_ahead=True)
            columns |= set(map(column_behind, expression.variables | expression.constants))
    return columns


def role_expression(table: Table, role: str, text: str) -> Expression | None:
    """None if the text is a column's name, or is more likely a slip in one."""
    if table.find(text) is not None or not re.search(r"[-()<>=!&|+*/%^`]|^(1|TRUE)$", text):
        return None
    try:
        expression = Expression(text, looks_ahead=role == "outcome").among(table.names)
    except InputError as error:
        raise InputError(f"The data has no column '{text}', and as an expression for --{role}: {error}") from None
    columns = set(map(column_behind, expression.variables))
    known = [name for name in columns if name in FROM_TIMES or table.find(name) is not None]
    return None if columns and not known and "(" not in text and " " not in text else expression


def role_values(log: Log, role: str, expression: Expression, variable: Callable[[str], Any]) -> Any:
    """The expression at each row. An outcome that is undefined where its columns are not is refused."""
    values = {name: variable(name) for name in sorted(expression.variables)}
    expression = expression.fixed(values)
    value = expression.value(values) if role == "action" else expression(values)
    if isinstance(value, Categorical):
        return value if value.numbers is None else value.decoded()
    value = np.array(np.broadcast_to(expression(values) if isinstance(value, str) else value, len(log.first)), float)
    if role == "outcome":
        undefined = np.isinf(value) | (np.isnan(value) & ~expression.lacks_a_value(values))
        fault = f"The outcome '{expression.text}' is not a finite number"
        remedy = "Check for a division by 0, or the log of what can be 0 or negative, as log(steps + 0.5) avoids."
        log.refuse(undefined & log.available, fault, remedy)
        value[undefined] = np.nan
    return value
