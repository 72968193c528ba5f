"""State as a tree: dictionaries, lists, tuples and dataclasses, with arrays or symbols as the leaves."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from numbers import Number
from typing import Any

import numpy as np

from powerbandit.compiler.graph import UntraceableError
from powerbandit.compiler.symbols import Symbol
from powerbandit.errors import InputError


class Constants:
    """Base of a record whose arrays are the same for the whole batch. A tree holds it as it is."""


def mapped(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """A new tree with `function` of each leaf, and of the leaves in the same place of `others`."""
    if isinstance(tree, np.ndarray | Symbol):
        return function(tree, *others)
    if isinstance(tree, dict):
        return {key: mapped(function, value, *(each[key] for each in others)) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        parts = (mapped(function, *values) for values in zip(tree, *others, strict=True))
        return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    if not is_dataclass(tree) or isinstance(tree, Constants):
        return tree
    result = copy.copy(tree)
    for field in fields(tree):
        values = (getattr(each, field.name) for each in (tree, *others))
        object.__setattr__(result, field.name, mapped(function, *values))
    return result


def leaves(tree: Any) -> list[Any]:
    arrays: list[Any] = []
    mapped(arrays.append, tree)
    return arrays


@contextmanager
def tracing(state: Any) -> Iterator[None]:
    """Turns each way of breaking the rules of traced code into an `UntraceableError`.

    A program carries only the arrays of `state` from step to step. A change to anything else in it would happen once,
    now, and never again.
    """
    before = dict(_fixed_parts(state, "state"))
    try:
        with np.errstate(all="ignore"):
            yield
    except (UntraceableError, InputError):
        raise
    except Exception as error:  # if the fault is not the symbols', the plain engine will meet it too
        raise UntraceableError(f"it does what cannot be traced ({type(error).__name__}: {error})") from error
    after = dict(_fixed_parts(state, "state"))
    for place in [*before, *after]:
        if before.get(place) != after.get(place):
            raise UntraceableError(f"it changes {place}, which is not an array over the batch")


def _fixed_parts(value: Any, place: str, in_tree: bool = True) -> Iterator[tuple[str, Any]]:
    """Each part by its place, as something to compare. An array that the tree carries has only its place."""
    if isinstance(value, np.ndarray | Symbol) and in_tree:
        yield place, "carried"
    elif isinstance(value, np.ndarray):
        yield place, value.tobytes()
    elif value is None or isinstance(value, Number | np.generic | str | bytes | Symbol):
        yield place, repr(value)
    elif isinstance(value, dict | list | tuple):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _fixed_parts(part, f"{place}[{key!r}]", in_tree)
    elif is_dataclass(value):
        carried = set() if isinstance(value, Constants) or not in_tree else {field.name for field in fields(value)}
        for name in dict.fromkeys([*(field.name for field in fields(value)), *getattr(value, "__dict__", ())]):
            yield from _fixed_parts(getattr(value, name), f"{place}.{name}", name in carried)
    else:
        raise UntraceableError(f"{place} is a {type(value).__name__}, which a program cannot carry")
