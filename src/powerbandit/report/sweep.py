"""The figure of a sweep."""

import io

import pandas as pd

from powerbandit.planning.sweep import Sweep
from powerbandit.report.page import new_figure

MOST_IN_LEGEND = 16


def sweep_figure(sweep: Sweep) -> bytes:
    """The rejection rate and the benefit against the first numeric key, with a line for each setting of the rest."""
    table = sweep.table
    across = next((key for key in sweep.keys if pd.api.types.is_numeric_dtype(table[key])), sweep.keys[0])
    numeric, others = pd.api.types.is_numeric_dtype(table[across]), [key for key in sweep.keys if key != across]
    groups = list(table.groupby(others, sort=False, dropna=False)) if others else [((), table)]
    with new_figure(10, 4.2) as figure:
        panels = figure.subplots(1, 2)
        for axes, measure in zip(panels, ("rejection_rate", sweep.benefit_measure), strict=True):
            for values, rows in groups:
                rows = rows.sort_values(across) if numeric else rows
                label = " " + ", ".join(f"{key} = {value}" for key, value in zip(others, values, strict=True))
                x = rows[across] if numeric else list(map(str, rows[across]))
                axes.errorbar(x, rows[measure], 1.96 * rows[f"{measure}_se"], fmt="o-" if numeric else "o", label=label)
            axes.set(xlabel=across, ylabel=f"{measure.replace('_', ' ').capitalize()}, with 95% interval")
            axes.tick_params(axis="x", labelrotation=0 if numeric else 30)
        if 1 < len(groups) <= MOST_IN_LEGEND:
            figure.legend(
                *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2 if len(others) > 1 else 3
            )
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()
