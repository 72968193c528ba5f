"""What every HTML page shares: the template environment, and figures that travel inside the page."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import jinja2

from powerbandit.report import prose

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLORS = ("#1f5fa8", "#d1600a", "#1b8a6b", "#9a4fa0", "#8a6d1b", "#3aa0c9", "#c23b52", "#e3b505", "#667085")

_STYLE = {
    "font.size": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e8ec",
    "legend.frameon": False,
    "svg.hashsalt": "powerbandit",
    "text.parse_math": False,  # users' names stay text
}


_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("powerbandit.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)
_templates.filters.update(
    number=prose.number,
    significant=prose.significant,
    percent=prose.percent,
    stated_percent=prose.stated_percent,
    counted=prose.counted,
    chance=prose.chance,
    signed=prose.signed,
    span_of=prose.span_of,
)


def render(template: str, **values: Any) -> str:
    """Fill a template. Every value is escaped."""
    return _templates.get_template(template).render(version=version("powerbandit"), **values)


@contextmanager
def new_figure(width: float = 7.2, height: float = 3.6) -> Iterator["Figure"]:
    """A figure in the house style. Draw on it, and call `embed`, inside the block."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    style: Any = _STYLE | {"axes.prop_cycle": cycler(color=COLORS)}
    with matplotlib.rc_context(style):
        yield Figure(figsize=(width, height), layout="constrained")


def embed(figure: "Figure") -> str:
    """The figure as an address for an <img> that needs no other file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
