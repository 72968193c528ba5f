"""What the benchmarks share. Each prints ratios measured within one run."""

import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
STUDIES = ROOT / "tests" / "fixtures"
MOBILE = STUDIES / "mobile.toml"


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_megabytes(code):
    """The peak resident memory of a new process that runs `code`."""
    report = "import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    done = subprocess.run([sys.executable, "-c", f"{code}\n{report}"], capture_output=True, text=True, check=True)
    return int(done.stdout.split()[-1]) / (1e6 if sys.platform == "darwin" else 1e3)
