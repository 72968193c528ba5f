"""What a form is made of."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from powerbandit.app.kinds import TEXT, Kind

Tables = Mapping[str, Any]
KeyPath = tuple[str, ...]
Condition = Callable[[Tables, Tables], bool]
"""Of all the form's tables, and of the table that holds the field."""


def always(tables: Tables, table: Tables) -> bool:
    return True


def never(tables: Tables, table: Tables) -> bool:
    return False


def lookup(tables: Any, *path: str) -> Any:
    """The value at a path, or None. An uploaded file need not have tables where they belong."""
    for key in path:
        tables = tables.get(key) if isinstance(tables, Mapping) else None
    return tables


@dataclass(frozen=True)
class Field:
    key: str
    """As in `trial.days`. In a group, the last part alone."""
    label: str
    kind: Kind = TEXT
    hint: str = ""
    default: str = ""
    """What an empty field means. For a menu, the choice that is in force."""
    choices: Mapping[str, str] | None = None
    applies: Condition = always
    needed: Condition = never
    rare: bool = False
    """Whether it is folded away."""
    name: str = ""
    """Tells apart two fields that set one key."""
    merge: Callable[[Any, Any], Any] | None = None
    """For a field that sets a part of its key: the key's value, from the one before and the field's."""


@dataclass(frozen=True)
class Group:
    """Tables that the user adds and removes, such as `[context.NAME]`."""

    table: str
    noun: str
    hint: str
    fields: tuple[Field, ...]
    named: bool = True
    """False for a table that stands alone, as `[habituation]` does."""
    start: tuple[tuple[str, Any], ...] = ()
    """The keys of a new one."""

    def members(self, tables: Tables) -> list[KeyPath]:
        held = tables.get(self.table)
        if not isinstance(held, Mapping):
            return []
        return [(self.table, name) for name in held] if self.named else [(self.table,)]


@dataclass(frozen=True)
class Slot:
    """A field at its place in the tables."""

    field: Field
    path: KeyPath

    @property
    def id(self) -> str:
        """For the page. A user's name may hold any character, so those are spelled by number."""
        parts = (*self.path, self.field.name) if self.field.name else self.path
        return "-".join("".join(c if c.isascii() and c.isalnum() else f"_{ord(c):x}_" for c in part) for part in parts)

    @property
    def title(self) -> str:
        """Its label, for a place away from its own table."""
        return f"{self.path[1]}: {self.field.label}" if len(self.path) > 2 else self.field.label

    def meets(self, condition: Condition, tables: Tables) -> bool:
        table = lookup(tables, *self.path[:-1])
        return condition(tables, table if isinstance(table, Mapping) else {})


@dataclass(frozen=True)
class Section:
    title: str
    fields: tuple[Field, ...] = ()
    groups: tuple[Group, ...] = ()
    more: str = "More"
    """The words on the fold that holds the rare fields."""
    folded: bool = False

    def own_slots(self) -> list[Slot]:
        return [Slot(field, tuple(field.key.split("."))) for field in self.fields]

    def slots(self, tables: Tables) -> Iterator[Slot]:
        yield from self.own_slots()
        for group in self.groups:
            yield from (Slot(field, (*path, field.key)) for path in group.members(tables) for field in group.fields)
