"""The Compare screen: up to three designs side by side."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from htmltools import Tag, TagChild, TagList, tags
from shiny import Inputs, reactive, render, ui

from powerbandit.app.draft import Draft
from powerbandit.app.fields import Slot
from powerbandit.app.study_file import pilot_name
from powerbandit.app.widgets import bounds_text, button, command_line, percent, table
from powerbandit.app.workspace import Kept, Snapshot, Workspace

LETTERS = "ABC"
SIZE = (("trial", "participants"), ("trial", "days"))
Row = Sequence[TagChild]


def _simulated(key: str) -> Callable[[dict[str, Any]], str]:
    return lambda plan: f"{percent(plan[key])} (SE {percent(plan[f'{key}_se'])})"


BY_FORMULA: dict[str, Callable[[dict[str, Any]], str]] = {
    "Bounds": lambda design: "The formula cannot say" if design["cannot_answer"] else bounds_text(design),
    "Participants needed": lambda design: f"{needed:,}" if (needed := design["participants_needed"]) else "Too many",
    "Power at a fixed chance": lambda design: f"{percent(design['power'])} at {design['prob']:.3g}",
}
BY_SIMULATION: dict[str, Callable[[dict[str, Any]], str]] = {
    "Bounds": lambda plan: bounds_text(plan) + (" at their widest" if plan["schedule"] else ""),
    "Power with the learner": _simulated("power"),
    "Power in the worst case": _simulated("worst_case_power"),
    "Type 1 error": _simulated("type1_error"),
    "Share of the possible benefit": lambda plan: (
        "–" if plan["oracle_barely_helps"] else _simulated("benefit_share")(plan)
    ),
    "Benefit a decision, over even odds": lambda plan: (
        f"{plan['benefit_per_decision']:+.3g} (SE {plan['benefit_per_decision_se']:.2g})"
    ),
    "Treatments a day": lambda plan: f"{plan['treatments_per_day']:.3g}",
    "Simulated trials, for the power": lambda plan: f"{plan['trials_by_figure']['power']:,}",
}


def screen() -> Tag:
    return tags.section(
        tags.h2("Designs side by side"),
        tags.p("Keep a design, change it, and keep it again. Run its plan to add the simulated figures."),
        tags.div(button("Keep the present design", "keep", id="keep-present"), class_="buttons"),
        ui.output_ui("comparison"),
        class_="panel",
    )


def connect(input: Inputs, space: Workspace) -> None:
    kept = space.kept

    def keep() -> str:
        study, solved = space.study(), space.solved.current()
        free = [letter for letter in LETTERS if letter not in kept()]
        if solved is None or solved.value is None:
            return "Nothing was kept, as the design has no answer yet."
        if same := [letter for letter, each in kept().items() if each.study.same_study(study)]:
            return f"This design is already kept, as {same[0]}."
        if not free:
            return "Three designs are kept already. Remove one under Compare first."
        kept.set(dict(sorted({**kept(), free[0]: Kept(study, solved.value.design.to_dict())}.items())))
        return f"Kept as design {free[0]}. See it under Compare."

    asked = reactive.value(False)

    @reactive.effect
    @reactive.event(input.keep)
    def _ask() -> None:
        asked.set(True)

    @reactive.effect
    def _keep_once_solved() -> None:
        if asked() and (space.runnable() is None or space.solved.current()):
            with reactive.isolate():
                asked.set(False)
                ui.notification_show(keep(), id="kept", type="message")

    @reactive.effect
    @reactive.event(input.reopen)
    def _reopen() -> None:
        if each := kept().get(input.reopen()):
            space.open(each.study)
            ui.update_navset("tabs", selected="Design")

    @reactive.effect
    @reactive.event(input.discard)
    def _discard() -> None:
        kept.set({letter: each for letter, each in kept().items() if letter != input.discard()})

    @render.ui
    def comparison() -> Tag:
        if not (designs := kept()):
            return tags.p("No design is kept yet.", class_="hint")
        plans = [space.plan_for(each.study) for each in designs.values()]
        commands = (
            command_line("plan", _file(letter), flags=[("out", f"plan-{letter}"), *plan.request.options.items()])
            if plan
            else command_line("design", _file(letter))
            for letter, plan in zip(designs, plans, strict=True)
        )
        rows: list[Row] = [
            ("", *map(_actions, designs)),
            *_part("By formula", _figures(BY_FORMULA, [each.design for each in designs.values()])),
            *_part("By simulation", _figures(BY_SIMULATION, [plan.result if plan else None for plan in plans])),
            *_part("Size, and what differs", list(_differences([each.study for each in designs.values()]))),
            ("To repeat it", *map(tags.code, commands)),
        ]
        return table(("", *(f"Design {letter}" for letter in designs)), rows, "comparison")

    def offer(letter: str) -> None:
        @space.session.output(id=f"kept_{letter}")
        @render.download_button(filename=_file(letter), media_type="application/toml")
        def _download() -> Iterator[str]:
            yield kept()[letter].study.text()

    for letter in LETTERS:
        offer(letter)


def _file(letter: str) -> str:
    return f"design-{letter}.toml"


def _part(title: str, rows: list[Row]) -> list[Row]:
    return [(tags.h3(title), *[""] * (len(rows[0]) - 1)), *rows]


def _figures(measures: dict[str, Callable[[Any], str]], results: Sequence[dict[str, Any] | None]) -> list[Row]:
    return [(label, *(shown(each) if each else "–" for each in results)) for label, shown in measures.items()]


def _differences(studies: Sequence[Snapshot]) -> Iterator[Row]:
    """The trial's size, and every key on which the studies differ."""
    drafts = [study.draft() for study in studies]
    answers = [{slot.path: _answer(draft, slot) for slot in draft.slots() if draft.shows(slot)} for draft in drafts]
    for path, slot in {slot.path: slot for draft in drafts for slot in draft.slots()}.items():
        texts = [each.get(path) or "–" for each in answers]
        given = any(draft.value(slot) is not None for draft in drafts)
        if path in SIZE or (given and len(set(texts)) > 1):
            yield slot.title, *texts
    if len(set(pilots := [pilot_name(study.tables) or "–" for study in studies])) > 1:
        yield "Pilot", *pilots


def _answer(draft: Draft, slot: Slot) -> str:
    text = draft.text(slot) or slot.field.default
    return (slot.field.choices or {}).get(text, text)


def _actions(letter: str) -> TagList:
    return TagList(
        button("Open", "reopen", letter, "link", aria_label=f"Open design {letter}"),
        ui.download_link(f"kept_{letter}", "Download", class_="link", aria_label=f"Download design {letter}"),
        button("Remove", "discard", letter, "link", aria_label=f"Remove design {letter}", data_then="keep-present"),
    )
