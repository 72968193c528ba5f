"""A study as the world really is: other values for its guesses, under the design that was planned."""

from collections.abc import Mapping
from typing import Any

from powerbandit.errors import InputError
from powerbandit.outcomes.catalog import OUTCOMES
from powerbandit.study.load import load_study
from powerbandit.study.model import analysis_tables, learner_formulas, moderator_formula
from powerbandit.study.spec import Study

_GUESSED = ("trial", "effect", "arm", "outcome", "context", "habituation")
_CHOSEN = (
    "trial.days",
    "trial.decisions_per_day",
    "trial.cooldown",
    "trial.max_per_day",
    "effect.cost",
    "outcome.better",
)
_SHAPE = ("effect.shape", "effect.mean", "effect.initial", "effect.peak_day")


def true_study(study: Study, changes: Mapping[str, Any]) -> Study:
    """The study with these keys changed. The test and the learner keep their formulas, even if the effect's changes."""
    for key in changes:
        if key.split(".")[0] not in _GUESSED or key in _CHOSEN or key.endswith((".min", ".max")) or "." not in key:
            raise InputError(
                f"'{key}' is not a guess about the world, so the truth cannot differ from it. Name a key such as "
                "trial.dropout or outcome.sd. To change the design, change the study."
            )
    kept: dict[str, Any] = {"analysis.moderators": analysis_tables(study)["primary"].moderators, "scenario": None}
    kept["policy.moderators"] = learner_formulas(study)[0]
    if study.effect.shape and changes.keys() & {"effect.moderators", "effect.coefficients"}:
        kept |= dict.fromkeys(_SHAPE) | {"effect.moderators": moderator_formula(study)}
    elif "effect.shape" in changes:
        kept |= dict.fromkeys(("effect.moderators", "effect.coefficients"))
    if (kind := OUTCOMES.get(str(changes.get("outcome.type")))) is not None:
        foreign = OUTCOMES[study.outcome.type].keys.keys() - kind.keys.keys() | ({"sd"} if not kind.has_sd else set())
        kept |= {f"outcome.{key}": None for key in foreign}
    try:
        return load_study(study, kept | dict(changes))
    except InputError as error:
        raise InputError(str(error).replace("In the study", "In the truth", 1)) from None
