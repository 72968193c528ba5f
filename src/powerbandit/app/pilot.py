"""The Pilot screen: an earlier trial's log, its columns, and what it supplies to the study."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from htmltools import Tag, TagChild, TagList, tags
from shiny import Inputs, reactive, render, ui

from powerbandit import InputError, closed_form
from powerbandit.app.background import Latest
from powerbandit.app.columns import FORMATS, follow_columns
from powerbandit.app.fields import KeyPath, Tables, lookup
from powerbandit.app.study_fields import STUDY
from powerbandit.app.study_file import confined, pilot_name
from powerbandit.app.uploads import LIMIT
from powerbandit.app.widgets import (
    button,
    card,
    command,
    command_line,
    error_notice,
    file_button,
    notice,
    percent,
    table,
    warnings,
)
from powerbandit.app.workspace import UploadedLog, Workspace


@dataclass(frozen=True)
class Supply:
    label: str
    shown: Callable[[Any], str]
    keys: tuple[str, ...]
    """If the study gives any of these, it does not take the pilot's."""
    needs_design: bool = False
    """Whether it depends on the planned trial, and so is unknown until that is described."""
    outcome: str | None = None
    """The one type of outcome that has it."""


def _of_counts(key: str) -> Callable[[Any], str]:
    return lambda pilot: f"{pilot.shape.get(key, 0):.3g}"


SUPPLIES = {
    "availability": Supply("Availability", lambda pilot: percent(pilot.availability), ("trial.availability",)),
    "baseline": Supply(
        "Mean without treatment", lambda pilot: f"{pilot.baseline:.4g}", ("outcome.baseline",), needs_design=True
    ),
    "sd": Supply("Standard deviation", lambda pilot: f"{pilot.sd:.4g}", ("outcome.sd",), outcome="continuous"),
    "dispersion": Supply("Overdispersion", _of_counts("dispersion"), ("outcome.dispersion",), True, "count"),
    "zeros": Supply("Share of extra zeros", _of_counts("zeros"), ("outcome.zeros",), True, "count"),
    "serial": Supply("Serial correlation", lambda pilot: f"{pilot.autocorrelation:.2f}", ("outcome.autocorrelation",)),
    "missing": Supply(
        "Outcomes missing", lambda pilot: percent(pilot.missing), ("outcome.missing",), needs_design=True
    ),
    "effect": Supply("Effect", lambda pilot: "See below", ("effect.shape", "effect.coefficients")),
}


def screen() -> Tag:
    upload = tags.section(
        tags.h2("A pilot's log"),
        tags.p("An earlier trial, one row for each decision. It supplies what your design leaves blank."),
        tags.div(file_button("pilot_upload", "Upload a pilot"), ui.output_ui("pilot_held"), class_="buttons"),
        tags.p(f"{FORMATS}, up to {LIMIT}. It stays on this computer.", class_="hint"),
        ui.output_ui("pilot_problem"),
        class_="panel",
    )
    summary = tags.section(
        tags.h2("What it supplies"), ui.output_ui("pilot_arms"), ui.output_ui("pilot_summary"), class_="panel"
    )
    return tags.div(tags.div(upload, ui.output_ui("pilot_form", aria_live="off")), summary, class_="split")


def connect(input: Inputs, space: Workspace) -> None:
    problem = reactive.value[str | None](None)
    unreadable = follow_columns(space, space.form, "pilot", space.pilot, lambda: space.study().draft().sections)

    def attach(path: Path) -> None:
        draft = space.form.draft()
        held = space.pilot()
        another = held is not None and held.path.name != path.name  # whose columns are of no use for this one
        changes: dict[KeyPath, Any] = {("pilot",): {"file": path.name}} if another else {("pilot", "file"): path.name}
        if lookup(draft.tables, "effect", "mean") is None:
            changes[("effect", "shape")] = None
        space.open(replace(space.study(), tables=draft.changed(changes).tables, pilot=UploadedLog(path)))

    space.on_upload("pilot_upload", attach, problem)

    def pilot_alone() -> dict[str, Any] | None:
        """While the design is unfinished, a study that is no more than its pilot."""
        draft, log = space.form.draft(), space.pilot()
        if not (log and log.columns) or space.runnable() or any(slot.path[0] == "pilot" for slot in draft.unanswered()):
            return None
        try:
            return confined(_stand_in(draft.tables), log.path)
        except InputError:
            return None

    alone = Latest(reactive.calc(pilot_alone), closed_form)

    @reactive.effect
    def _report_faults() -> None:
        answer = alone.current()
        fault = unreadable() or (space.fault(answer.error, space.form.draft()) if answer and answer.error else None)
        space.pilot_fault.set(fault)

    @reactive.effect
    @reactive.event(input.remove_pilot)
    def _remove() -> None:
        problem.set(None)
        space.open(replace(space.study(), tables=space.form.draft().changed({("pilot",): None}).tables))

    @reactive.effect
    @reactive.event(input.use_pilot)
    def _use() -> None:
        keys = SUPPLIES[input.use_pilot()].keys
        draft = space.form.draft()
        for key in keys:  # one at a time, as the first may bring back an earlier answer to the next
            draft = draft.changed({tuple(key.split(".")): None})
        space.form.replace(draft)

    @reactive.effect
    @reactive.event(input.use_arms)
    def _use_arms() -> None:
        draft = space.form.draft()
        space.form.replace(draft.changed({("arm",): _arms(draft.tables) or None}))

    @render.ui
    def pilot_arms() -> Tag | None:
        return _offer_arms(space.study().tables)

    @render.ui
    def pilot_held() -> Tag | None:
        if (name := pilot_name(space.study().tables)) is None:
            return None
        remove = button("Remove", "remove_pilot", style="link", id="remove-pilot", data_then="pilot_upload")
        return tags.span(tags.b(name), " " if space.pilot() else " is not uploaded yet. ", remove)

    @render.ui
    def pilot_problem() -> Tag | None:
        return error_notice(problem())

    @render.ui
    def pilot_form() -> TagList:
        return space.form.draw(slice(len(STUDY), None))

    @render.ui
    def pilot_summary() -> TagChild:
        study = space.study()
        if study.pilot is None:
            return tags.p(
                "A pilot can supply availability, the outcome's level and noise, missing outcomes, contexts and the "
                "effect. Upload its log to see them.",
                class_="hint",
            )
        if not space.faults() and (solved := space.solved.current()) and solved.value:
            repeat = command(command_line("design", study.file.name), study.files())
            return TagList(
                _summary(solved.value.design, study.tables, finished=True), _onward("See the design"), repeat
            )
        if (preview := alone.current()) and preview.value:
            note = notice("The design is not finished, so this is the pilot alone, with no moderators or controls.")
            return TagList(note, _summary(preview.value, study.tables, finished=False), _onward("Finish the design"))
        return space.form.obstacle(space.faults(), "pilot") or tags.p("Reading the log…", class_="waiting")


