import ast
import os
import re
import signal
import subprocess
import sys
import zipfile

import pytest
from support import DATA, ROOT, refusal, run, run_json

import powerbandit

LAYER_ROWS = re.findall(r"^\| (`.*`) \|", (ROOT / "docs" / "api.md").read_text().split("## The source")[1], re.M)
LAYERS = [set(re.findall(r"\w+", row)) for row in LAYER_ROWS]
SOURCE = ROOT / "src" / "powerbandit"
SAYS_WHEN_SIMULATING = """
import powerbandit
from powerbandit.cli import main

plan = powerbandit.plan
powerbandit.plan = lambda *given, **named: plan(*given, **named | {"progress": lambda *now: print(now, flush=True)})
main()
"""


@pytest.mark.slow
def test_imports_point_down():
    depth = {name: at for at, names in enumerate(LAYERS) for name in names}
    assert depth.keys() == {path.parent.name for path in SOURCE.glob("*/__init__.py")}
    for path in SOURCE.glob("*/**/*.py"):
        package = path.relative_to(SOURCE).parts[0]
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        used = {module.split(".")[1] for module in modules if module.startswith("powerbandit.")} & depth.keys() - {
            package
        }
        assert all(depth[name] > depth[package] for name in used), path
        assert (
            package not in ("app", "replication") or not used or path.name in ("policy_fields.py", "study_file.py")
        ), path


def test_every_public_name_exists_and_is_documented():
    text = (ROOT / "docs" / "api.md").read_text()
    assert all(getattr(powerbandit, name) and f"`{name}" in text for name in powerbandit.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["--help"], ["design", DATA / "mobile.toml"]])
def test_design_and_help_compile_nothing(tmp_path, arguments):
    assert run(*arguments, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}).returncode == 0
    assert not list(tmp_path.rglob("*.nb?"))


@pytest.mark.parametrize("arguments", [["plan"], ["plan", DATA / "mobile.toml"]])
def test_a_missing_argument_is_named(arguments):
    """Typer before 0.18 passed it on as None under a newer Click."""
    assert "Missing" in refusal(*arguments)


def test_a_saved_trial_gives_back_its_p_value(tmp_path):
    study, log = DATA / "mobile.toml", tmp_path / "log.csv"
    simulated = run_json("simulate", study, "--trials", 50, "--effect-scale", -1, "--save-trial", log)
    assert run_json("analyze", log, "--study", study)["joint"]["p_value"] == pytest.approx(
        simulated["first_trial_p_value"], rel=1e-9
    )


@pytest.mark.slow
def test_bad_input_and_ctrl_c_leave_earlier_output(tmp_path):
    (tmp_path / "report.html").write_text("earlier")
    assert "Did you mean 'days'" in refusal("plan", DATA / "mobile.toml", "--out", tmp_path, "--set", "trial.dayz=3")
    arguments = ["plan", DATA / "mobile.toml", "--out", tmp_path, "--trials", "1000000"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SAYS_WHEN_SIMULATING, *arguments], **pipes) as process:
        assert process.stdout.readline()
        process.send_signal(signal.SIGINT)
        said = re.sub("Compiling.*\n", "", process.communicate(timeout=60)[1])
        assert (said, process.returncode) == ("Interrupted.\n", 130)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("report.html", "earlier")]


def test_a_missing_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    (path := tmp_path / "log.dta").touch()
    with pytest.raises(powerbandit.InputError, match=r'pip install "\.\[formats\]"'):
        powerbandit.analyze(path)


def test_the_wheel_holds_every_file(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    wanted = {str(path.relative_to(SOURCE.parent)) for path in SOURCE.rglob("*.*") if "__pycache__" not in path.parts}
    assert wanted <= set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
