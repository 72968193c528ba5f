"""The closed form's three figures. They have fixed margins, as working out a layout takes longer than the rest."""

import base64
import io
from functools import cache
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from htmltools import Tag, tags
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator, PercentFormatter

from powerbandit.app.fields import Tables, lookup

GUIDE, TINT = "#667085", "#dfebf9"
MOST_DEGREE, MOST_WOBBLE = 2, 0.05
_STYLE: Any = {
    "font.size": 9.5,
    "axes.prop_cycle": cycler(color=["#1f5fa8", "#d1600a", "#1b8a6b", "#9a4fa0", "#8a6d1b", "#3aa0c9", "#c23b52"]),
    "axes.edgecolor": "#aab2bf",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "grid.color": "#e9ebef",
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.linewidth": 2,
    "svg.fonttype": "none",
    "text.parse_math": False,  # users' names stay text
    "xtick.major.size": 0,
    "ytick.major.size": 0,
}


def figures(design: Any, study: Tables) -> list[Tag]:
    """Not safe in two threads at once, as Matplotlib's style is global."""
    wanted = lookup(study, "analysis", "power") or 0.8
    with matplotlib.rc_context(_STYLE):
        return [_effect(design, study), _by_size(design, wanted), _by_prob(design, wanted)]


def steadied(effect: "pd.Series[float]") -> "pd.Series[float]":
    """The effect by day, without the wobble of averaging over simulated contexts.

    It is the simplest polynomial that leaves only such a wobble: one that is slight, and has no run from day to day.
    """
    days = np.linspace(-1, 1, len(effect))
    for degree in range(min(MOST_DEGREE + 1, len(effect) - 2)):
        fitted = np.polynomial.Polynomial.fit(days, effect, degree)(days)
        rest = effect.to_numpy() - fitted
        slight = abs(rest).max() <= MOST_WOBBLE * abs(fitted).max()
        if slight and (np.diff(rest) ** 2).sum() >= (rest**2).sum() / 2:  # Durbin-Watson, which is 2 for noise
            return pd.Series(fitted, effect.index)
    return effect


def _effect(design: Any, study: Tables) -> Tag:
    curve = design.effect_curve.assign(day=design.effect_curve.day + 1)
    curve["effect"] = curve.groupby("arm").effect.transform(steadied)
    axes = _lines(curve, "arm", "day", "effect", "Day of the trial")
    axes.axhline(0, color=GUIDE, linewidth=0.8)
    low, high = f"{curve.effect.min():.3g}", f"{curve.effect.max():.3g}"
    spread = f"It is {low} on every day." if low == high else f"It runs from {low} to {high}."
    return _figure(axes, "The effect", "Treated minus untreated, in the outcome's units.", spread)


def _by_size(design: Any, wanted: float) -> Tag:
    axes = _power(design.power_by_size, "participants", "Participants", wanted)
    axes.axvline(design.participants, color=GUIDE, linewidth=1)
    marked = f"Power is {design.power:.0%} with {design.participants:,} participants."
    return _figure(
        axes, "Power by size", f"At a fixed chance of {design.prob:.3g}. The upright line is your size.", marked
    )


def _by_prob(design: Any, wanted: float) -> Tag:
    axes = _power(design.power_by_prob, "prob", "Fixed chance of treatment", wanted)
    axes.set_xlim(0, 1 / design.effect_curve.arm.nunique())
    note = "With your participants."
    if design.pi_min is not None and len(design.floors) == 2 and not design.cannot_answer:
        axes.axvspan(design.pi_min, design.pi_max, color=TINT, zorder=0)
        note += " The band shows the bounds."
    return _figure(axes, "Power by probability", note, f"Power is at most {design.power_by_prob.power.max():.0%}.")


def _power(table: pd.DataFrame, x: str, label: str, wanted: float) -> Axes:
    axes = _lines(table, "test", x, "power", label)
    axes.axhline(wanted, color=GUIDE, linewidth=1, linestyle=(0, (4, 3)))
    axes.set_ylim(0, 1.03)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return axes


@cache
def _axes(x: str, label: str) -> Axes:
    """Each figure's axes are used again, as making their ticks takes most of the time."""
    axes = Figure(figsize=(3.1, 2.4)).add_axes((0.18, 0.19, 0.78, 0.77), xlabel=label)
    axes.xaxis.set_label_coords(0.5, -0.15)
    axes.yaxis.set_label_coords(0, 0)
    axes.set_title("", y=1)  # stated positions spare Matplotlib from measuring the text
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=x != "prob", steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    return axes


def _lines(table: pd.DataFrame, series: str, x: str, y: str, label: str) -> Axes:
    axes = _axes(x, label)
    for drawn in filter(None, (*axes.lines, *axes.patches, axes.get_legend())):
        drawn.remove()
    axes.set_prop_cycle(None)
    axes.relim()
    axes.autoscale()
    for name, rows in table.groupby(series, sort=False):
        axes.plot(rows[x], rows[y], marker="o" if len(rows) == 1 else "", label=f" {name}")
    if table[series].nunique() > 1:
        place: Any = {"prob": "lower center", "day": "best"}.get(x, "lower right")
        axes.legend(
            loc=place,
            handlelength=1.2,
            handletextpad=0.2,
            labelspacing=0.2,
        )
    return axes


def _figure(axes: Axes, title: str, note: str, described: str) -> Tag:
    assert isinstance(axes.figure, Figure)
    axes.figure.savefig(svg := io.BytesIO(), format="svg")
    address = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    image = tags.img(src=address, alt=f"{title}. {described}", width=310, height=240)
    return tags.figure(tags.h3(title), image, tags.figcaption(note, class_="hint"))
