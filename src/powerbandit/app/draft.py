"""A form's answers. Only the keys that the user edits change, so those that no field shows are kept."""

import copy
import re
from dataclasses import dataclass, field, replace
from typing import Any

from powerbandit import InputError
from powerbandit.app.fields import Group, KeyPath, Section, Slot, lookup


@dataclass(frozen=True)
class Fault:
    message: str
    slot: Slot | None = None
    """The field to show it beside."""


@dataclass(frozen=True, eq=False)
class Draft:
    sections: tuple[Section, ...]
    tables: dict[str, Any]
    aside: dict[KeyPath, Any] = field(default_factory=dict)
    """Answers to questions that no longer apply. They come back if the question does."""
    unreadable: dict[str, tuple[str, str]] = field(default_factory=dict)
    """By the field's id: what was typed, and why it is not a value."""

    def slots(self) -> list[Slot]:
        return [slot for section in self.sections for slot in section.slots(self.tables)]

    def value(self, slot: Slot) -> Any:
        return lookup(self.tables, *slot.path)

    def text(self, slot: Slot) -> str:
        if slot.id in self.unreadable:
            return self.unreadable[slot.id][0]
        value = self.aside.get(slot.path) if self.value(slot) is None else self.value(slot)
        return "" if value is None else slot.field.kind.show(value)

    def applies(self, slot: Slot) -> bool:
        return slot.meets(slot.field.applies, self.tables)

    def shows(self, slot: Slot) -> bool:
        """A file may give a key that does not apply. Its field stays, so that it can be emptied."""
        return self.applies(slot) or (
            self.value(slot) is not None and not slot.field.name and not self._asks_for(slot.path, self.slots())
        )

    def _asks_for(self, path: KeyPath, slots: list[Slot]) -> bool:
        return any(self.applies(slot) for slot in slots if slot.path == path)

    def faults(self) -> list[Fault]:
        return [
            Fault(self.unreadable[slot.id][1], slot)
            for slot in self.slots()
            if slot.id in self.unreadable and self.shows(slot)
        ]

    def unanswered(self) -> list[Slot]:
        return [
            slot
            for slot in self.slots()
            if self.applies(slot) and slot.meets(slot.field.needed, self.tables) and not self.text(slot)
        ]

    def typed(self, slot_id: str, text: str) -> "Draft":
        """With `text` in a field. An edit to a field that has since gone is of no account."""
        slot = next((slot for slot in self.slots() if slot.id == slot_id and self.shows(slot)), None)
        if slot is None:
            return self
        kind, unreadable = slot.field.kind, {key: each for key, each in self.unreadable.items() if key != slot_id}
        try:
            value = kind.parse(text if slot.field.choices else text.strip()) if text.strip() else kind.blank
        except InputError as error:
            unreadable[slot_id] = (text, str(error))
            value = text if kind.blank is None else kind.blank  # kept, so that a downloaded file is refused too
        if slot.field.merge:
            value = slot.field.merge(self.value(slot), value)
        return replace(self, unreadable=unreadable).changed({slot.path: value})

    def added(self, group: Group, name: str) -> "Draft":
        path = (group.table, name) if group.named else (group.table,)
        if group.named and not re.search(r"\w", name):
            raise InputError(f"Type a name for the {group.noun} first.")
        if path in group.members(self.tables):
            raise InputError(f"There is already a {group.noun} of that name.")
        return self.changed({path: dict(group.start)})

    def changed(self, values: dict[KeyPath, Any]) -> "Draft":
        """With other values. None removes a key, or a whole table."""
        new = replace(self, tables=copy.deepcopy(self.tables), aside=dict(self.aside), unreadable=dict(self.unreadable))
        for path, value in values.items():
            _assign(new.tables, path, value)
        before, slots = self.slots(), new.slots()
        for path in dict.fromkeys(slot.path for slot in slots):  # a question comes after those on which it depends
            if new._asks_for(path, slots):
                if path in new.aside:
                    _assign(new.tables, path, new.aside.pop(path))
            elif (value := lookup(new.tables, *path)) is not None and self._asks_for(path, before):
                new.aside[path] = value
                _assign(new.tables, path, None)
        return replace(
            new,
            aside={slot.path: new.aside[slot.path] for slot in slots if slot.path in new.aside},
            unreadable={slot.id: new.unreadable[slot.id] for slot in slots if slot.id in new.unreadable},
        )


def _assign(tables: dict[str, Any], path: KeyPath, value: Any) -> None:
    key, *rest = path
    if not rest:
        tables.pop(key, None) if value is None else tables.update({key: value})
    elif value is not None or isinstance(tables.get(key), dict):
        if not isinstance(tables.get(key), dict):
            tables[key] = {}
        _assign(tables[key], tuple(rest), value)
