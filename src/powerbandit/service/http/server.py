"""Running the routes on a socket."""

import math
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import sqlalchemy as sa
import uvicorn

from powerbandit.errors import InputError
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.http.app import create_app
from powerbandit.service.storage.schema import decisions, enrolments
from powerbandit.service.trial import Trial


def listen(host: str, port: int) -> socket.socket:
    """Bind without listening, so that nothing connects until the server is ready."""
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        bound = socket.socket(family, kind, protocol)
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(address)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --port or --host."
        ) from None
    return bound


def start_listening(bound: socket.socket) -> None:
    """From here on a client's connection waits for the server, and is not refused."""
    try:
        bound.listen(socket.SOMAXCONN)
    except OSError as error:  # two servers may bind one port, until either listens
        raise InputError(f"Cannot listen on that port: {error.strerror}. Choose another --port.") from None


def build_server(trial: Trial, token: str, monitor_token: str | None = None) -> uvicorn.Server:
    app = create_app(trial, token, monitor_token)
    finishing = math.ceil(trial._store.patience) + 2  # long enough for every request in hand to be answered
    return uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=finishing))


@contextmanager
def stopping_in_order(server: uvicorn.Server) -> Iterator[None]:
    """Within this, SIGTERM, SIGHUP or Ctrl-C ends the server's run, and leaves the process alive to close the trial."""

    def stop(number: int, frame: FrameType | None) -> None:
        server.should_exit = True

    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    before = {each: signal.signal(each, stop) for each in numbers if signal.getsignal(each) is not signal.SIG_IGN}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def opening_words(trial: Trial) -> str:
    """Whether the trial is new, so that a mistyped database shows at once."""
    store = trial._store
    if store.is_new:
        return f"This is a new trial, in {store.name}."

    def count(connection: sa.Connection, state: TrialState) -> str:
        people, made = (connection.scalar(sa.select(sa.func.count()).select_from(t)) for t in (enrolments, decisions))
        words = f"It is resuming the trial in {store.name}, with {people:,} enrolled and {made:,} decisions made."
        if (in_force := state.now.protocol.checksum) != trial._protocol.checksum:
            words += f" It has been amended, and runs protocol {in_force[:12]}."
        return words + " It is paused." * (state.paused is not None)

    return trial._read(count)
