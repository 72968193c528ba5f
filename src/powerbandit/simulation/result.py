"""The result of simulating one scenario."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.results import Result, plain
from powerbandit.simulation.job import Job, Tally
from powerbandit.simulation.returns import CLIPPED_REGRET, REGRET, RETURN


def rate_error(rate: float, trials: int) -> float:
    return float(np.sqrt(rate * (1 - rate) / trials))


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """Returns and regrets are expected outcomes, summed over a participant's decisions. `_se` is Monte Carlo error."""

    trials: int
    seed: int
    pi_min: float
    pi_max: float
    rejection_rate: float
    """Of the primary test; with several arms, of its test of all arms."""
    rejection_rate_se: float
    rejection_rates: dict[str, float]
    """Of every test, by name."""
    average_return: float
    average_return_se: float
    regret: float
    regret_se: float
    clipped_regret: float
    clipped_regret_se: float
    benefit_share: float
    benefit_share_se: float
    untestable_trials: int
    seconds: float
    collected: tuple[Any, ...]
    """What `collect` returned for each batch, in the order of the trials."""
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, job: Job, tally: Tally, seconds: float, warnings: tuple[str, ...] = ()) -> "Simulation":
        returns, trials = tally.returns, tally.returns.trials
        rates = {name: count / trials for name, count in tally.rejections.items()}
        primary = next(iter(rates.values()))
        if tally.untestable:
            warnings += (
                f"{tally.untestable:,} of {trials:,} trials could not be tested, as too few participants or randomized "
                "decisions were left. They count as not rejecting.",
            )
        return cls(
            trials, job.seed, job.bounds.pi_min, job.bounds.pi_max, primary, rate_error(primary, trials), rates,
            *returns.measure(RETURN), *returns.measure(REGRET), *returns.measure(CLIPPED_REGRET),
            *returns.benefit_share(), tally.untestable, seconds, tally.collected, warnings,
        )  # fmt: skip

    def headline(self) -> str:
        return (
            f"In {self.trials:,} simulated trials with bounds {self.pi_min:.4g} to {self.pi_max:.4g}, "
            "the test rejected "
            f"{self.rejection_rate:.1%} of the time (SE {self.rejection_rate_se:.1%})."
        )

    def tidy(self) -> pd.DataFrame:
        several = len(self.rejection_rates) > 1
        rows = [
            ("rejection_rate" + f" ({name})" * several, rate, rate_error(rate, self.trials))
            for name, rate in self.rejection_rates.items()
        ]
        for name in ("average_return", "regret", "clipped_regret", "benefit_share"):
            rows.append((name, getattr(self, name), getattr(self, f"{name}_se")))
        return pd.DataFrame(rows, columns=["measure", "value", "std_error"])

    def to_dict(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "collected"}
        values["tests"] = [
            {"test": name, "rejection_rate": rate, "rejection_rate_se": rate_error(rate, self.trials)}
            for name, rate in values.pop("rejection_rates").items()
        ]
        return dict(plain(values))
