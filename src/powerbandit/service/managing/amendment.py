"""Which changes of protocol leave the log readable as one trial."""

from collections.abc import Callable, Iterator, Mapping
from operator import attrgetter
from typing import Any

from powerbandit.errors import InputError
from powerbandit.study.past import remembered
from powerbandit.trial.protocol import Protocol

FIXED: dict[str, Callable[[Protocol], Any]] = {
    "the number of decisions a day": attrgetter("study.trial.decisions_per_day"),
    "the cooldown or the daily maximum": attrgetter("study.trial.cooldown", "study.trial.max_per_day"),
    "the arms": attrgetter("model.arm_names"),
    "the contexts or their levels": attrgetter("model.supports"),
    "the outcome's values, direction or delay": attrgetter(
        "model.outcome.values_words", "study.outcome.better", "study.outcome.delay"
    ),
    "the effect's scale": attrgetter("study.effect.scale"),
    "the terms or the estimator of the primary analysis": lambda each: (
        each.model.analyses[0].moderators.names,
        each.model.analyses[0].controls.names,
        each.study.analysis.estimator,
    ),
    "the learner's features": attrgetter("model.moderators.names", "model.controls.names"),
    "the past that a treatment's cost reads": lambda each: remembered(each.model.learner_variables),
    "the policy or its wrapper": lambda each: [each.document["policy"].get(k) for k in ("name", "class", "wrapper")],
}
"""What every row of a log is read by."""


def check_amendment(old: Protocol, new: Protocol, last_decision: int) -> None:
    """`last_decision` is the highest decision number in the log."""
    if changed := [name for name, value in FIXED.items() if value(old) != value(new)]:
        raise InputError(
            f"The new protocol changes {'; and '.join(changed)}, so the log could not be read as one trial. An "
            "amendment may change the participants, the days, the bounds, the planning guesses and the policy's "
            "parameters. For more, start a new trial."
        )
    if last_decision >= new.model.decisions:
        raise InputError(
            f"The new protocol ends at decision {new.model.decisions - 1}, and the log already has decision "
            f"{last_decision}. Give it at least {last_decision // new.study.trial.decisions_per_day + 1} days."
        )


def changes(old: Protocol, new: Protocol) -> dict[str, list[Any]]:
    """Each setting that differs, by its dotted key, with its values before and after."""
    before, after = (dict(_settings(each)) for each in (old, new))
    return {key: pair for key in sorted(before | after) if (pair := [before.get(key), after.get(key)])[0] != pair[1]}


def _settings(protocol: Protocol) -> Iterator[tuple[str, Any]]:
    def flattened(prefix: str, table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
        for key, value in table.items():
            yield from flattened(f"{prefix}{key}.", value) if isinstance(value, Mapping) else [(prefix + key, value)]

    yield from flattened("", protocol.document["study"])
    yield from flattened("policy.", protocol.document["policy"].get("parameters", {}))
    yield from {"pi_min": protocol.bounds.pi_min, "pi_max": round(protocol.bounds.pi_max, 12)}.items()
