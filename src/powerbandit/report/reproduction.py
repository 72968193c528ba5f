"""The report that sets the paper's tables and figures beside ours."""

from typing import Any

import numpy as np
import pandas as pd

from powerbandit.replication.environments import ENVIRONMENTS, TITLES
from powerbandit.replication.learners import HYPERPARAMETERS
from powerbandit.replication.reproduce import Reproduction
from powerbandit.report.page import COLORS, embed, new_figure, render

POLICIES = ("fixed", "acts", "bose", "linucb")
ROBUSTNESS = {
    "A wrongly guessed effect": ["effect_under", "effect_over"],
    "Wrongly guessed noise": ["noise_over", "noise_under", "weekend_noise"],
    "A wrong baseline model": ["constant_baseline"],
    "A wrong effect model": ["dropped_feature", "nonlinear_effect"],
}


def reproduction_report(result: Reproduction) -> str:
    cells = result.cells
    power = cells[cells.metric == "power"]
    base = cells[(cells.scenario == "base") & (cells.metric != "pi_min")]
    main, wrapped = base[base.wrapper.isin(["none", "clip"])], base[base.wrapper != "none"]
    null = cells[cells.metric == "type1_error"]
    sections = [("Type 1 error", _rates(null, 0.05), null), ("Return against power", _returns(main), main)]
    for title, scenarios in ROBUSTNESS.items():
        rows = power[power.scenario.isin(scenarios)]
        sections.append((title, _rates(rows, 0.8), rows))
    sections.append(("The wrappers compared", _returns(wrapped), wrapped[wrapped.wrapper != "clip"]))
    bounded = power[(power.scenario == "base") & (power.wrapper != "none")]
    return render(
        "reproduction.html",
        result=result,
        sections=sections,
        bounds=cells[cells.metric == "pi_min"],
        hyperparameters=HYPERPARAMETERS,
        titles=TITLES,
        bounded=bounded,
        null=null[null.wrapper == "clip"],
    )


def _panels(figure: Any, rows: pd.DataFrame, **options: Any) -> Any:
    for axes, name in zip(figure.subplots(1, 3, **options), ENVIRONMENTS, strict=True):
        axes.set_title(TITLES[name])
        yield axes, rows[rows.environment == name]


def _rates(rows: pd.DataFrame, target: float) -> str:
    rows = rows.assign(label=rows.policy + ", " + (rows.wrapper if rows.scenario.nunique() == 1 else rows.scenario))
    labels = list(dict.fromkeys(rows.label))
    with new_figure(8.4, 1.5 + 0.3 * len(labels)) as figure:
        for axes, panel in _panels(figure, rows, sharey=True, sharex=True):
            y = np.array([labels.index(label) for label in panel.label])
            axes.axvline(target, color=COLORS[-1], linestyle=":")
            axes.plot(panel.published, y, "o", markerfacecolor="none", markersize=9, color="black", label="Printed")
            axes.errorbar(
                panel.measured,
                y,
                xerr=1.96 * panel.measured_se,
                fmt="o",
                markersize=5,
                color=COLORS[0],
                label="Measured",
            )
            axes.plot(panel.cluster_alone, y, "x", color=COLORS[1], label="One trial, cluster test")
            axes.set(yticks=range(len(labels)), yticklabels=labels, ylim=(len(labels) - 0.5, -0.5))
            axes.set_xlabel("Power" if target > 0.5 else "Type 1 error")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        return embed(figure)


def _returns(rows: pd.DataFrame) -> str:
    markers = {"none": "D", "clip": "o", "drop": "s", "flip": "^"}
    with new_figure(8.4, 4.1) as figure:
        for axes, panel in _panels(figure, rows):
            axes.axvline(0.8, color=COLORS[-1], linestyle=":")
            for (policy, wrapper), pair in panel.groupby(["policy", "wrapper"]):
                values = pair.set_index("metric")[["published", "measured"]]
                color, returns = COLORS[POLICIES.index(policy)], values.loc["average_return"]
                if "power" not in values.index:
                    axes.axhline(returns.measured, color=color, linestyle="--", label=f"{policy}, none (no test)")
                    continue
                power = values.loc["power"]
                axes.plot(power, returns, color=color, linewidth=0.6)
                axes.plot(power.published, returns.published, markers[wrapper], color=color, markerfacecolor="none")
                axes.plot(power.measured, returns.measured, markers[wrapper], color=color, label=f"{policy}, {wrapper}")
            axes.set_xlabel("Power")
        figure.axes[0].set_ylabel("Average return")
        title = "Filled: measured. Hollow: printed."
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, title=title, fontsize=9)
        return embed(figure)
