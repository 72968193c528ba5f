"""The command that opens the planner and the analysis in a browser."""

from typing import Annotated

import typer

from powerbandit.errors import require


def app(
    port: Annotated[int, typer.Option(min=0, max=65535, show_default=False, help="By default, a free one.")] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Plan and analyse in a browser. Nothing leaves this machine."""
    for module in ("shiny", "tomlkit"):
        require(module, "app", "The app")
    from powerbandit.app.server import serve

    serve(port, browser=not no_browser)
