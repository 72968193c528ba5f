"""Whether a test keeps its level and its intervals their coverage, and how far to narrow the bounds until they do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from powerbandit.design.bounds import Bounds
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.runs import clears
from powerbandit.simulation.result import Simulation, rate_error
from powerbandit.simulation.verdicts import levels

TYPE_1, COVERAGE = "Type 1 error", "coverage"
AIM = {TYPE_1: 1.1, COVERAGE: 1.3}
"""Bounds are narrowed while a rate is above this multiple of alpha: at 5%, Type 1 error 5.5% or coverage 93.5%."""
WORST = {TYPE_1: 1.2, COVERAGE: 1.4}
"""A plan is invalid if no bounds bring it down to this multiple: 6%, and 93%."""
ERRORS = 2.25
"""Neither limit is fewer Monte Carlo standard errors above alpha than this."""
HALVINGS = 5

Simulator = Callable[[Bounds, int, str], Simulation]
"""Runs so many trials at these bounds: of the null for `TYPE_1`, and of the planned effect for `COVERAGE`."""


@dataclass(eq=False)
class Validity:
    """The rates are each test's rejections under the null, and the primary intervals that miss the planned effect."""

    prepared: Prepared
    trials: int
    binding: str | None = None
    """The fault that last moved the bounds."""
    _aims: dict[str, float] = field(default_factory=dict)
    """`AIM`, for each fault that has been measured at the narrowest bounds; or more, if they do not reach it."""

    def _error(self, rate: float, trials: int) -> float:
        return rate_error(rate, trials) * (np.sqrt(2) if self.prepared.study.analysis.exact else 1.0)

    def _rates(self, fault: str, run: Simulation) -> list[tuple[float, float]]:
        """Each rate with its alpha."""
        alphas = levels(self.prepared.model)
        rates = run.rejection_rates if fault == TYPE_1 else {next(iter(alphas)): 1 - run.coverage}
        return [(rate, alphas[name]) for name, rate in rates.items()]

    def limit(self, fault: str, alpha: float, multiple: float | None = None) -> float:
        """The greatest rate that passes: by default, that a valid plan may have."""
        return max((multiple or WORST[fault]) * alpha, alpha + ERRORS * self._error(alpha, self.trials))

    def excess(self, fault: str, run: Simulation, multiple: float | None = None) -> float:
        """How far the worst rate is above what the search aims for, in the standard errors of this run."""
        multiple = multiple or self._aims.get(fault, AIM[fault])
        rates = self._rates(fault, run)
        return max(
            (rate - self.limit(fault, alpha, multiple)) / self._error(alpha, run.trials) for rate, alpha in rates
        )

    def faults(self, null: Simulation, planned: Simulation) -> list[str]:
        return self._above(self._passing(), null, planned)

    def _passing(self) -> dict[str, float]:
        """Bounds that were narrowed for a fault have evidence behind them already, so a near miss then passes."""
        return {fault: max(aim, (AIM[fault] + WORST[fault]) / 2) for fault, aim in self._aims.items()}

    def will_pass(self, fault: str, run: Simulation) -> bool:
        """Whether the rest of the trials could hardly make this a fault, or a failure."""
        multiple = min(self._passing().get(fault, AIM[fault]), WORST[fault])
        limits = [(rate, self.limit(fault, alpha, multiple)) for rate, alpha in self._rates(fault, run)]
        return all(
            clears(limit - rate, self._error(limit, run.trials), run.trials, self.trials) for rate, limit in limits
        )

    def failures(self, null: Simulation, planned: Simulation) -> tuple[str, ...]:
        return tuple(self._above(WORST, null, planned))

    def _above(self, multiples: dict[str, float], null: Simulation, planned: Simulation) -> list[str]:
        runs = {TYPE_1: null, COVERAGE: planned}
        return [fault for fault, run in runs.items() if self.excess(fault, run, multiples.get(fault)) > 0]

    def narrowed(self, bounds: Bounds, narrowest: Bounds, faults: Sequence[str], simulate: Simulator) -> Bounds | None:
        """The widest bounds on the way to `narrowest` that mend the faults, with half a standard error to spare.

        A fault that `narrowest` has too is brought only as low as it is there. None if that needs no narrowing.
        """
        few, start = min(self.trials, max(self.trials // 4, 500)), bounds.floors.min(axis=0)
        end = narrowest.floors[0]

        def at(share: float) -> Bounds:
            return narrowest if share == 1 else Bounds((start + share**2 * (end - start))[None]).rounded()

        def holds(share: float, fault: str) -> bool:
            if abs(excess := self.excess(fault, simulate(at(share), few, fault))) > 2.5 or few == self.trials:
                return excess < -0.5
            return self.excess(fault, simulate(at(share), self.trials, fault)) < -0.5

        enough = 0.0
        for fault in faults:
            if fault not in self._aims:
                self._aims[fault] = self._reachable(fault, simulate(narrowest, self.trials, fault))
            if (enough or self._aims[fault] > AIM[fault]) and holds(enough, fault):
                continue
            low, enough, self.binding = enough, 1.0, fault
            for _ in range(HALVINGS):
                middle = (low + enough) / 2
                low, enough = (low, middle) if holds(middle, fault) else (middle, enough)
        return at(enough) if enough and (end > start + 1e-9).any() else None

    def _reachable(self, fault: str, narrowest: Simulation) -> float:
        """`AIM`, or more if the narrowest bounds come near it on these draws, as narrowing then buys little."""
        rate, alpha = max(self._rates(fault, narrowest), key=lambda pair: pair[0] / pair[1])
        error = self._error(rate, self.trials) / alpha
        if rate > WORST[fault] * alpha:
            return rate / alpha + 3 * error
        return max(
            AIM[fault], min(rate / alpha + 2 * error, (rate / alpha + WORST[fault]) / 2 + error / 2, WORST[fault])
        )


def nearest_even_odds(bounds: Bounds) -> Bounds:
    """The one allocation within the bounds that is nearest to even odds: what they are narrowed towards.

    It has the power, as they do. The allocation with the most power would not serve: under a rule it treats less often,
    and can leave participants worse off than even odds.
    """
    floors = bounds.floors.min(axis=0)
    falling = np.sort(floors)[::-1]
    level = min((1 - falling[:held].sum()) / (len(floors) - held) for held in range(len(floors)))
    return Bounds(np.maximum(floors, level)[None])
