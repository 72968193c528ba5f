"""Finding the field that an error is about, and saying it in the form's words."""

import re
from collections.abc import Callable

from powerbandit.app.draft import Draft, Fault
from powerbandit.app.fields import Slot

_TOPICS = {
    "Too few participants": ("trial.participants",),
    "decision times": ("trial.days",),
    "looks for is zero": ("effect.mean", "effect.coefficients"),
    "Among the controls of the primary": ("analysis.controls",),
    "The controls leave": ("analysis.controls",),
    "Among the moderators of the primary": ("analysis.moderators", "effect.moderators"),
    "The contrast": ("model.contrasts",),
}
"""For the messages that name no key: the keys to blame, if they are given."""


def locate(message: str, draft: Draft) -> Fault:
    """The library names a key, or a table, or a flag, or quotes what was typed. The first that fits a field wins."""
    slots = [slot for slot in draft.slots() if draft.shows(slot)]
    place = re.match(r"In the study(?:, at '(.*?)')?: ", message)
    reason, table = (message[place.end() :], place[1]) if place else (message.removeprefix("In the pilot: "), None)
    cause = re.sub(r"(Did you mean|Choose from).*", "", reason)
    within = [slot for slot in slots if table and f"{_key(slot)}.".startswith(f"{table}.")]
    given = {_key(slot): slot for slot in slots if draft.value(slot) is not None}

    def named(among: list[Slot], text: str, pattern: Callable[[Slot], str]) -> list[Slot]:
        matches = ((re.search(pattern(slot), text), at) for at, slot in enumerate(among))
        return [among[at] for _, at in sorted((match.start(), at) for match, at in matches if match)]

    def quoted(slot: Slot) -> str:
        shown = draft.text(slot) or (slot.field.default if slot.field.choices else "")
        return re.escape(f"'{shown}'") if shown else "(?!)"

    candidates = (
        [slot for slot in slots if _key(slot) == table][::-1],
        [given[key] for words, keys in _TOPICS.items() if words in cause for key in keys if key in given],
        named(within or slots, reason, _mention),
        named(within, cause, lambda slot: rf"(?<![\w.]){re.escape(slot.path[-1])}\b"),
        named(within or slots, cause, quoted),
        [slot for name in re.findall(r"'(\w[\w.]*)'", cause)[:1] for slot in slots if _uses(draft, slot, name)],
    )
    if "unknown key" in cause:
        return Fault(f"{message} Mend it under “The study file as text”, at the foot of the Design screen.")
    blamed = next((each[0] for each in candidates if each), None)
    return Fault(_in_the_forms_words(reason if blamed else message, slots), blamed)


def _in_the_forms_words(text: str, slots: list[Slot]) -> str:
    """With labels for keys and flags, and without advice about a flag that the form does not have."""
    for slot in slots:
        text = re.sub(_mention(slot), f"“{slot.field.label}”", text)
    text = re.sub(r"(?<=\.) [^.']* --[a-z][^.']*\.", "", text)
    return text[:1].upper() + text[1:]


def _key(slot: Slot) -> str:
    return ".".join(slot.path)


def _mention(slot: Slot) -> str:
    """A pattern for the key or the flag that sets a field."""
    key, flag = re.escape(_key(slot)), f"--{slot.path[-1].replace('_', '-')}"
    return rf"(?<![\w.-])(?:'{key}'|(?:{key}|{flag})(?![\w-]))"


def _uses(draft: Draft, slot: Slot, name: str) -> bool:
    return slot.field.kind.code and name in re.findall(r"\w[\w.]*", draft.text(slot))
