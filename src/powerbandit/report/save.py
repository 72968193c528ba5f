"""The files that each result is saved as."""

import os
import zlib
from pathlib import Path

from powerbandit.analysis.result import Analysis
from powerbandit.data.write import csv_text
from powerbandit.errors import InputError
from powerbandit.files import write_files
from powerbandit.planning.plan import Plan
from powerbandit.planning.sweep import Sweep
from powerbandit.replication.reproduce import Reproduction
from powerbandit.report.analysis import analysis_report
from powerbandit.report.plan import plan_report
from powerbandit.report.reproduction import reproduction_report
from powerbandit.report.sweep import sweep_figure


def save(result: Plan | Analysis | Sweep | Reproduction, folder: str | os.PathLike[str]) -> list[Path]:
    """Write what the command's `--out` writes, and give the paths. On any failure, earlier files stay as they were.

    If a trial's database is in the folder, its protocol is not lost to a new plan: it is kept under another name.

    Args:
        result: What `plan`, `analyze`, `sweep` or `reproduce` gave.
        folder: Where the files go. It is made if need be.

    Example:
        >>> from powerbandit import analyze
        >>> [path.name for path in save(analyze("adaptive.csv", id="id", time="day"), "results")]
        ['analysis.html', 'effects.csv']
    """
    contents: dict[str, str | bytes]
    if isinstance(result, Plan):
        contents = {"report.html": plan_report(result), "protocol.json": result.protocol.text()}
        contents |= _running_protocol(Path(folder), result.protocol.text())
    elif isinstance(result, Analysis):
        contents = {"analysis.html": analysis_report(result), "effects.csv": csv_text(result.tidy())}
    elif isinstance(result, Sweep):
        contents = {"sweep.csv": csv_text(result.tidy()), "sweep.png": sweep_figure(result)}
    elif isinstance(result, Reproduction):
        contents = {"reproduction.html": reproduction_report(result), "cells.csv": csv_text(result.tidy())}
    else:
        raise InputError(
            f"save takes the result of plan, analyze, sweep or reproduce. For a {type(result).__name__}, use tidy()."
        )
    files = {Path(folder) / name: content for name, content in contents.items()}
    write_files(files)
    return list(files)


def _running_protocol(folder: Path, new: str) -> dict[str, bytes]:
    """The protocol that a trial in this folder needs, if it is about to be replaced, by the name to keep it under."""
    path = folder / "protocol.json"
    if not ((folder / "trial.db").is_file() and path.is_file()) or (old := path.read_bytes()) == new.encode():
        return {}
    return {f"earlier-protocol-{zlib.crc32(old):08x}.json": old}
