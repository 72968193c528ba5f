"""The kinds of value that a field holds, each with its way from typed text to a value and back."""

import csv
import io
import math
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import tomlkit

from powerbandit import InputError


@dataclass(frozen=True)
class Kind:
    parse: Callable[[str], Any]
    """From text that is not blank."""
    show: Callable[[Any], str]
    code: bool = False
    """Whether it is a formula or a list, which needs a whole line."""
    lines: int = 1
    blank: Any = None
    """The value of an empty field. None removes the key."""


def _number(text: str) -> int | float:
    digits = text.replace("−", "-").strip()
    if re.fullmatch(r"[+-]?\d{1,18}", digits):
        return int(digits)
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", digits) or not math.isfinite(float(digits)):
        raise InputError(f"'{text[:30]}' is not a number. Write it as in 1200 or 0.25, without commas.")
    return float(digits)


def _whole(text: str) -> int:
    if not isinstance(value := _number(text), int):
        raise InputError(f"Give a whole number, not {text[:30]}.")
    return value


def _share(text: str) -> int | float:
    return float(Decimal(str(_number(text[:-1]))) / 100) if text.endswith("%") else _number(text)


def or_text(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def either(text: str) -> Any:
        try:
            return parse(text)
        except InputError:
            return text

    return either


def _numbers(text: str) -> list[int | float]:
    return [_number(part) for part in re.split(r"\s*[,;]\s*|\s+", text.strip("[], "))]


def _words(text: str) -> list[str]:
    return [word.strip() for word in next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True)) if word]


def _weights_or_text(text: str) -> Any:
    return _numbers(text) if "," in text else or_text(_numbers)(text)


def _contrasts(text: str) -> dict[str, list[int | float] | str]:
    """Weights for the terms, or a comparison of arms in words."""
    named = (line.rpartition("=") for line in text.splitlines() if line.strip())
    return {name.strip() or value.strip(): _weights_or_text(value.strip()) for name, _, value in named}


def _probabilities(text: str) -> dict[str, Any] | list[Any]:
    """By name, or in the order of the arms' numbers."""
    lines = [line.rpartition("=") for line in text.splitlines() if line.strip()]
    names, values = [name.strip() for name, _, _ in lines], [or_text(_share)(value.strip()) for _, _, value in lines]
    if not any(names):
        return values
    if not all(names) or len(set(names)) < len(names) or "" in values:
        raise InputError("Name each treatment once, one a line, as in walk = 0.3.")
    return dict(zip(names, values, strict=True))


def _show_probabilities(value: Any) -> str:
    return "\n".join(map(show, value)) if isinstance(value, list) else _lines(show)(value)


def _changes(text: str) -> dict[str, Any]:
    try:
        return dict(dotted(tomllib.loads(text)))
    except (ValueError, RecursionError):
        raise InputError("Write one key a line, as in trial.dropout = 0.3. Put formulas in double quotes.") from None


def dotted(tables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Every value in nested tables, with its key as in `trial.days`."""
    for key, value in tables.items():
        if isinstance(value, Mapping):
            yield from ((f"{key}.{inner}", each) for inner, each in dotted(value))
        else:
            yield key, value


def show(value: Any) -> str:
    """A value as one would type it. A file may hold a value of any type under any key."""
    if isinstance(value, list):
        return ", ".join(map(_quoted, map(show, value)))
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _quoted(word: str) -> str:
    csv.writer(line := io.StringIO(), lineterminator="").writerow([word])
    return line.getvalue()


def _lines(each: Callable[[Any], str]) -> Callable[[Any], str]:
    def lines(table: Any) -> str:
        return "\n".join(f"{key} = {each(value)}" for key, value in dotted(table)) if isinstance(table, dict) else ""

    return lines


WHOLE = Kind(_whole, show)
NUMBER = Kind(_number, show)
SHARE = Kind(_share, show)
QUANTITY = Kind(or_text(_number), show, code=True)
CHANCE = Kind(or_text(_share), show, code=True)
TEXT = Kind(str, show)
FORMULA = Kind(str, show, code=True)
NUMBERS = Kind(_numbers, show, code=True)
WORDS = Kind(_words, show, code=True)
FLAG = Kind(lambda text: text == "True" or None, show)
CHANGES = Kind(_changes, _lines(lambda value: tomlkit.item(value).as_string()), code=True, lines=3)
PROBABILITIES = Kind(_probabilities, _show_probabilities, code=True, lines=3, blank=[])
CONTRASTS = Kind(_contrasts, _lines(show), code=True, lines=2)
