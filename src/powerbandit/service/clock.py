"""The one clock of a running trial. A test or a demonstration replaces `source`, to run weeks in a minute."""

from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

source: Callable[[], datetime] = partial(datetime.now, UTC)


def now() -> datetime:
    return source().astimezone(UTC)
