"""Check that the dependencies resolve to wheels on Windows and macOS, so that installing needs no compiler.

uv resolves them for each system and version of Python, from the index that pip is set to use. Nothing is installed.
"""

import os
import subprocess
import sys
from itertools import product
from pathlib import Path

PROJECT = Path(__file__).parent.parent / "pyproject.toml"
SYSTEMS = {"Windows": "x86_64-pc-windows-msvc", "macOS": "aarch64-apple-darwin", "Intel macOS": "x86_64-apple-darwin"}
PYTHONS = ("3.11", "3.12", "3.13", "3.14")
EXTRAS = ("formats", "service", "postgres", "app", "dask", "mabwiser", "vowpalwabbit")
WITHOUT_WHEELS = {("Intel macOS", "3.14")}
"""As the README says. These must fail, which also shows that the check can."""


def pip_settings():
    """The variables that give uv pip's index and certificates."""
    listed = subprocess.run([sys.executable, "-m", "pip", "config", "list"], capture_output=True, check=True).stdout
    pairs = (line.partition("=") for line in listed.decode().splitlines())
    settings = {key.rpartition(".")[2]: value.strip("'") for key, _, value in reversed(list(pairs))}
    names = {"index-url": "UV_DEFAULT_INDEX", "cert": "SSL_CERT_FILE"}
    return {variable: settings[key] for key, variable in names.items() if key in settings}


def obstacle(system, python, environment):
    """Why there are no wheels, or None."""
    command = [sys.executable, "-m", "uv", "pip", "compile", PROJECT, "--quiet", "--no-python-downloads"]
    command += ["--only-binary", ":all:", "--python-platform", SYSTEMS[system], "--python-version", python]
    command += [f"--extra={extra}" for extra in EXTRAS]
    done = subprocess.run(command, env=environment, capture_output=True, encoding="utf-8", check=False)
    if done.returncode and "No solution found" not in done.stderr:
        sys.exit(f"The wheels could not be checked.\n{done.stderr}")
    return done.stderr if done.returncode else None


def main():
    environment, surprises = pip_settings() | os.environ, 0
    for system, python in product(SYSTEMS, PYTHONS):
        reason = obstacle(system, python, environment)
        expected = (reason is not None) == ((system, python) in WITHOUT_WHEELS)
        print(f"{system}, Python {python}: {'no wheels' if reason else 'wheels'}{'' if expected else ', unexpectedly'}")
        if not expected:
            surprises += 1
            print(reason or "Take it out of WITHOUT_WHEELS, and out of the README.")
    sys.exit(1 if surprises else 0)


if __name__ == "__main__":
    main()
