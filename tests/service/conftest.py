import contextlib
import itertools
import tempfile

import pytest
from service.harness import POOLED, Commands, Postgres, fill
from support import protocol_for

from powerbandit import Trial
from powerbandit.service.storage import store


@pytest.fixture(autouse=True)
def _fixed_secrets(monkeypatch):
    """Each new trial of a test has its own secret, and the same one on every run."""
    numbers = itertools.count()
    monkeypatch.setattr(store, "new_secret", lambda: f"{next(numbers):064x}")


@pytest.fixture(scope="session")
def postgres():
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(folder)
        yield server
        server.stop()


@pytest.fixture(params=["sqlite", "postgres"])
def db(request, tmp_path):
    """An empty database of each kind."""
    return (
        str(tmp_path / "trial.db") if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
    )


@pytest.fixture(scope="session")
def protocol(tmp_path_factory):
    (path := tmp_path_factory.mktemp("plan") / "protocol.json").write_text(protocol_for(POOLED).text())
    return path


@pytest.fixture
def trial(protocol, tmp_path):
    """Three participants with six decisions each, on SQLite."""
    with Trial(protocol, tmp_path / "trial.db") as opened:
        fill(opened)
        yield opened


@pytest.fixture(scope="session")
def _forkers(protocol):
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(contextlib.closing(Commands(protocol, protocol.parent))) for _ in range(2)]


@pytest.fixture
def commands(_forkers):
    yield _forkers[0]
    _forkers[0].kill()


@pytest.fixture
def other_commands(_forkers):
    yield _forkers[1]
    _forkers[1].kill()
