"""The questions about the learner. Each policy supplies its own."""

from dataclasses import replace
from typing import Any, get_args, get_origin

from powerbandit.app.fields import Condition, Field
from powerbandit.app.kinds import NUMBER, NUMBERS, SHARE, TEXT, WHOLE, show
from powerbandit.keys import Proportion, Question, Share
from powerbandit.policies.catalog import POLICIES


def policy_fields(default: str) -> tuple[Field, ...]:
    """The menu of policies, and their keys. Keys that are asked for alike share a field."""
    titles = {name: POLICIES[name].title for name in (default, *POLICIES)}
    asked: list[tuple[Field, list[str | None]]] = []
    for name in titles:
        for key, annotation in POLICIES[name].keys.items():
            field = _field(key, annotation, getattr(POLICIES[name], key, None))
            if (takers := next((names for other, names in asked if other == field), None)) is None:
                asked.append((field, takers := []))
            takers += [name, None] if name == default else [name]
    fields, seen = [Field("policy.name", "Learner", default=default, choices=titles)], set()
    for field, takers in asked:
        fields.append(replace(field, applies=_named(takers), name=str(takers[0]) if field.key in seen else ""))
        seen.add(field.key)
    return tuple(fields)


def _named(names: list[str | None]) -> Condition:
    return lambda tables, table: table.get("name") in names


def _field(key: str, annotation: Any, default: Any) -> Field:
    kind, *notes = get_args(annotation)
    question = next(note for note in notes if isinstance(note, Question))
    words = question.default or ("" if default is None else show(default))
    field = Field(f"policy.{key}", question.label, NUMBER, question.hint, words, rare=question.rare)
    if question.choices:
        choices = dict(zip(get_args(kind), question.choices, strict=True))
        return replace(field, kind=TEXT, choices=choices, default=words or next(iter(choices)))
    if get_origin(kind) is list:
        return replace(field, kind=NUMBERS)
    if any(get_args(share)[1] in notes for share in (Proportion, Share)):
        return replace(field, kind=SHARE)
    return replace(field, kind=WHOLE) if kind is int else field