def _stand_in(tables: Tables) -> dict[str, Any]:
    trial = {"participants": 100, "days": 30}
    trial |= {
        key: lookup(tables, "trial", key) for key in ("days", "decisions_per_day") if lookup(tables, "trial", key)
    }
    return {"trial": trial, "effect": {}, "arm": _arms(tables), "pilot": tables["pilot"]}


def _arms(tables: Tables) -> dict[str, Any]:
    """A blank table for each of the pilot's treatments, if it has several."""
    prob = lookup(tables, "pilot", "prob")
    if not isinstance(prob, dict | list) or len(prob) < 2:
        return {}
    return {name: {} for name in (prob if isinstance(prob, dict) else (f"arm_{at + 1}" for at in range(len(prob))))}


def _offer_arms(tables: Tables) -> Tag | None:
    if tables.get("arm") or not (arms := _arms(tables)):
        return None
    add = button("Give the design these arms", "use_arms", style="link", data_then="pilot-onward")
    return notice(f"The pilot has several treatments, {' and '.join(arms)}, and your design has one. ", add)


def _onward(words: str) -> Tag:
    return tags.div(button(words, "screen", "Design", "btn btn-primary", id="pilot-onward"), class_="buttons")


def _summary(design: Any, study: Tables, *, finished: bool) -> TagList:
    pilot = design.pilot
    kind = lookup(study, "outcome", "type") or "continuous"
    supplies = [
        (each.label, _value(each, pilot, study, finished), _source(name, study))
        for name, each in SUPPLIES.items()
        if each.outcome in (None, kind)
    ]
    as_ratio = finished and lookup(study, "effect", "scale") == "log_ratio"
    contexts = ("Contexts", ", ".join(pilot.contexts) or "None", "Any column that a formula names")
    effects = (
        (row.term, f"{row.estimate:.3g}", f"{row.conf_low:.3g} to {row.conf_high:.3g}")
        for row in pilot.effects.itertuples()
    )
    return TagList(
        tags.div(
            card("Participants", f"{pilot.participants:,}"),
            card("Randomized decisions used", f"{pilot.decisions:,}"),
            class_="cards",
        ),
        table(("", "In the pilot", "Your design uses"), [*supplies, contexts]),
        tags.h3("The pilot's effect, as a log ratio" if as_ratio else "The pilot's effect"),
        table(("Term", "Estimate", "95% interval"), effects, "numbers"),
        warnings(warning for warning in design.warnings if "pilot" in warning.lower()),
    )


def _left_blank(supply: Supply, study: Tables) -> bool:
    return all(lookup(study, *key.split(".")) is None for key in supply.keys)


def _value(supply: Supply, pilot: Any, study: Tables, finished: bool) -> str:
    if supply.outcome == "count" and not _left_blank(supply, study):
        return "Not estimated"  # the summary only repeats the study's own value
    return supply.shown(pilot) if finished or not supply.needs_design else "Once the design is finished"


def _source(name: str, study: Tables) -> TagChild:
    supply = SUPPLIES[name]
    if name == "effect" and isinstance(arms := study.get("arm"), dict) and arms:
        blank = [arm for arm in arms if lookup(arms, arm, "coefficients") is None]
        return f"The pilot's, for {' and '.join(blank)}" if blank else "Each arm's own"
    if _left_blank(supply, study):
        return "The pilot's"
    label = f"Use the pilot's {supply.label.lower()}"
    use = button("Use the pilot's", "use_pilot", name, "link", aria_label=label, data_then="pilot-onward")
    return TagList("Your own. ", use)
