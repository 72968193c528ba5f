"""Reading an uploaded log's columns into a form's menus. The Pilot and Analyse screens both do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from shiny import reactive

from powerbandit import log_columns
from powerbandit.app.background import Latest
from powerbandit.app.draft import Fault
from powerbandit.app.fields import Section, Tables, lookup
from powerbandit.app.form import Form
from powerbandit.app.log_fields import ROLES, guess_columns
from powerbandit.app.workspace import UploadedLog, Workspace

FORMATS = "CSV, Excel, JSON Lines, Parquet, Stata, SPSS, SAS or R data"


@dataclass(frozen=True)
class ColumnReading:
    path: Path
    encoding: str | None
    sheet: str | None


def _read(reading: ColumnReading) -> tuple[str, ...]:
    return tuple(log_columns(reading.path, encoding=reading.encoding, sheet=reading.sheet))


def follow_columns(
    space: Workspace,
    form: Form,
    table: str,
    log: reactive.Value[UploadedLog | None],
    sections: Callable[[], tuple[Section, ...]],
    hints: Callable[[], Tables] = dict,
) -> Callable[[], Fault | None]:
    """Keep the menus of `table` filled from `log`, and give a function that says why they could not be.

    `sections` gives the form for the log as it stands, and `hints` the columns to look for. Once a column has been
    chosen, as by a study file, none is guessed.
    """

    def reading() -> ColumnReading | None:
        if (held := log()) is None:
            return None
        encoding, sheet = (lookup(form.draft().tables, table, key) for key in ("encoding", "sheet"))
        return ColumnReading(held.path, encoding and str(encoding), sheet and str(sheet))

    columns = Latest(reading, _read)

    @reactive.effect
    def _fill() -> None:
        answer, held = columns.current(), log()
        if answer is None or held is None or (names := answer.value or ()) == held.columns:
            return
        log.set(replace(held, columns=names))
        draft = form.draft()
        chosen = draft.tables.get(table, {})
        guessed = {} if chosen.keys() & ROLES.keys() else guess_columns(names, hints())
        form.replace(replace(draft, sections=sections(), tables=draft.tables | {table: chosen | guessed}))

    def fault() -> Fault | None:
        answer = columns.current()
        return space.fault(answer.error, form.draft()) if answer and answer.error else None

    return fault
