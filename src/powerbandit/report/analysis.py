"""The report of an analysis."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from powerbandit.analysis.learned import EXTREMES, Learned
from powerbandit.analysis.result import SIDE_WORDS, Analysis
from powerbandit.inference.estimators import ESTIMATORS
from powerbandit.report.page import COLORS, embed, new_figure, render
from powerbandit.study.hypotheses import EACH, JOINT

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def analysis_report(analysis: Analysis) -> str:
    learned = analysis.learned
    return render(
        "analysis.html",
        analysis=analysis,
        estimator=ESTIMATORS[analysis.estimator],
        figure=_effect_figure(analysis),
        sides=SIDE_WORDS,
        plain_contrasts=(EACH, JOINT),
        bounds_known=learned is not None and learned.bounds != EXTREMES,
        time_figure=learned and _time_figure(learned),
        moderator_figure=_moderator_figure(learned) if learned and len(learned.by_moderator) else None,
    )


def _effect_figure(analysis: Analysis) -> str:
    with new_figure() as figure:
        axes = figure.subplots()
        for arm, curve in analysis.over_time.groupby("arm", sort=False):
            (line,) = axes.plot(curve.time, curve.estimate, marker="o" if len(curve) == 1 else "", label=f" {arm}")
            axes.fill_between(
                curve.time, curve.conf_low, curve.conf_high, color=line.get_color(), alpha=0.16, linewidth=0
            )
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(xlabel=analysis.time_name, ylabel=f"Effect ({analysis.scale} scale)")
        if analysis.over_time.arm.nunique() > 1:
            axes.legend()
        return embed(figure)


def _time_figure(learned: Learned) -> str:
    with new_figure() as figure:
        axes = figure.subplots()
        for at, (arm, rows) in enumerate(learned.over_time.groupby("arm", sort=False)):
            color = COLORS[at % len(COLORS)]
            axes.plot(rows.time, rows["mean"], color=color, marker="o" if len(rows) == 1 else "", label=f" {arm}")
            axes.fill_between(rows.time, rows.low, rows.high, color=color, alpha=0.16, linewidth=0)
            for bound in (rows.pi_min, rows.pi_max):
                axes.plot(rows.time, bound, color=color, linestyle="--", linewidth=1)
        axes.set(xlabel=learned.time_name, ylabel="Probability of treatment", ylim=(0, 1))
        if learned.over_time.arm.nunique() > 1:
            figure.legend(loc="outside upper center", ncols=4)
        return embed(figure)


def _moderator_figure(learned: Learned) -> str:
    panels = learned.by_moderator.groupby("moderator", sort=False)
    columns = min(2, panels.ngroups)
    lines = -(-panels.ngroups // columns)
    with new_figure(height=2.9 * lines) as figure:
        for at, (name, rows) in enumerate(panels):
            axes = figure.add_subplot(lines, columns, at + 1)
            _moderator_panel(axes, rows)
            axes.set(xlabel=name, ylabel="" if at % columns else "Probability of treatment", ylim=(0, 1))
        return embed(figure)


def _moderator_panel(axes: "Axes", table: pd.DataFrame) -> None:
    arms = table.groupby("arm", sort=False)
    for at, (_, rows) in enumerate(arms):
        color, places = COLORS[at % len(COLORS)], np.arange(len(rows))
        beside = places + 0.5 * ((at + 0.5) / arms.ngroups - 0.5)
        axes.vlines(beside, rows.low, rows.high, color=color, alpha=0.3, linewidth=5)
        axes.plot(beside, rows["mean"], "o", color=color)
        for bound in (rows.pi_min, rows.pi_max):
            axes.hlines(bound, places - 0.5, places + 0.5, color=color, linestyle="--", linewidth=1)
    labels = [value if len(value) <= 18 else f"{value[:17]}…" for value in rows.value]
    slanted = sum(map(len, labels)) > 30
    axes.set_xticks(places, labels, rotation=30 if slanted else 0, ha="right" if slanted else "center")
    axes.grid(axis="x", visible=False)
