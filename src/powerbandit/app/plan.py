"""The Plan screen: checking the bounds by simulation, and the report and protocol that come of it."""

from collections.abc import Iterator

from htmltools import Tag, TagChild, TagList, tags
from shiny import Inputs, reactive, render, req, ui

from powerbandit import load_study
from powerbandit.app.draft import Draft, Fault
from powerbandit.app.fields import Field, Section
from powerbandit.app.form import Form
from powerbandit.app.jobs import Finished, Runner, controls
from powerbandit.app.kinds import FLAG, SHARE, WHOLE
from powerbandit.app.widgets import bounds_text, button, command, command_line, downloads, notice, report
from powerbandit.app.workspace import PlanRequest, Workspace

_SCHEDULE = {"": "The same throughout", "True": "Free to change from day to day"}
OPTIONS = Section(
    "Check the bounds by simulation",
    (
        Field("trials", "Simulated trials", WHOLE, "Try 1000 for a first look.", "until settled"),
        Field("schedule", "The bounds are", FLAG, choices=_SCHEDULE, rare=True),
        Field("floor", "Least probability", SHARE, "0.05 if they change.", "0.01", rare=True),
        Field("seed", "Random seed", WHOLE, default="0", rare=True),
    ),
    more="Schedule, floor and seed",
)


def screen() -> Tag:
    side = tags.div(
        ui.output_ui("plan_form", aria_live="off"),
        tags.div(
            controls("plan", "Run the plan", button("Keep to compare", "keep")),
            ui.output_ui("plan_obstacle"),
            class_="panel",
        ),
        ui.output_ui("plan_files"),
    )
    return tags.div(
        side, tags.section(ui.output_ui("plan_report", aria_live="off"), class_="panel"), class_="split wide"
    )


def connect(input: Inputs, space: Workspace) -> None:
    form = Form("plan", Draft((OPTIONS,), {}), space.session)
    runner = Runner[PlanRequest]("plan", space.session, lambda plan: space.plans.set((*space.plans(), plan)))
    form.show_faults(lambda: form.draft().faults())

    def request() -> PlanRequest:
        return PlanRequest(space.study(), form.draft().tables)

    @reactive.calc
    def shown() -> Finished[PlanRequest] | None:
        """This study's plan, or else the last one."""
        return space.plan_for(space.study()) or next(reversed(space.plans()), None)

    def finished() -> Finished[PlanRequest]:
        plan = shown()
        req(plan)
        assert plan is not None
        return plan

    drawn = reactive.value[Finished[PlanRequest] | None](None)  # unlike `shown`, it is quiet while the plan is the same

    @reactive.effect
    def _follow() -> None:
        drawn.set(shown())

    @reactive.effect
    @reactive.event(input.plan_start)
    def _start() -> None:
        if (study := space.runnable()) and not form.draft().faults() and not runner.running():
            arguments = {"study": load_study(study).to_dict(), **form.draft().tables}
            runner.start("plan", arguments, space.folder.new(), request())

    @render.ui
    def plan_form() -> TagList:
        return form.draw()

    @render.ui
    def plan_obstacle() -> TagChild:
        failure = runner.failure()
        faults: list[Fault] = []
        if failure and failure[1] == request():
            faults = [space.fault(failure[0], space.form.draft())]
        return form.obstacle(form.draft().faults()) or space.form.obstacle(space.faults() or faults) or subject()

    def subject() -> Tag | None:
        if runner.running() or not (solved := space.solved.current()) or not solved.value:
            return None
        design = solved.value.design.to_dict()
        if design["cannot_answer"]:
            formula = "cannot find its bounds"
        elif design["feasible"]:
            formula = f"gives these bounds: {bounds_text(design)}"
        else:
            formula = "finds no bounds that keep the power"
        size = "{participants:,} participants over {days:,} days".format_map(space.study().tables["trial"])
        return tags.p(f"The design has {size}. The formula {formula}.", class_="hint")

    @render.ui
    def plan_files() -> Tag | None:
        if (plan := drawn()) is None:
            return None
        study, labels = plan.request.study, {"protocol": "Protocol", "report": "Report", "plan_study": "Study file"}
        line = command_line("plan", study.file.name, flags=[("out", "plan"), *plan.request.options.items()])
        return tags.section(
            tags.h2("Download"),
            ui.output_ui("plan_stale"),
            downloads(labels),
            tags.p("The protocol fixes the bounds, the learner and the test for the live trial.", class_="hint"),
            command(line, study.files()),
            class_="panel",
        )

    @render.ui
    def plan_stale() -> Tag | None:
        if finished().request.study.same_study(space.study()):
            return None
        return notice("The design has changed since. This plan and its files are for the earlier one.", kind="warning")

    @render.ui
    def plan_report() -> TagChild:
        if plan := drawn():
            return report(plan.read("report.html"), "The plan's report")
        return TagList(
            tags.h2("The report"),
            tags.p(
                "The plan simulates your trial thousands of times, with its learner and its test. It finds the widest "
                "bounds at which the power holds, checks the Type 1 error, and shows what happens if your guesses are "
                "wrong. It can take several minutes, and you can use the other screens while it runs."
            ),
        )

    @render.download_button(filename="protocol.json")
    def protocol() -> Iterator[str]:
        yield finished().read("protocol.json")

    @space.session.output(id="report")
    @render.download_button(filename="report.html")
    def _report() -> Iterator[str]:
        yield finished().read("report.html")

    @render.download_button(filename=lambda: finished().request.study.file.name, media_type="application/toml")
    def plan_study() -> Iterator[str]:
        yield finished().request.study.text()
