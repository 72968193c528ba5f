"""The report of an analysis."""

from powerbandit.analysis.result import Analysis
from powerbandit.inference.estimators import ESTIMATORS
from powerbandit.report.page import embed, new_figure, render


def analysis_report(analysis: Analysis) -> str:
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
        return render(
            "analysis.html", analysis=analysis, estimator=ESTIMATORS[analysis.estimator], figure=embed(figure)
        )
