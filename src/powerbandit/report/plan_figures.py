"""The figures of a plan's report."""

from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.design.solvers import LOWER, UPPER
from powerbandit.planning.plan import Plan
from powerbandit.planning.search import AT_BOUND
from powerbandit.report.page import COLORS, embed, new_figure
from powerbandit.report.prose import stated_percent

GREY = COLORS[-1]
MARKERS = "os^Dv"


def figures(plan: Plan) -> dict[str, str]:
    drawn = {
        "bounds": power_by_probability(plan) if each_bound_alone(plan) else power_by_bounds(plan),
        "participants": power_by_participants(plan),
        "probabilities": probabilities_over_time(plan),
        "benefit": benefit_by_power(plan),
    }
    return drawn | ({"noise": power_by_noise(plan)} if len(plan._workings.evidence.by_noise) else {})


def each_bound_alone(plan: Plan) -> bool:
    """Whether the bounds cannot be read off one axis of symmetric bounds: they are not so, or a limit may hold them."""
    floors, limits = plan.protocol.bounds.floors, plan.protocol.study.bounds
    return floors.shape[1] == 2 and bool(limits.lowest or limits.highest or np.ptp(floors, axis=1).max() > 1e-9)


def _in_percent(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: stated_percent(round(value, 9))))


def _power_axis(plan: Plan, axes: Any) -> None:
    asked = sorted(set(plan.tests.target_power.dropna()))
    for at, power in enumerate(asked):
        axes.axhline(power, color=GREY, linestyle=":", label=None if at else "Power asked for")
    axes.set(ylabel="Power", ylim=(None, 1.01))
    _in_percent(axes.yaxis)


def _benefit_axis(plan: Plan, axes: Any) -> str:
    """Label the vertical axis, and give the column to draw on it."""
    if plan.oracle_barely_helps:
        axes.set_ylabel("Mean outcome, against even odds")
        return "benefit_per_decision"
    axes.set_ylabel("Benefit share")
    _in_percent(axes.yaxis)
    return "benefit_share"


def _power_curve(plan: Plan, axes: Any, curve: tuple[Any, Any], table: Any, key: str, planned: float | None) -> None:
    axes.plot(*curve, color=GREY, label="Closed form, worst case")
    if len(table):
        axes.errorbar(
            table[key], table.power, 1.96 * table.power_se, fmt="o", color=COLORS[0], label="Simulated, clipped oracle"
        )
    if planned is not None:
        axes.plot(planned, plan.worst_case_power, "D", color=COLORS[1], markersize=8, label="This plan, worst case")
    _power_axis(plan, axes)
    axes.figure.legend(loc="outside upper center", ncols=2)


def power_by_bounds(plan: Plan) -> str:
    work, model, bounds = plan._workings, plan.protocol.model, plan.protocol.bounds
    grid = np.linspace(min(0.08 / model.arms, plan.pi_min), 1 / model.arms, 50)
    curve = grid, [min(work.prepared.powers(Bounds.of(at, model.arms)).values()) for at in grid]
    with new_figure(height=3.9) as figure:
        axes = figure.subplots()
        planned = plan.pi_min if model.arms == 2 and not bounds.scheduled else None
        _power_curve(plan, axes, curve, work.evidence.by_bounds, "pi_min", planned)
        axes.set_xlabel(
            "Lower bound (the upper bound is 1 minus this)" if model.arms == 2 else "The same floor for every arm"
        )
        return embed(figure)


def power_by_probability(plan: Plan) -> str:
    """For bounds that are solved one at a time. The closed form's sums are known only within the study's limits."""
    work, limits = plan._workings, plan.protocol.study.bounds
    grid = np.linspace(limits.lowest or min(0.01, plan.pi_min), limits.highest or max(0.99, plan.pi_max), 120)
    with new_figure(height=3.9) as figure:
        axes = figure.subplots()
        axes.axvspan(plan.pi_min, plan.pi_max, color=COLORS[0], alpha=0.1, label="Within this plan's bounds")
        curve = [min(work.prepared.powers(Bounds.between(at, at)).values()) for at in grid]
        axes.plot(grid, curve, color=GREY, label="Closed form")
        for at, limit in enumerate(filter(None, (limits.lowest, limits.highest))):
            axes.axvline(limit, color="black", linestyle="--", linewidth=1, label=None if at else "The study's limit")
        ends = {plan.pi_min: AT_BOUND[LOWER], plan.pi_max: AT_BOUND[UPPER]}
        runs = {at: work.confirmed.extremes[name] for at, name in ends.items() if name in work.confirmed.extremes}
        if runs and not plan.protocol.bounds.scheduled:
            powers = [min(run.rejection_rates[test] for test in work.prepared.targets) for run in runs.values()]
            errors = [1.96 * run.error_of(power) for run, power in zip(runs.values(), powers, strict=True)]
            axes.errorbar(list(runs), powers, errors, fmt="D", color=COLORS[1], label="Simulated, always at that bound")
        _power_axis(plan, axes)
        axes.set(xlabel="Probability of treatment, at every randomized decision", xlim=(0, 1))
        figure.legend(loc="outside upper center", ncols=3, fontsize=9.5)
        return embed(figure)


