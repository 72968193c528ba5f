"""State as a tree: dictionaries, lists, tuples and dataclasses, with arrays or symbols as the leaves."""

import copy
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from powerbandit.compiler.symbols import Symbol


class Constants:
    """Base of a record whose arrays are the same for the whole batch. A tree holds it as it is."""


def mapped(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """A new tree with `function` of each leaf, and of the leaves in the same place of `others`."""
    if isinstance(tree, np.ndarray | Symbol):
        return function(tree, *others)
    if isinstance(tree, dict):
        return {key: mapped(function, value, *(each[key] for each in others)) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return type(tree)(mapped(function, *values) for values in zip(tree, *others, strict=True))
    if not is_dataclass(tree) or isinstance(tree, Constants):
        return tree
    result = copy.copy(tree)
    for field in fields(tree):
        values = (getattr(each, field.name) for each in (tree, *others))
        object.__setattr__(result, field.name, mapped(function, *values))
    return result


def leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    mapped(found.append, tree)
    return found
