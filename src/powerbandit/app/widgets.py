"""The small parts that several screens show. Text that is passed to a tag is escaped, so a user's stays text."""

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_CEILING, Decimal
from typing import Any

from htmltools import Tag, TagChild, TagList, tags
from shiny import ui

from powerbandit.app.uploads import MAX_UPLOAD_BYTES

LONG_FIGURE = 20


def button(label: TagChild, action: str, value: str = "", style: str = "btn btn-default", **attributes: Any) -> Tag:
    """A button that sends `value` as the input `action`, after any edit that is still waiting."""
    return tags.button(label, type="button", class_=style, data_action=action, data_value=value, **attributes)


def file_button(id: str, label: str) -> Tag:
    """Shiny's file input as one button. Its own sits far off the page, which jumps there when it gets the focus."""
    chooser = tags.input(id=id, type="file", class_="shiny-input-file visually-hidden", data_limit=MAX_UPLOAD_BYTES)
    return tags.div(
        tags.label(label, chooser, class_="btn btn-default"),
        tags.div(tags.div(class_="progress-bar"), id=f"{id}_progress", class_="progress shiny-file-input-progress"),
        class_="form-group shiny-input-container upload",
    )


def notice(*content: TagChild, kind: str = "info") -> Tag:
    return tags.div(*content, class_=f"notice {kind}", role="alert" if kind == "error" else None)


def error_notice(text: str | None) -> Tag | None:
    return notice(text, kind="error") if text else None


def warnings(texts: Iterable[str]) -> TagList:
    return TagList(*(notice(text, kind="warning") for text in texts))


def card(label: str, value: str, note: str = "") -> Tag:
    return tags.div(
        tags.span(label),
        tags.b(value, class_="long" if len(value) > LONG_FIGURE else None),
        tags.span(note, class_="hint"),
        class_="figure-card",
    )


def table(headings: Sequence[TagChild], rows: Iterable[Sequence[TagChild]], style: str = "") -> Tag:
    """The first cell of each row heads it."""
    head = tags.thead(tags.tr(*(tags.th(heading, scope="col") for heading in headings)))
    body = (tags.tr(tags.th(first, scope="row"), *map(tags.td, rest)) for first, *rest in rows)
    return tags.div(tags.table(head, tags.tbody(*body), class_=style), class_="scroll")


def report(html: str, title: str) -> Tag:
    """A saved report, in a frame where no script can run."""
    return tags.iframe(srcdoc=html, title=title, sandbox="allow-same-origin", class_="report")


def downloads(labels: Mapping[str, str]) -> Tag:
    """The first is the main one."""
    buttons = (
        ui.download_button(id, label, class_="btn-primary" if at == 0 else None)
        for at, (id, label) in enumerate(labels.items())
    )
    return tags.div(*buttons, class_="buttons")


def command_line(*words: str, flags: Iterable[tuple[str, Any]] = ()) -> str:
    """`flags` pairs an option's name in Python with its value."""
    parts = ["powerbandit", *words]
    for key, value in flags:
        parts += [f"--{key.replace('_', '-')}", *([] if value is True else [str(value)])]
    return " ".join(map(_quoted, parts))


def _quoted(word: str) -> str:
    """Double quotes, which every system's shell reads, unless a POSIX shell would act on what is inside them."""
    return shlex.quote(word) if shlex.quote(word) == word or re.search(r'["$`\\!]', word) else f'"{word}"'


def command(line: str, files: Iterable[str]) -> Tag:
    """How to repeat a result."""
    return tags.div(
        tags.p(f"To repeat this in a terminal, in the folder that has {' and '.join(files)}:", class_="hint"),
        tags.div(tags.code(line), tags.button("Copy", type="button", class_="link", data_copy=line)),
        class_="command",
    )


def percent(rate: float | None) -> str:
    return "–" if rate is None else ">99.9%" if 0.9995 <= rate < 1 else f"{rate:.1%}"


def bounds_text(result: Mapping[str, Any]) -> str:
    """The bounds in the JSON of a design or a plan. They are rounded inward, so that what is shown keeps the power."""
    if result["pi_min"] is None:
        return "None"
    if len(floors := result.get("floors") or {}) > 2:
        return ", ".join(f"{arm}\u00a0≥\u00a0{_raised(floor):f}" for arm, floor in floors.items())
    low, high = _raised(result["pi_min"]), 1 - _raised(1 - result["pi_max"])
    return f"{low:f} to {high:f}" if low < high else f"Always {(result['pi_min'] + result['pi_max']) / 2:.3g}"


def _raised(floor: float) -> Decimal:
    """Rounded up to three decimals, or to two significant digits if it is smaller than those can show."""
    exact = Decimal(f"{floor:.12f}")
    return exact.quantize(Decimal(10) ** min(-3, exact.adjusted() - 1), ROUND_CEILING).normalize()
