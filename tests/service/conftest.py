import itertools
import tempfile
from contextlib import ExitStack, closing

import pytest
from service.harness import POOLED, Postgres, fill, wait  # noqa: F401  wait is a fixture
from service.servers import Commands, Forker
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
    (path := tmp_path_factory.mktemp("plan") / "protocol.json").write_text(protocol_for(POOLED).text(), "utf-8")
    return path


@pytest.fixture
def trial(protocol, tmp_path):
    """Three participants with six decisions each, on SQLite."""
    with Trial(protocol, tmp_path / "trial.db") as opened:
        fill(opened)
        yield opened


@pytest.fixture(scope="session")
def _runners(protocol):
    with closing(Forker(protocol)) as forker, ExitStack() as stack:
        yield [stack.enter_context(closing(Commands(forker, protocol.parent))) for _ in range(2)]


@pytest.fixture
def commands(_runners):
    yield _runners[0]
    _runners[0].kill()


@pytest.fixture
def other_commands(_runners):
    yield _runners[1]
    _runners[1].kill()
