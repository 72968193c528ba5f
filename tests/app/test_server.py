"""Who may talk to the app, what it leaves behind, and what it is built from."""

import ast
import http.client
import os
import re
import signal
import subprocess
import sys
import time
import zipfile
from urllib.parse import urlsplit

import httpx
import pytest
from app_support import field, open_example, running_app, show
from support import DATA, EXAMPLES, ROOT, refusal
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

import powerbandit
from powerbandit.app.uploads import MAX_UPLOAD_BYTES, Folder, file_name
from powerbandit.cli.app import app as app_command


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "headers", "status"),
    [
        ("GET", {}, 200),
        ("GET", {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
        ("GET", {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "iframe"}, 403),
        ("GET", {"Host": "other.example"}, 403),
        ("GET", {"Host": "localhost.other.example"}, 403),
        ("GET", {"Origin": "http://other.example"}, 403),
        ("POST", {"Origin": "null"}, 403),
        ("POST", {}, 403),
    ],
)
def test_only_the_apps_own_page_is_answered(address, method, headers, status):
    assert urlsplit(address).hostname == "127.0.0.1"
    response = httpx.request(method, address, headers=headers, trust_env=False)
    assert response.status_code == status
    assert "frame-ancestors 'none'" in response.headers["content-security-policy"]


@pytest.mark.slow
def test_only_the_apps_own_page_opens_a_session(address):
    socket = f"{address.replace('http', 'ws')}websocket/"
    with connect(socket, origin=address.rstrip("/"), proxy=None) as own:
        assert "sessionId" in own.recv()
    for origin in ("http://other.example", "http://127.0.0.1:1", None):
        with pytest.raises(InvalidStatus, match="403"):
            connect(socket, origin=origin, proxy=None)


def test_the_server_holds_uploads_to_the_limit(address):
    for header, value, status in (("Content-Length", MAX_UPLOAD_BYTES + 1, 413), ("Transfer-Encoding", "chunked", 411)):
        connection = http.client.HTTPConnection(urlsplit(address).netloc)
        connection.request("POST", "/session/1/upload/1", headers={"Origin": address.rstrip("/"), header: value})
        assert connection.getresponse().status == status
        connection.close()


def test_a_port_in_use_is_named(address):
    assert "Choose another --port" in refusal("app", "--no-browser", "--port", urlsplit(address).port)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "shiny", None)
    with pytest.raises(powerbandit.InputError, match=r"powerbandit\[app\]"):
        app_command()


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_uploads_are_deleted_however_the_app_stops(page, tmp_path, stop):
    with running_app(env=os.environ | {"TMPDIR": str(tmp_path)}) as app:
        page.goto(app.address)
        show(page, "Analyse")
        page.get_by_label("Upload the log").set_input_files(DATA / "adaptive.csv")
        field(page, "Outcome").wait_for()
        assert len(list(tmp_path.rglob("*.csv"))) == 1
        app.process.send_signal(stop)
        assert app.process.wait(30) == (0 if stop == signal.SIGINT else -stop)
    page.get_by_text("The app has stopped").wait_for()
    for _ in range(100):
        time.sleep(0.1 * any(tmp_path.iterdir()))
    assert list(tmp_path.iterdir()) == []


def test_only_a_file_that_was_uploaded_is_taken(monkeypatch, tmp_path):
    (uploads := tmp_path / "uploads").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(uploads))
    for path in (tmp_path / "private.csv", uploads / "0.csv"):
        path.touch()
    folder = Folder()
    with pytest.raises(powerbandit.InputError):
        folder.receive({"name": "log.csv", "datapath": uploads / ".." / "private.csv"})
    taken = folder.receive({"name": "../../log.csv", "datapath": uploads / "0.csv"})
    assert folder.without_paths(f"Cannot read '{taken}'.") == "Cannot read 'log.csv'."


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("C:\\data\\étude 1.sav", "étude 1.sav"),
        ("..", "file"),
        ("--out.csv", "out.csv"),
        ("Aux.csv", "_Aux.csv"),
        ("control.csv", "control.csv"),
        ('a\r\n".csv', "a___.csv"),
    ],
)
def test_file_names_are_safe_to_store_and_to_type(given, kept):
    assert file_name(given) == kept


def test_the_app_calls_only_the_public_api():
    wording = {"policy_fields.py": ("keys", "policies"), "study_file.py": ("study",)}  # words that have one home
    for path in (ROOT / "src" / "powerbandit" / "app").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import):
                names = {".".join(filter(None, (getattr(node, "module", ""), each.name))) for each in node.names}
                used = {match[1] for name in names if (match := re.match(r"powerbandit\.(\w+)", name))}
                assert used <= {"app", *wording.get(path.name, ()), *powerbandit.__all__}, path


@pytest.mark.slow
def test_the_app_runs_from_its_wheel(page, tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site := tmp_path / "site")
    (site / "powerbandit/app/studies/only_here.toml").write_text((EXAMPLES / "mobile.toml").read_text())
    with running_app(cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}) as app:
        page.goto(app.address)
        offered = page.locator(".dropdown-item b").all_text_contents()
        assert set(offered) == {"only_here", *(path.stem for path in EXAMPLES.glob("*.toml"))}
        open_example(page, "only_here")
