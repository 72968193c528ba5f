"""The page, and what happens when a tab connects to it."""

from htmltools import HTMLDependency, Tag, tags
from shiny import Inputs, Outputs, Session, ui

from powerbandit.app import analysis, compare, design, pilot, plan
from powerbandit.app.workspace import Workspace

SCREENS = {"Design": design, "Pilot": pilot, "Plan": plan, "Compare": compare, "Analyse": analysis}
UNUSED = ("bootstrap-datepicker", "ionrangeslider", "selectize", "shiny-busy-indicators", "strftime")
"""Shiny's scripts that the page does without. Some are inline, which the guard's policy forbids."""


def page() -> Tag:
    head = ui.head_content(
        tags.link(rel="icon", href="data:,"),
        tags.link(rel="stylesheet", href="static/app.css"),
        tags.script(src="static/app.js", defer=True),
    )
    stopped = tags.div(
        "The app has stopped, and its uploads are deleted. Start it again to go on.",
        id="stopped",
        class_="notice error",
        role="alert",
        hidden=True,
    )
    screens = (ui.nav_panel(title, module.screen()) for title, module in SCREENS.items())
    tabs = ui.navset_underline(*screens, id="tabs", header=stopped)
    # app.js fills these in, so that a reloaded page finds its work
    secrets = (tags.input(id=id, type="text", hidden=True, autocomplete="off") for id in ("this_page", "earlier_page"))
    left_out = (HTMLDependency(name, "9999") for name in UNUSED)  # the latest version wins, and this one is empty
    return ui.page_fluid(
        *left_out, head, *secrets, tags.main(tags.h1("powerbandit"), tabs), title="powerbandit", lang="en"
    )


def connect(input: Inputs, output: Outputs, session: Session) -> None:
    space = Workspace(session)
    for module in SCREENS.values():
        module.connect(input, space)
