"""The Type 1 error of the re-randomization test in small live trials whose phones go offline.

Treatment changes nothing. Each trial runs through `Trial`, with a learner, a cooldown, skewed outcomes, answers that
never arrive and reports that come late. It exits with 1 if an export differs from the phones' own ledger, if a test is
not exact, or if the rate of rejection is over three standard errors from 5%.
"""

import argparse
import gc
import hashlib
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from _common import ROOT

sys.path.insert(0, str(ROOT / "tests"))
from exact_test.phones import Phones, as_ledger
from exact_test.plainly import analyze, study_of
from support import protocol_for

from powerbandit import Trial

ALPHA, REPLAYS = 0.05, 39
STUDY = study_of(
    {
        "trial": {"participants": 5, "days": 2, "decisions_per_day": 3, "cooldown": 1, "availability": 0.9},
        "effect": {"moderators": "1", "coefficients": [1.0]},
        "analysis": {"controls": "1 + x"},
        "policy": {"name": "pooled_thompson"},
    }
)


def one_trial(protocol, empty, seed):
    """Its secret follows from the seed, so that a run can be repeated."""
    with Trial(protocol, shutil.copy(empty, empty.with_name("trial.db"))) as trial:
        trial._store._secret = hashlib.sha256(repr(seed).encode()).digest()
        ledger, export = Phones(trial, STUDY, seed).run(), trial.export()
    untestable = export.action[export.available == 1].nunique() < 2
    result = None if untestable else analyze(export, study=protocol, replays=REPLAYS, seed=seed[1], jobs=1)
    return {
        "rejected": result is not None and result.joint["p_value"] <= ALPHA,
        "with one action throughout, and so no test": untestable,
        "exact": result is None or result.rerandomization.exact,
        "equal to the ledger": as_ledger(export) == ledger,
        "decisions offline": export.offline.mean(),
        "answers unused": export.unused_answer.notna().mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1_000)
    parser.add_argument("--seed", type=int, default=0)
    options, protocol = parser.parse_args(), protocol_for(STUDY, 0.1)
    with tempfile.TemporaryDirectory() as folder:
        Trial(protocol, empty := Path(folder) / "empty.db").close()
        trials = []
        for number in range(options.trials):
            trials.append(one_trial(protocol, empty, (options.seed, number)))
            if number == 0:
                gc.freeze()  # the libraries are loaded, and need not be searched for garbage again
            if len(trials) % 100 == 0:
                print(f"{sum(trial['rejected'] for trial in trials)} of {len(trials)} rejected", file=sys.stderr)
    shares = {name: np.mean([trial[name] for trial in trials]) for name in trials[0]}
    error = np.sqrt(ALPHA * (1 - ALPHA) / options.trials)
    print(f"{options.trials:,} trials:", ", ".join(f"{share:.1%} {name}" for name, share in shares.items()))
    print(f"The Monte Carlo error of a rate of {ALPHA:.0%} is {100 * error:.1f} points.")
    sys.exit(
        int(min(shares["exact"], shares["equal to the ledger"]) < 1 or abs(shares["rejected"] - ALPHA) > 3 * error)
    )
