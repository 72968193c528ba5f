"""Whether the study that an analysis was given is the one that an amended trial ended under."""

from types import SimpleNamespace
from typing import Any

from powerbandit.analysis.events import TrialRecord
from powerbandit.errors import InputError
from powerbandit.study.load import load_study
from powerbandit.study.model import analysis_tables
from powerbandit.study.spec import Study


def superseded(record: TrialRecord, study: Study, checksum: str | None) -> list[str]:
    """A warning, if one is due. `checksum` is that of the protocol which the study came from, if it did."""
    amendments = [event["details"] for event in record.events if event["kind"] == "amend"]
    if not amendments or checksum == (latest := amendments[-1]["to"]):
        return []
    try:
        stored: Any = SimpleNamespace(document=record.protocols[latest])
        final, given = _plan_of_analysis(load_study(stored)), _plan_of_analysis(study)
    except (KeyError, InputError):  # the rows that held its text were removed
        final = given = {}
    differing = [key for key in final | given if final.get(key) != given.get(key)]
    if checksum is None and not differing:
        return []
    if checksum is None:
        words = "The trial was amended, and this study is not that of its latest protocol"
    elif any(checksum in (each["from"], each["to"]) for each in amendments):
        words = "The trial was amended, and this is not its latest protocol"
    else:
        words = "This protocol is none of those that the trial ran under"
    words += f". It differs from the latest in {', '.join(differing)}" * bool(differing)
    return [f"{words}. The analysis follows what you gave. The latest protocol's checksum begins {latest[:12]}."]


def _plan_of_analysis(study: Study) -> dict[str, Any]:
    primary, *_ = (tables := analysis_tables(study)).values()
    keys = study.analysis.model_dump(include={"test", "estimator"}) | primary.model_dump()
    return (
        {f"analysis.{key}": value for key, value in keys.items()}
        | {f"secondary.{name}": table for name, table in tables.items() if table is not primary}
        | {"outcome.better": study.outcome.better}
    )
