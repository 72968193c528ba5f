"""Whether a test keeps its level and its intervals their coverage, and how far to narrow the bounds until they do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from powerbandit.design.bounds import Bounds
from powerbandit.planning.prepared import Prepared
from powerbandit.simulation.result import Simulation, rate_error
from powerbandit.simulation.verdicts import levels

TYPE_1, COVERAGE = "Type 1 error", "coverage"
HALVINGS = 5

Simulator = Callable[[Bounds, int, str], Simulation]
"""Runs so many trials at these bounds: of the null for `TYPE_1`, and of the planned effect for `COVERAGE`."""


@dataclass(eq=False)
class Validity:
    """A rate is acceptable up to a limit that is above alpha by 2.25 standard errors, and by no less than:

    - a tenth of alpha, for the Type 1 error: 5.5% for a test at 5%;
    - three tenths of alpha, for the intervals that miss: a 95% interval must cover 93.5%.
    """

    prepared: Prepared
    trials: int
    beyond_help: list[str] = field(default_factory=list)
    binding: str | None = None
    """The fault that last moved the bounds."""
    _allowed: dict[str, float] = field(default_factory=dict)
    """For a fault that even the narrowest bounds have, the excess that is put up with."""

    def limit(self, fault: str, alpha: float) -> float:
        pooled = np.sqrt(2) if self.prepared.study.analysis.exact else 1.0  # its critical value is simulated too
        return alpha + max(2.25 * pooled * rate_error(alpha, self.trials), alpha * (0.1 if fault == TYPE_1 else 0.3))

    def excess(self, fault: str, run: Simulation) -> float:
        """How far the worst rate is above its limit, in the standard errors of this run."""
        alphas = levels(self.prepared.model)
        rates = run.rejection_rates if fault == TYPE_1 else {next(iter(alphas)): 1 - run.coverage}
        over = [
            (rate - self.limit(fault, alphas[name]) - self._allowed.get(fault, 0.0), alphas[name])
            for name, rate in rates.items()
        ]
        return max(gap / rate_error(alpha, run.trials) for gap, alpha in over)

    def faults(self, null: Simulation, planned: Simulation) -> list[str]:
        return [fault for fault, run in ((TYPE_1, null), (COVERAGE, planned)) if self.excess(fault, run) > 0]

    def narrowed(self, bounds: Bounds, narrowest: Bounds, faults: Sequence[str], simulate: Simulator) -> Bounds | None:
        """The widest bounds on the way to `narrowest` that mend the faults, with half a standard error to spare.

        A fault that `narrowest` has too is `beyond_help`, and is brought only as low as it is there. None if that
        needs no narrowing.
        """
        few, start = min(self.trials, max(self.trials // 4, 500)), bounds.floors.min(axis=0)
        end, error = narrowest.floors[0], rate_error(self.prepared.model.analyses[0].alpha, self.trials)

        def at(share: float) -> Bounds:
            return narrowest if share == 1 else Bounds((start + share**2 * (end - start))[None]).rounded()

        def holds(share: float, fault: str) -> bool:
            if abs(excess := self.excess(fault, simulate(at(share), few, fault))) > 2.5 or few == self.trials:
                return excess < -0.5
            return self.excess(fault, simulate(at(share), self.trials, fault)) < -0.5

        enough = 0.0
        for fault in faults:
            if fault not in self._allowed:
                if (excess := self.excess(fault, simulate(narrowest, self.trials, fault))) > 0:
                    self.beyond_help.append(fault)
                self._allowed[fault] = (excess + 3) * error if excess > 0 else 0.0
            if (enough or self._allowed[fault]) and holds(enough, fault):
                continue
            low, enough, self.binding = enough, 1.0, fault
            for _ in range(HALVINGS):
                middle = (low + enough) / 2
                low, enough = (low, middle) if holds(middle, fault) else (middle, enough)
        return at(enough) if enough and (end > start + 1e-9).any() else None
