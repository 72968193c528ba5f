"""A draft on the page. Its fields are drawn once; `static/app.js` sends their edits, and shows what comes back."""

import json
from collections.abc import Callable, Sequence
from typing import Any

from htmltools import Tag, TagList, tags
from shiny import Session, reactive

from powerbandit.app.draft import Draft, Fault
from powerbandit.app.fields import Field, Group, KeyPath, Section, Slot
from powerbandit.app.widgets import button

WIDE_CHOICE = 20
"""A menu with a longer entry than this takes a whole line."""


class Form:
    """A draft that follows the page's edits. `name` starts the id of each of its fields."""

    def __init__(self, name: str, draft: Draft, session: Session) -> None:
        self.name, self.session = name, session
        self.draft = reactive.value(draft)
        self._drawn = reactive.value(0)

        @reactive.effect(priority=1)
        @reactive.event(session.input[f"{name}_edit"])
        def _edit() -> None:
            edit = session.input[f"{name}_edit"]()
            self.draft.set(self.draft().typed(edit["id"].removeprefix(f"{name}-"), edit["text"]))

    def replace(self, draft: Draft) -> None:
        """Change the answers from outside, and so draw the fields again."""
        self.draft.set(draft)
        with reactive.isolate():
            self._drawn.set(self._drawn() + 1)

    def id(self, slot: Slot) -> str:
        return f"{self.name}-{slot.id}"

    def draw(self, part: slice = slice(None)) -> TagList:
        self._drawn()
        with reactive.isolate():
            draft = self.draft()
        return TagList(*(self._section(draft, section) for section in draft.sections[part]))

    def show_faults(self, faults: Callable[[], Sequence[Fault]]) -> None:
        """Keep the page told which fields apply, which are still needed, and what is wrong with each."""

        @reactive.effect
        async def _send() -> None:
            draft = self.draft()
            state: dict[str, Any] = {
                "form": self.name,
                "hidden": [self.id(slot) for slot in draft.slots() if not draft.shows(slot)],
                "needed": [self.id(slot) for slot in draft.unanswered()],
                "errors": {self.id(fault.slot): fault.message for fault in faults() if fault.slot},
            }
            await self.session.send_custom_message("form", state)

    def link(self, slot: Slot) -> Tag:
        """A way to a field from anywhere on the page."""
        return tags.button(slot.title, type="button", class_="link", data_goto=self.id(slot))

    def obstacle(self, faults: Sequence[Fault], table: str | None = None) -> Tag | None:
        """What stands between the draft and a result, if anything does. With `table`, only its blanks count."""
        if faults:
            return tags.div(
                *(tags.p(TagList(self.link(f.slot), ": ") if f.slot else None, f.message) for f in faults),
                class_="notice error",
                role="alert",
            )
        if unanswered := [slot for slot in self.draft().unanswered() if table in (None, slot.path[0])]:
            links = tags.ul(*(tags.li(self.link(slot)) for slot in unanswered))
            return tags.div(tags.p("Still to fill in:"), links, class_="notice needed")
        return None

    def _section(self, draft: Draft, section: Section) -> Tag:
        fold = f"{self.name}-{section.title.replace(' ', '-')}"
        body: list[Tag | TagList] = [
            self._fields(draft, section.own_slots(), section.more, f"{fold}-more"),
            *(self._group(draft, group) for group in section.groups),
        ]
        if section.folded:
            used = any(group.members(draft.tables) for group in section.groups)
            return tags.details(tags.summary(tags.h2(section.title)), *body, id=fold, class_="panel", open=used)
        return tags.section(tags.h2(section.title), *body, class_="panel")

    def _fields(self, draft: Draft, slots: Sequence[Slot], more: str, fold: str) -> TagList:
        common, rare = (
            [self._field(draft, slot) for slot in slots if slot.field.rare == is_rare] for is_rare in (False, True)
        )
        summary = tags.summary(more, tags.span(class_="count"))
        return TagList(
            tags.div(*common, class_="fields") if common else None,
            tags.details(summary, tags.div(*rare, class_="fields"), id=fold, class_="more") if rare else None,
        )

    def _group(self, draft: Draft, group: Group) -> Tag:
        members, new = group.members(draft.tables), f"{self.name}-new-{group.table}"
        name = tags.input(
            id=new,
            type="text",
            class_="form-control",
            placeholder="Name",
            aria_label=f"Name of a new {group.noun}",
            data_shiny_no_bind_input=True,
            data_enter=f"{new}-add",
        )
        add = button(f"Add {group.noun}", "add", group.table, id=f"{new}-add", data_with=new)
        return tags.div(
            tags.h3(group.noun.capitalize()) if group.table != "context" else None,
            tags.p(group.hint, class_="hint"),
            *(self._member(draft, group, path, f"{new}-add") for path in members),
            tags.div(name if group.named else None, add, class_="adder") if group.named or not members else None,
            class_="group",
        )

    def _member(self, draft: Draft, group: Group, path: KeyPath, adder: str) -> Tag:
        slots = [Slot(field, (*path, field.key)) for field in group.fields]
        remove = button("Remove", "remove", json.dumps(path), "link", aria_label=f"Remove {path[-1]}", data_then=adder)
        fields = self._fields(draft, slots, "More", f"{self.id(slots[0])}-more")
        return tags.fieldset(tags.legend(path[-1]), fields, remove)

    def _field(self, draft: Draft, slot: Slot) -> Tag:
        field, element = slot.field, self.id(slot)
        attributes = {
            "id": element,
            "title": ".".join(slot.path),
            "aria-describedby": f"{element}-error {element}-hint",
            "data-form": self.name,
            "data-shiny-no-bind-input": "",
        }
        wide = field.kind.code or any(len(words) > WIDE_CHOICE for words in (field.choices or {}).values())
        return tags.div(
            tags.label(field.label, for_=element),
            _control(field, draft.text(slot), attributes),
            tags.div(id=f"{element}-error", class_="fault"),
            tags.div(field.hint, id=f"{element}-hint", class_="hint"),
            class_="field wide" if wide else "field",
            hidden=not draft.shows(slot),
        )


def _control(field: Field, text: str, attributes: dict[str, Any]) -> Tag:
    if field.choices is not None:
        chosen = text or field.default
        choices = field.choices if chosen in field.choices else {chosen: chosen or "Choose", **field.choices}
        options = (tags.option(words, value=value, selected=value == chosen) for value, words in choices.items())
        return tags.select(attributes, *options, class_="form-select", data_default=field.default)
    attributes |= {"placeholder": field.default, "autocomplete": "off", "autocapitalize": "off", "spellcheck": "false"}
    style = "form-control code" if field.kind.code else "form-control"
    if field.kind.lines > 1:
        return tags.textarea(attributes, text, rows=field.kind.lines, class_=style)
    return tags.input(attributes, type="text", value=text, class_=style)
