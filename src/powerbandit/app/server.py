"""Running the app on this machine's loopback address."""

import mimetypes
import signal
import socket
import threading
import webbrowser
from pathlib import Path

import uvicorn
from shiny import App

from powerbandit import InputError
from powerbandit.app.guard import LocalGuard
from powerbandit.app.page import connect, page
from powerbandit.app.uploads import private_folder

HOST = "127.0.0.1"


def serve(port: int, *, browser: bool) -> None:
    """Serve until Ctrl-C. With port 0, the system chooses a free one."""
    for ending, kind in ((".js", "text/javascript"), (".css", "text/css")):
        mimetypes.add_type(kind, ending)  # Windows' registry may call them plain text, which a browser will not run
    with _listen(port) as listener, private_folder():
        app = App(page(), connect, static_assets={"/static": Path(__file__).parent / "static"})
        # No pings: a laptop that sleeps would miss them, and lose its form.
        config = uvicorn.Config(
            LocalGuard(app), log_level="warning", timeout_graceful_shutdown=2, ws_ping_interval=None
        )
        server = uvicorn.Server(config)
        for name in {"SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"} & signal.Signals.__members__.keys():
            signal.signal(signal.Signals[name], lambda *_: setattr(server, "should_exit", True))
        address = f"http://{HOST}:{listener.getsockname()[1]}/"
        print(f"powerbandit is open at {address}\nPress Ctrl-C to stop it and delete the uploads.", flush=True)
        if browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        server.run([listener])
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a long closed form may still be running, and need not be waited for


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        reason = str(error.strerror or error).partition(" (while")[0].rstrip(".")
        raise InputError(f"Cannot listen on port {port}: {reason}. Choose another --port, or leave it out.") from None
