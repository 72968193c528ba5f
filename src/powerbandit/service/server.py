"""Running the routes on a socket."""

import socket

import uvicorn

from powerbandit.errors import InputError
from powerbandit.service.app import create_app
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


def build_server(trial: Trial, token: str) -> uvicorn.Server:
    trial._warm_up()
    return uvicorn.Server(uvicorn.Config(create_app(trial, token), log_level="warning", timeout_graceful_shutdown=5))
