"""Every estimator, by name. To add one, write its module and list its record here."""

from powerbandit.errors import InputError, suggest
from powerbandit.inference.centered import CENTERED
from powerbandit.inference.dcee import DCEE
from powerbandit.inference.emee import EMEE
from powerbandit.inference.emee2 import EMEE2
from powerbandit.inference.estimator import Estimator
from powerbandit.inference.mcee import MCEE
from powerbandit.inference.wcls import WCLS

ESTIMATORS = {estimator.name: estimator for estimator in (CENTERED, WCLS, EMEE, EMEE2, DCEE, MCEE)}


def estimator_named(name: str) -> Estimator:
    if not isinstance(name, str) or name not in ESTIMATORS:
        raise InputError(f"There is no estimator '{name}'. {suggest(str(name), ESTIMATORS)}")
    return ESTIMATORS[name]


def estimators_with(feature: str) -> str:
    """Words for the estimators whose record has this flag, as in "wcls or emee"."""
    return " or ".join(name for name, estimator in ESTIMATORS.items() if getattr(estimator, feature))
