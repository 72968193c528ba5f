"""The commands as on Windows, where a redirected console has a code page, and files are not UTF-8 by default."""

import json
import os
import subprocess
import sys

import pytest
import typer.main

from powerbandit.cli import app

STUDY = """format = 3
[trial]
participants = 12
days = 3
decisions_per_day = 2
[context."τόπος"]
distribution = "categorical"
levels = ["家", "työ"]
[effect]
moderators = "1 + `τόπος`"
coefficients = [2, -1]
[outcome]
sd = 1
[analysis]
replays = 39
"""
FEW = "--trials 20 --jobs 1"
COMMANDS = [
    "init 新.toml",
    "design 研究.toml",
    f"plan 研究.toml --out 案 {FEW}",
    f"simulate 案/protocol.json --save-trial 記録.csv {FEW}",
    *[f"sweep 研究.toml --vary effect_scale=0,1 --out 表 {FEW}"] * 2,  # the second reads the first's cells
    f"tune 研究.toml --set policy.name=thompson --values 0.2,1 {FEW}",
    "analyze 記録.csv --study 案/protocol.json --out 結果 --jobs 1",
    "evaluate 記録.csv --rule 0.5 --controls τόπος",
    "rehearse 案/protocol.json --out 練習.csv",
    "manage pause 案/protocol.json --reason 休み",
    "audit 案/protocol.json",
    "export 案/protocol.json --out 出力.csv --events 出来事.csv",
    "backup 案/protocol.json --out 控え.db",
]
HELP_ONLY = {"serve", "app", "reproduce"}
"""The first two print one plain line and then wait. The last reads no user's text."""
SCRIPT = """
import json, sys, warnings

warnings.filterwarnings("error", category=EncodingWarning, module="powerbandit")  # some libraries have their own
import powerbandit
from powerbandit.cli import main

for line in json.loads(sys.argv[1]):
    if line.startswith("manage"):
        with powerbandit.Trial("案/protocol.json") as trial:
            trial.enroll("李")
            trial.decide("李", 0, context={"τόπος": "家"})
    sys.argv[1:] = line.split()
    try:
        main()
    except SystemExit as stop:
        assert not stop.code, line
"""


@pytest.mark.slow
def test_every_command_runs_on_a_console_with_a_code_page(tmp_path):
    names = set(typer.main.get_command(app).commands)
    assert names == HELP_ONLY | {line.split()[0] for line in COMMANDS}
    (tmp_path / "研究.toml").write_text(STUDY, encoding="utf-8", newline="\r\n")
    lines = [*COMMANDS, *(f"{name} --help" for name in names)]
    done = subprocess.run(
        [sys.executable, "-X", "warn_default_encoding", "-c", SCRIPT, json.dumps(lines)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        encoding="cp1252",
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert "työ" in done.stdout and "\\u03c4" in done.stdout
    assert "τόπος" in (tmp_path / "案" / "report.html").read_text(encoding="utf-8")
    assert "李" in (tmp_path / "出力.csv").read_text(encoding="utf-8")
