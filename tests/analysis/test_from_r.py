"""The manual's example of use from R, run in R."""

import io
import os
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from support import DATA, ROOT

from powerbandit import analyze


@pytest.mark.slow
def test_the_manual_plans_and_analyses_from_r(tmp_path):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(reticulate)"], check=False).returncode:
        pytest.skip("needs R and its reticulate package")
    (example,) = re.findall(
        r"^```r\n(library\(reticulate\).*?)^```", (ROOT / "docs/r-users.md").read_text(encoding="utf-8"), re.M | re.S
    )
    ending = 'stopifnot(is.data.frame(scenarios), nrow(scenarios) > 0)\ncat("EFFECTS\\n"); write.csv(effects)\n'
    (tmp_path / "example.R").write_text(example + ending, encoding="utf-8")
    shutil.copy(DATA / "adaptive.csv", tmp_path)
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(
        ["Rscript", "example.R"], cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8", check=False
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "plan" / "protocol.json").exists()
    in_r = pd.read_csv(io.StringIO(done.stdout.split("EFFECTS\n")[1]))
    here = analyze(
        DATA / "adaptive.csv",
        id="id",
        time="day",
        estimator="wcls",
        moderators="relevel(place, 'work')",
        controls="ns(day, df = 3) + stress",
        contrasts=[1, 1, 0],
    ).tidy()
    assert in_r.term.tolist() == ["(Intercept)", "placehome", "placeother", "home"]
    pd.testing.assert_frame_equal(in_r[["estimate", "std_error"]], here[["estimate", "std_error"]], rtol=1e-9)
