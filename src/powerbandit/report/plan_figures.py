"""The figures of a plan's report."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from powerbandit.design.bounds import Bounds
from powerbandit.planning.plan import Plan
from powerbandit.report.page import COLORS, embed, new_figure

GREY = COLORS[-1]


def _power_curve(plan: Plan, axes: Any, curve: tuple[Any, Any], table: Any, key: str, planned: float | None) -> None:
    axes.axhline(plan._workings.prepared.study.analysis.power, color=GREY, linestyle=":", label="Power asked for")
    axes.plot(*curve, color=GREY, label="Closed form, worst case")
    if len(table):
        axes.errorbar(
            table[key], table.power, 1.96 * table.power_se, fmt="o", color=COLORS[0], label="Simulated, clipped oracle"
        )
    if planned is not None:
        axes.plot(planned, plan.worst_case_power, "D", color=COLORS[1], markersize=8, label="This plan, worst case")
    axes.set(ylabel="Power", ylim=(None, 1.01))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.legend(loc="lower right")


def power_by_bounds(plan: Plan) -> str:
    work, model, bounds = plan._workings, plan.protocol.model, plan.protocol.bounds
    grid = np.linspace(min(0.08 / model.arms, plan.pi_min), 1 / model.arms, 50)
    curve = grid, [min(work.prepared.powers(Bounds.of(at, model.arms)).values()) for at in grid]
    with new_figure() as figure:
        axes = figure.subplots()
        planned = plan.pi_min if model.arms == 2 and not bounds.scheduled else None
        _power_curve(plan, axes, curve, work.evidence.by_bounds, "pi_min", planned)
        axes.set_xlabel(
            "Lower bound (the upper bound is 1 minus this)" if model.arms == 2 else "The same floor for every arm"
        )
        return embed(figure)


def power_by_participants(plan: Plan) -> str:
    work, model = plan._workings, plan.protocol.model
    least = max(max(analysis.k for analysis in model.analyses) + 1, model.participants // 2)
    grid = np.unique(np.linspace(least, max(1.6 * model.participants, least + 4), 50).astype(int))
    curve = grid, [min(work.prepared.powers(plan.protocol.bounds, count).values()) for count in grid]
    with new_figure() as figure:
        axes = figure.subplots()
        _power_curve(plan, axes, curve, work.evidence.by_participants, "participants", model.participants)
        axes.set_xlabel("Participants")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return embed(figure)


def probabilities_over_time(plan: Plan) -> str:
    work, model, bounds = plan._workings, plan.protocol.model, plan.protocol.bounds
    thinned = slice(None, None, max(1, model.decisions // 400))
    days = (np.arange(model.decisions) / model.study.trial.decisions_per_day)[thinned]
    with new_figure(height=4.8) as figure:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.2, 1])
        for arm, (name, effect) in enumerate(
            zip(model.arm_names[1:], work.prepared.population.mean_effects, strict=True), 1
        ):
            color, several = COLORS[(arm - 1) % len(COLORS)], model.arms > 2
            if len(work.evidence.probabilities):
                low, mean, high = work.evidence.probabilities[arm - 1][:, thinned]
                top.fill_between(
                    days, low, high, color=color, alpha=0.13, linewidth=0, label=None if several else "Middle 80%"
                )
                top.plot(days, mean, color=color, label=f" {name}" if several else "Mean")
            for limit, label in ((bounds.floors, None if several else "Bounds"), (bounds.ceilings, None)):
                steps = np.broadcast_to(limit[:, arm], model.decisions)[thinned]
                top.plot(days, steps, "--", color=color if several else COLORS[1], linewidth=1.2, label=label)
            bottom.plot(days, effect[thinned].round(12), color=color)
        top.set(ylabel="Probability of treatment", ylim=(0, 1))
        top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
        bottom.axhline(0, color=GREY, linewidth=0.8)
        bottom.set(xlabel="Day in the trial", ylabel="Mean effect")
        return embed(figure)


def return_by_power(plan: Plan) -> str:
    work = plan._workings
    frontier, markers = work.evidence.by_bounds, {"clip": "o", "drop": "s", "flip": "^"}
    frontier = (
        frontier[frontier.power >= frontier.power[frontier.power <= plan.worst_case_power].max()]
        if (frontier.power <= plan.worst_case_power).any()
        else frontier
    )
    with new_figure(height=4.0) as figure:
        axes = figure.subplots()
        axes.plot(frontier.power, frontier.average_return, color=GREY, label="oracle at other bounds")
        axes.axvline(work.prepared.study.analysis.power, color=GREY, linestyle=":", label="power asked for")
        names = list(dict.fromkeys(work.evidence.policies.policy))
        for row in work.evidence.policies.itertuples():
            style: dict[str, Any] = {
                "color": COLORS[names.index(row.policy) % len(COLORS)],
                "markersize": 10 if row.chosen else 7,
            }
            label = f" {row.policy}, {row.wrapper}{' (this plan)' * row.chosen}"
            edge = "black" if row.chosen else "white"
            axes.plot(row.power, row.average_return, markers[row.wrapper], label=label, markeredgecolor=edge, **style)
        axes.set(xlabel="Power", ylabel="Return for each participant")
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.ticklabel_format(axis="y", useOffset=False)
        figure.legend(loc="outside right center", fontsize=9)
        return embed(figure)
