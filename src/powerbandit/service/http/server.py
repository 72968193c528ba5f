"""Running the routes on a socket."""

import asyncio
import math
import os
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import sqlalchemy as sa
import uvicorn

from powerbandit.errors import InputError
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.http.app import Served, create_app, trials_of
from powerbandit.service.storage.schema import decisions, enrolments
from powerbandit.service.trial import Trial

SYSTEMD_SOCKET = 3
ARRIVAL_SECONDS = 0.25


class Server(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """A connection that has just been accepted gets time to send its request, which is then answered."""
        for listener in self.servers:
            listener.close()
        await asyncio.sleep(ARRIVAL_SECONDS)
        await super().shutdown(sockets)


def listen(host: str, port: int) -> socket.socket:
    """Bind without listening, so that nothing connects until the server is ready.

    If systemd has passed a socket, that is used instead. It stays open through a restart, so no request is refused.
    """
    if os.environ.get("LISTEN_PID") == str(os.getpid()):
        return socket.socket(fileno=SYSTEMD_SOCKET)
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        bound = socket.socket(family, kind, protocol)
        try:
            _claim_port(bound)
            bound.bind(address)
        except OSError:
            bound.close()
            raise
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --port or --host."
        ) from None
    return bound


def _claim_port(unbound: socket.socket) -> None:
    """A server must be able to take the port of one that has just died, and never that of one that lives."""
    if sys.platform == "win32":  # there SO_REUSEADDR would let two servers share it
        unbound.setsockopt(socket.SOL_SOCKET, socket.SO_EXCLUSIVEADDRUSE, 1)
    else:
        unbound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)


def start_listening(bound: socket.socket) -> None:
    """From here on a client's connection waits for the server, and is not refused."""
    try:
        bound.listen(socket.SOMAXCONN)
    except OSError as error:  # two servers may bind one port, until either listens
        raise InputError(f"Cannot listen on that port: {error.strerror}. Choose another --port.") from None


def build_server(
    served: Served, token: str, monitor_token: str | None = None, previous: str | None = None
) -> uvicorn.Server:
    app = create_app(served, token, monitor_token, previous)
    patience = sum(trial._store.patience for trial in trials_of(served).values())
    finishing = math.ceil(patience) + 2  # long enough for every request in hand to be answered
    return Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=finishing))


@contextmanager
def stopping_in_order(server: uvicorn.Server) -> Iterator[None]:
    """Within this, SIGTERM, SIGHUP or Ctrl-C ends the server's run, and leaves the process alive to close the trial."""

    def stop(number: int, frame: FrameType | None) -> None:
        server.should_exit = True

    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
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
        return f"{words} It is paused." if state.paused else words

    return trial._read(count)
