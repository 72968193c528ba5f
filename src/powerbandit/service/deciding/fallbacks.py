"""Why a decision was randomized at even odds, without the learner. The log keeps the reason in words."""

import logging
from collections.abc import Iterable
from enum import Enum

from powerbandit.service.deciding.timeouts import OutOfTimeError

logger = logging.getLogger("powerbandit")


class Fallback(Enum):
    """Each value is how that kind's reason begins."""

    missing_context = "the context lacks "
    implausible_context = "the context is implausible in "
    undefined_term = "the term "
    timeout = "the learner timed out"
    learner_failure = "the learner failed"

    @classmethod
    def of(cls, reason: str) -> "Fallback":
        return next((kind for kind in cls if reason.startswith(kind.value)), cls.learner_failure)

    def naming(self, contexts: Iterable[str]) -> str:
        return self.value + ", ".join(sorted(contexts))

    @property
    def blames_learner(self) -> bool:
        """The others follow from the request, so the audit can find them again."""
        return self in (Fallback.timeout, Fallback.learner_failure)


def describe_failure(error: Exception) -> str:
    """Words for the log. They name the kind of failure only, as a message could reveal what was learned."""
    if isinstance(error, OutOfTimeError):
        return Fallback.timeout.value
    logger.error("The learner failed.", exc_info=error)
    return f"{Fallback.learner_failure.value} ({ascii(type(error).__name__)[1:-1]})"
