"""Plan, simulate, run and analyse micro-randomized trials that personalize treatment and keep their power.

The names here are the public API. They are imported on first use, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from powerbandit.analysis.evaluate import evaluate as evaluate
    from powerbandit.analyze_log import analyze as analyze
    from powerbandit.data.columns import log_columns as log_columns
    from powerbandit.errors import InputError as InputError
    from powerbandit.planning.closed_form import closed_form as closed_form
    from powerbandit.planning.plan import plan as plan
    from powerbandit.planning.simulate import simulate as simulate
    from powerbandit.planning.sweep import sweep as sweep
    from powerbandit.planning.tune import tune as tune
    from powerbandit.policies.adapters import MabwiserPolicy as MabwiserPolicy
    from powerbandit.policies.adapters import VowpalWabbitPolicy as VowpalWabbitPolicy
    from powerbandit.policies.base import Decision as Decision
    from powerbandit.policies.base import Feedback as Feedback
    from powerbandit.policies.base import Policy as Policy
    from powerbandit.policies.base import Setting as Setting
    from powerbandit.policies.wrappers import Assignment as Assignment
    from powerbandit.replication.reproduce import reproduce as reproduce
    from powerbandit.report.save import save as save
    from powerbandit.service.trial import ConflictError as ConflictError
    from powerbandit.service.trial import NotFoundError as NotFoundError
    from powerbandit.service.trial import Trial as Trial
    from powerbandit.simulation.logs import Logs as Logs
    from powerbandit.study.load import load_study as load_study
    from powerbandit.world.draws import Draws as Draws
    from powerbandit.world.environment import Environment as Environment
    from powerbandit.world.environment import Situation as Situation

_HOMES = {
    "analysis.evaluate": ["evaluate"],
    "data.columns": ["log_columns"],
    "errors": ["InputError"],
    "planning.closed_form": ["closed_form"],
    "planning.plan": ["plan"],
    "planning.simulate": ["simulate"],
    "planning.sweep": ["sweep"],
    "planning.tune": ["tune"],
    "policies.adapters": ["MabwiserPolicy", "VowpalWabbitPolicy"],
    "policies.base": ["Decision", "Feedback", "Policy", "Setting"],
    "policies.wrappers": ["Assignment"],
    "analyze_log": ["analyze"],
    "replication.reproduce": ["reproduce"],
    "report.save": ["save"],
    "service.trial": ["ConflictError", "NotFoundError", "Trial"],
    "world.draws": ["Draws"],
    "world.environment": ["Environment", "Situation"],
    "simulation.logs": ["Logs"],
    "study.load": ["load_study"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("powerbandit")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"powerbandit.{home}"), name)
    raise AttributeError(f"module 'powerbandit' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
