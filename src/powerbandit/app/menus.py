"""Menus whose last entries open a field, for an answer that has to be typed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from powerbandit.app.fields import Field, Tables, always
from powerbandit.app.kinds import Kind, show


class Typed(str):
    """Text from a field. On its way to `steps + 1` it passes `steps`, which must not be taken for a menu's entry."""


@dataclass(frozen=True)
class Other:
    """An entry of a menu, and the field that it opens. The field's kind gives the value while it is blank."""

    entry: str
    field: Field
    holds: Callable[[Any], bool]
    """Whether a value belongs in the field."""

    @property
    def value(self) -> str:
        """Of the entry. No column's name starts with a tab."""
        return f"\t{self.field.name}"


def written(menu: Field, entry: str, label: str, hint: str) -> Other:
    """For any text that the menu lacks."""
    kind = Kind(Typed, show, code=True, blank=Typed())
    return Other(
        entry,
        Field(menu.key, label, kind, hint, name="written"),
        lambda value: isinstance(value, Typed) or (isinstance(value, str) and value not in (menu.choices or {})),
    )


def menu_with(menu: Field, *others: Other) -> tuple[Field, ...]:
    """The menu and its fields, which all set one key."""
    key = menu.key.rpartition(".")[2]
    blanks: Mapping[str, Any] = {other.value: other.field.kind.blank for other in others}

    def entry_of(value: Any) -> str:
        return next((other.value for other in others if other.holds(value)), show(value))

    def chosen(before: Any, value: Any) -> Any:
        """Choosing the same entry again leaves what was typed."""
        return before if entry_of(before) == entry_of(value) in blanks else value

    def opened(other: Other) -> Field:
        def applies(tables: Tables, table: Tables) -> bool:
            return menu.applies(tables, table) and other.holds(table.get(key))

        kind = replace(other.field.kind, show=lambda value: other.field.kind.show(value) if other.holds(value) else "")
        return replace(other.field, kind=kind, applies=applies, needed=always, rare=menu.rare)

    choices = {**(menu.choices or {}), **{other.value: other.entry for other in others}}
    return replace(menu, kind=Kind(lambda text: blanks.get(text, text), entry_of), choices=choices, merge=chosen), *map(
        opened, others
    )
