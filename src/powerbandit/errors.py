"""The one exception that bad input raises, and helpers that word it."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Something that the user can put right. The message names the cause and the remedy."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists the known ones."""
    choices = sorted(known)
    lowered = {choice.lower(): choice for choice in choices}
    if nearest := difflib.get_close_matches(name.lower(), lowered, n=1):
        return f"Did you mean '{lowered[nearest[0]]}'?"
    return f"Choose from: {', '.join(choices[:30])}{', …' if len(choices) > 30 else ''}."


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({error}). "
            f'Install it with: pip install "powerbandit[{extra}]" (in a clone: pip install ".[{extra}]").'
        ) from error