def power_by_participants(plan: Plan) -> str:
    work, model = plan._workings, plan.protocol.model
    least = max(max(analysis.k for analysis in model.analyses) + 1, model.participants // 2)
    grid = np.unique(np.linspace(least, max(1.6 * model.participants, least + 4), 50).astype(int))
    curve = grid, [min(work.prepared.powers(plan.protocol.bounds, count).values()) for count in grid]
    with new_figure(height=3.9) as figure:
        axes = figure.subplots()
        _power_curve(plan, axes, curve, work.evidence.by_participants, "participants", model.participants)
        axes.set_xlabel("Participants")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return embed(figure)


def power_by_noise(plan: Plan) -> str:
    """Its first column is how the truth differs: in the noise or, for an outcome without an sd, the availability."""
    table = plan._workings.evidence.by_noise
    key = table.columns[0]
    styles = {True: ("o-", COLORS[0], "Bounds solved again"), False: ("s--", COLORS[1], "Bounds held fixed")}
    with new_figure() as figure:
        left, right = figure.subplots(1, 2, sharex=True)
        benefit = _benefit_axis(plan, right)
        for replanned, (style, color, label) in styles.items():
            rows = table[table.replanned == replanned]
            left.errorbar(rows[key], rows.power, 1.96 * rows.power_se, fmt=style, color=color, label=label)
            right.errorbar(rows[key], rows[benefit], 1.96 * rows[f"{benefit}_se"], fmt=style, color=color)
        _power_axis(plan, left)
        right.set(xticks=table[key].unique())
        truth = "noise sd" if plan.protocol.model.outcome.has_sd else "availability"
        figure.supxlabel(f"The true {truth}, as a multiple of the planned one", fontsize=10.5)
        figure.legend(loc="outside upper center", ncols=3)
        return embed(figure)


def _by_day(values: Floats, days: int) -> Floats:
    """The mean of each day's decisions, along the last axis, leaving out those with no value."""
    return np.asarray(np.ma.masked_invalid(values).reshape(*values.shape[:-1], days, -1).mean(axis=-1).filled(np.nan))


def probabilities_over_time(plan: Plan) -> str:
    work, model, bounds = plan._workings, plan.protocol.model, plan.protocol.bounds
    count, several = model.study.trial.days, model.arms > 2
    days, dots = np.arange(count), "o" if count <= 14 else ""
    with new_figure(height=4.8) as figure:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.2, 1])
        for arm, effect in enumerate(work.prepared.population.mean_effects, 1):
            color = COLORS[(arm - 1) % len(COLORS)]
            line: dict[str, Any] = {"color": color, "marker": dots, "markersize": 4}
            if len(work.evidence.probabilities):
                low, mean, high = _by_day(work.evidence.probabilities[arm - 1], count)
                top.fill_between(
                    days, low, high, color=color, alpha=0.13, linewidth=0, label=None if several else "Middle 80%"
                )
                top.plot(days, mean, label=f" {model.arm_names[arm]}" if several else "Mean", **line)
            name = None if several else "Bounds at the start" if plan.protocol.replanning else "Bounds"
            for limit, label in ((bounds.floors, name), (bounds.ceilings, None)):
                steps = _by_day(np.broadcast_to(limit[:, arm], model.decisions), count)
                top.plot(days, steps, "--", color=color if several else COLORS[1], linewidth=1.2, label=label)
            bottom.plot(days, _by_day(effect, count).round(12), **line)
        top.set(ylabel="Probability of treatment", ylim=(0, 1))
        top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
        bottom.axhline(0, color=GREY, linewidth=0.8)
        bottom.set(xlabel="Days since entry", ylabel=f"Mean effect\n({model.study.outcome.better} is better)")
        bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
        return embed(figure)


def benefit_by_power(plan: Plan) -> str:
    policies = plan._workings.evidence.policies
    names, wrappers = list(dict.fromkeys(policies.policy)), list(dict.fromkeys(policies.wrapper))
    with new_figure(height=4.0) as figure:
        axes = figure.subplots()
        for at, power in enumerate(sorted(set(plan.tests.target_power.dropna()))):
            axes.axvline(power, color=GREY, linestyle=":", label=None if at else "power asked for")
        benefit = _benefit_axis(plan, axes)
        constant = plan._workings.evidence.constants.iloc[0][benefit]
        axes.axhline(constant, color=GREY, linestyle="--", linewidth=1, label="the best constant")
        for row in policies.itertuples():
            axes.plot(
                row.power,
                getattr(row, benefit),
                MARKERS[wrappers.index(row.wrapper) % len(MARKERS)],
                label=f" {row.policy}, {row.wrapper}{' (this plan)' if row.chosen else ''}",
                color=COLORS[names.index(row.policy) % len(COLORS)],
                markersize=10 if row.chosen else 7,
                markeredgecolor="black" if row.chosen else "white",
            )
        axes.set(xlabel="Power")
        _in_percent(axes.xaxis)
        figure.legend(loc="outside right center", fontsize=9)
        return embed(figure)
