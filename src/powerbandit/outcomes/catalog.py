"""The outcome types by name. To add one, write its module and list its class here."""

from powerbandit.outcomes.base import Outcome
from powerbandit.outcomes.binary import Binary
from powerbandit.outcomes.continuous import Continuous
from powerbandit.outcomes.count import Count

_ALL: tuple[type[Outcome], ...] = (Continuous, Binary, Count)
OUTCOMES = {outcome.name: outcome for outcome in _ALL}
