"""Runs a page of the manual as a reader would, from top to bottom, in the working folder.

| A block marked | Is |
|---|---|
| `sh` | Commands, one to a line |
| `console` | Commands after `$ `, each with any output that it must give. There `…` stands for what varies |
| `python` | Run, in one namespace for the page |
| `… title="name"` | Also written to that file |

After a change to the product, `python tests/docs_support.py docs/tutorial.md` puts the real output in a page. Output
that has a `…` is left alone. Then read the prose again.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

from support import DATA, EXAMPLES, ROOT, free_port, run

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)
COMMAND = r"(?:.*\\\n)*.*\n"
FIGURE = re.compile(r"(?<![\w.])(-?\d+\.\d+%?|\d+%)")
VARIES = "…"
PORT = "8000"
NOT_RUN = (
    "sudo ",
    "systemctl",
    "make ",
    "pip ",
    "python3 -m venv",
    "source ",
    "powerbandit app",
    "pg_dump",
    "pg_restore",
    "sqlite3",
)
"""Installing, deploying, the app, and the backups, which have tests of their own."""
FEW_TRIALS = ["--trials", "20"]
"""For a plan whose output is not shown."""


class Step(NamedTuple):
    command: str
    shown: str = ""


def steps(language, text):
    if language == "sh":
        return [Step(line) for line in re.findall(COMMAND, text) if line.strip() and not line.startswith("#")]
    found = re.findall(rf"^\$ ({COMMAND})((?:(?!\$ ).*\n)*)", text, re.M)
    return [Step(*pair) for pair in found] if language == "console" else []


def words(command):
    return shlex.split(command.replace("\\\n", " "), comments=True)


def close_enough(shown, real):
    """Another processor rounds differently, which can move a plan's search, and all after it, by Monte Carlo error.

    A rate may differ by two standard errors of a rate from 1,000 trials. Another figure may differ by 10%, or by 0.01
    if it is small. Both may also differ in their last digit.
    """
    first, second = float(shown.rstrip("%")), float(real.rstrip("%"))
    digit = 10.0 ** -len(shown.rstrip("%").partition(".")[2])
    room = 2 * (abs(first * (100 - first)) / 1000) ** 0.5 if shown.endswith("%") else max(0.1 * abs(first), 0.01)
    return shown.endswith("%") == real.endswith("%") and abs(first - second) <= room + digit


def agrees(shown, real):
    """Words and whole numbers must be the same. A table's spacing and rules may differ."""
    shown, real = (" ".join(re.sub(r"-{2,}(?=\s)", "", f"{text}\n").split()) for text in (shown, real))
    parts = FIGURE.split(shown)
    texts = (re.escape(text).replace(VARIES, ".*?") for text in parts[::2])
    match = re.fullmatch(r"(-?\d+(?:\.\d+)?%?)".join(texts), real)
    return match is not None and all(map(close_enough, parts[1::2], match.groups()))


class Reader(contextlib.ExitStack):
    """`powerbandit` runs in this process, as starting Python takes longer than most of the commands."""

    def __init__(self):
        super().__init__()
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.environment = os.environ | {"PATH": path, "no_proxy": "*"}
        self.port, self.names = str(free_port()), {"__name__": "manual"}
        shutil.copytree(EXAMPLES, "examples")
        for path in (DATA / "adaptive.csv", DATA / "distal.csv", *(DATA / "exports").glob("*.csv")):
            shutil.copy(path, path.name)

    def read(self, page, only=None):
        """Each step whose output is shown, with its real output. `only` is one language, to skip the others."""
        blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
        for language, title, text in (block for block in blocks if only in (None, block[0])):
            if title:
                Path(title).write_text(text, encoding="utf-8")
            if language == "python":
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    exec(compile(text, f"<{page.name}>", "exec"), self.names)
            for step in steps(language, text):
                if not any(start in step.command for start in NOT_RUN):
                    output = self.run(step).replace(f":{self.port}", f":{PORT}")
                    yield from [(step, output)] * bool(step.shown)

    def run(self, step):
        command = re.sub(rf"(?<=:){PORT}\b", self.port, step.command)
        program, *arguments = words(command)
        if program != "powerbandit" or {"|", ">", "&&"} & set(arguments):
            return self._shell(command)
        if arguments[0] == "serve":
            return self._serve([word for word in arguments if word != "&"])
        if arguments[0] == "plan" and not step.shown and "--trials" not in arguments:
            arguments += FEW_TRIALS
        done = run(*arguments)
        assert done.returncode == 0, f"{command}{done.stdout}{done.stderr}"
        return re.sub(r"(?m)^Compiling.*\n", "", done.stderr) + done.stdout

    def _shell(self, command):
        """Variables and functions last from one command to the next."""
        script = f"set -ae\n{command}\nenv -0 > .environment"
        done = subprocess.run(["bash", "-c", script], env=self.environment, capture_output=True, text=True, check=False)
        assert done.returncode == 0 and '{"detail"' not in done.stdout, f"{command}{done.stdout}{done.stderr}"
        self.environment = dict(item.split("=", 1) for item in Path(".environment").read_text().split("\0") if item)
        return done.stdout

    def _serve(self, arguments):
        command = [sys.executable, "-m", "powerbandit", *arguments, "--port", self.port]
        server = self.enter_context(subprocess.Popen(command, env=self.environment, stderr=subprocess.PIPE, text=True))
        self.callback(server.terminate)
        first = next((line for line in server.stderr if line.startswith(("Serving", "Error", "Traceback"))), "")
        assert first.startswith("Serving"), first
        self._shell(f"curl -fsS --retry 30 --retry-connrefused --retry-delay 1 localhost:{self.port}/ready")
        return first


def refresh(page):
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), Reader() as reader:
        for step, output in reader.read(page):
            if VARIES not in step.shown:
                text = text.replace(step.command + step.shown, f"{step.command}{output.rstrip()}\n")
            elif not agrees(step.shown, output):
                print(f"Mend by hand: {step.command}{output}")
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(ROOT / name)
