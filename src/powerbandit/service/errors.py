"""Why a running trial turns a request down."""

import sqlalchemy as sa

from powerbandit.errors import InputError

MALFORMED = "the request is malformed"
BAD_ID = "the participant's id is not valid"
TOO_LARGE = "the request is too large"


class RefusedError(InputError):
    """Bad input with a `cause` to count it under. A cause holds nothing that the request sent."""

    def __init__(self, message: str, cause: str = MALFORMED) -> None:
        super().__init__(message)
        self.cause = cause


class ConflictError(RefusedError):
    """The request contradicts what is already stored."""


class NotFoundError(RefusedError):
    """The request names a participant or a decision that is not stored."""


class UnavailableError(sa.exc.SQLAlchemyError, TimeoutError):
    """The database did not answer in time. It is safe to repeat the request."""

    cause = "the database was not available"


def not_enrolled() -> NotFoundError:
    return NotFoundError("The participant is not enrolled. Enrol them first.", "the participant is not enrolled")


def not_decided(decision: int) -> NotFoundError:
    return NotFoundError(
        f"Decision {decision} has not been made for this participant. Request it first.",
        "the decision has not been made",
    )
