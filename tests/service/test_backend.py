"""The example back end, and the files that deploy a trial."""

import configparser
import os
import runpy
import shutil
import signal
import socket
import sqlite3
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, date, datetime, time, timedelta
from functools import partial
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import httpx
import numpy as np
import pandas as pd
import pytest
from fastapi.testclient import TestClient
from service.harness import TOKEN, pooled
from support import EXAMPLES, ROOT, free_port, run, run_json

from powerbandit import Trial
from powerbandit.service import clock
from powerbandit.service.http.app import create_app

backend = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "backend.py")))
DEPLOY = ROOT / "deploy"
ZONES = ["America/Los_Angeles", "Europe/London", "Asia/Kathmandu", "Australia/Lord_Howe", "Pacific/Kiritimati"]
"""Between March and May, the clocks of the first two go forward, and those of the fourth go back."""
TIMES = [time(1, 45), time(9), time(20)]
RULES = {"cooldown": 1, "max_per_day": 1}


@pytest.mark.parametrize(
    ("zone", "start", "moments"),
    [
        ("Europe/London", date(2027, 3, 27), ["27 01:45", "27 09:00", "27 20:00", "28 01:45", "28 08:00", "28 19:00"]),
        ("Europe/London", date(2027, 10, 30), ["30 00:45", "30 08:00", "30 19:00", "31 00:45", "31 09:00", "31 20:00"]),
        ("Pacific/Kiritimati", date(2027, 3, 10), ["09 11:45", "09 19:00", "10 06:00", "10 11:45", "10 19:00"]),
    ],
)
def test_local_times_give_each_number_once_across_daylight_saving(zone, start, moments):
    """`moments` are in UTC, worked out by hand."""
    timetable = backend.Timetable(start, ZoneInfo(zone), TIMES)
    expected = [datetime.fromisoformat(f"{start:%Y-%m}-{each}Z") for each in moments]
    now = expected[0] - timedelta(hours=1)
    while now <= expected[-1]:
        assert timetable.number(now) == sum(each <= now for each in expected) - 1
        now += timedelta(minutes=15)


class Field:
    """Phones that are offline a fifth of the time, in spells, and lose one answer in twenty. Treatment does nothing."""

    def __init__(self, client, participants, days, set_clock):
        self.client, self.set_clock, self.random = client, set_clock, np.random.default_rng(24)
        self.phones, self.offline, self.outcomes, self.lost = [], {}, {}, 0
        for at in range(participants):
            timetable = backend.Timetable(date(2027, 3, 1 + at % 3), ZoneInfo(ZONES[at % len(ZONES)]), TIMES)
            self.phones.append(backend.Phone(f"{at:04d}", timetable, self.send, sqlite3.connect(":memory:"), **RULES))
        self.due = sorted(
            (phone.timetable.moment(number), at) for at, phone in enumerate(self.phones) for number in range(days * 3)
        )
        self.period = min(days, 20) * len(TIMES)
        """Each phone has one spell offline, for a fifth of it, in each period of this many decisions."""
        self.was_offline, self.spells, self.flaky = [], {}, True

    def send(self, participant, path, body):
        if self.flaky and self.offline.get(participant):
            raise ConnectionError
        answer = backend.relay(self.client, participant, path, body)
        if self.flaky and self.random.random() < 0.05:
            self.lost += 1
            raise ConnectionError
        return answer

    def run(self, until=datetime.max.replace(tzinfo=UTC)):  # noqa: B008
        while self.due and self.due[0][0] < until:
            now, at = self.due.pop(0)
            self.set_clock(now)
            who, number = self.phones[at].participant, self.phones[at].timetable.number(now)
            if number % self.period == 0:
                self.spells[who] = number + self.random.integers(self.period * 4 // 5 + 1)
            self.offline[who] = 0 <= number - self.spells[who] < self.period // 5
            self.was_offline.append(self.offline[who])
            x = self.random.normal()
            self.phones[at].decide(now, bool(self.random.random() < 0.8), {"x": x})
            self.outcomes[who, number] = 3 + 0.5 * x + self.random.normal()
            self.phones[at].record_outcome(number, self.outcomes[who, number])

    def record(self):
        """Each phone's own, once it has been back online."""
        self.flaky, rows = False, []
        for phone in self.phones:
            with closing(phone.db):
                phone.empty_outbox()
                assert phone.db.execute("SELECT * FROM outbox").fetchall() == []
                own = phone.db.execute("SELECT * FROM record ORDER BY decision")
                rows += [(phone.participant, *row, self.outcomes[phone.participant, row[0]]) for row in own]
        return rows


def protocol_file(folder, participants, days):
    trial = {"participants": participants, "days": days, "decisions_per_day": 3, **RULES}
    protocol = pooled(trial=trial, policy={"update_days": 1}, analysis={"test": "rerandomization", "replays": 99})
    (folder / "protocol.json").write_text(protocol.text(), "utf-8")
    return folder / "protocol.json"


def check_against_the_phones(protocol, record):
    run_json("export", protocol, "--out", path := protocol.with_name("log.csv"))
    log = pd.read_csv(path, dtype={"participant": str}, converters={"prob": float, "outcome": float})
    columns = ["participant", "decision", "action", "prob", "offline", "outcome"]
    assert list(log[columns].itertuples(index=False, name=None)) == record
    assert (log.breach.isna().all(), log.groupby(["participant", "day"]).action.sum().max()) == (True, 1)
    assert (
        min(log.unused_answer.notna().sum(), (log.offline & log.held_back).sum(), (log.offline & log.action).sum()) > 0
    )
    assert run_json("audit", protocol)["mismatches"] == 0
    assert run_json("analyze", path, "--study", protocol, "--jobs", 1)["rerandomization"]["exact"]
    return log


@pytest.mark.slow
def test_the_export_equals_the_phones_record(tmp_path, monkeypatch):
    protocol = protocol_file(tmp_path, 8, 5)
    with Trial(protocol) as trial, TestClient(create_app(trial, TOKEN)) as client:
        client.headers["Authorization"] = f"Bearer {TOKEN}"
        field = Field(client, 8, 5, lambda now: monkeypatch.setattr(clock, "source", lambda: now))
        field.run()
        check_against_the_phones(protocol, field.record())


def test_an_app_that_starts_again_does_not_undo_an_erasure(trial):
    client = TestClient(create_app(trial, TOKEN), headers={"Authorization": f"Bearer {TOKEN}"})
    timetable = backend.Timetable(date(2027, 3, 1), ZoneInfo("UTC"), TIMES[:2])
    with closing(sqlite3.connect(":memory:")) as db:
        start_app = partial(backend.Phone, "0071", timetable, partial(backend.relay, client), db)
        start_app().decide(timetable.moment(0), True, {"x": 0.5})
        trial.erase("0071", "They asked.")
        assert start_app().decide(timetable.moment(1), True, {"x": 0.5}) == 0
    assert "0071" not in trial.export_events().participant.tolist()


def test_a_phone_stops_at_a_pause_a_withdrawal_and_an_expiry(tmp_path, monkeypatch):
    def scheduled():
        return phone.db.execute("SELECT count(*) FROM schedule").fetchone()[0]

    def decide(number):
        monkeypatch.setattr(clock, "source", partial(phone.timetable.moment, number))
        phone.decide(clock.now(), True, {"x": 0})
        return phone.db.execute("SELECT prob FROM record WHERE decision = ?", [number]).fetchone()[0]

    with Trial(protocol_file(tmp_path, 8, 20)) as trial, TestClient(create_app(trial, TOKEN)) as client:
        client.headers["Authorization"] = f"Bearer {TOKEN}"
        timetable = backend.Timetable(date(2027, 3, 1), ZoneInfo("UTC"), TIMES)
        phone = backend.Phone("a b", timetable, partial(backend.relay, client), sqlite3.connect(":memory:"), **RULES)
        assert (decide(0), scheduled()) == (0.5, 21)
        client.headers["Authorization"] = "Bearer out of date"
        phone.db.execute("UPDATE schedule SET decision = 30 WHERE decision = 20")  # as a longer schedule would have
        assert (decide(18), decide(30)) == (0.5, 0)
        client.headers["Authorization"] = f"Bearer {TOKEN}"
        trial.pause("A review.")
        assert (decide(31), scheduled(), trial.participant("a b")["decisions"]) == (0, 0, 4)
        trial.resume("It is over.")
        assert (decide(33) > 0, scheduled()) == (True, 21)
        trial.withdraw("a b")
        assert (decide(36), scheduled()) == (0, 0)
        phone.db.close()


def program(name):
    return shutil.which(name) or pytest.skip(f"needs {name}")


def away_from_home(folder):
    return os.environ | dict.fromkeys(("HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"), str(folder))


@contextmanager
def caddy(folder, upstream):
    """The shipped Caddyfile, on loopback with a certificate of our own. It gives a client that trusts only that."""
    port, certificate, key = free_port(), folder / "certificate.pem", folder / "key.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [program("openssl"), *request.split(), "-out", certificate, "-keyout", key], check=True, capture_output=True
    )
    site = f"https://127.0.0.1:{port} {{\nbind 127.0.0.1\ntls {certificate} {key}"
    text = (
        (DEPLOY / "Caddyfile").read_text("utf-8").replace("trial.example.org {", site).replace(":8000", f":{upstream}")
    )
    (folder / "Caddyfile").write_text("{\nadmin off\nauto_https off\nocsp_stapling off\n}\n" + text, "utf-8")
    with ExitStack() as stack:
        log = stack.enter_context((folder / "caddy.log").open("wb"))
        options = {"cwd": folder, "env": away_from_home(folder), "stderr": log}
        process = stack.enter_context(subprocess.Popen([program("caddy"), "run"], **options))
        stack.callback(process.terminate)
        while process.poll() is None:
            with socket.socket() as probe:
                if not probe.connect_ex(("127.0.0.1", port)):
                    break
            threading.Event().wait(0.05)
        trust = ssl.create_default_context(cafile=certificate)
        yield stack.enter_context(
            httpx.Client(base_url=f"https://127.0.0.1:{port}", verify=trust, trust_env=False, timeout=60)
        )


@pytest.mark.slow
@pytest.mark.parametrize("phones", [6, pytest.param(10, marks=pytest.mark.long)])
def test_sixty_days_through_caddy(commands, tmp_path, monkeypatch, phones):
    """With five time zones, phones offline, lost answers, a change of token, a backup and a restore."""
    protocol, clock_file, new_token = protocol_file(tmp_path, 10, 60), tmp_path / "clock", "the-token-from-day-twenty"

    def set_clock(now):
        clock_file.with_suffix(".next").write_text(now.isoformat(), "utf-8")
        clock_file.with_suffix(".next").replace(clock_file)
        monkeypatch.setattr(clock, "source", lambda: now)

    def serve(*options, **variables):
        prelude = (
            f"import datetime, pathlib; os.environ.update({variables!r}); powerbandit.service.clock.source = "
            f"lambda: datetime.datetime.fromisoformat(pathlib.Path({str(clock_file)!r}).read_text('utf-8'))"
        )
        commands.serve_with(protocol, *options, prelude=handover + prelude)

    def restart_while_running(until, **variables):
        def restart():
            assert commands.end(signal.SIGTERM).returncode == 0
            serve("--resume", **variables)

        with ThreadPoolExecutor(1) as pool:
            restarting = pool.submit(restart)
            field.run(day(until))
        restarting.result()

    def day(number):
        return datetime(2027, 3, 1, tzinfo=UTC) + timedelta(days=number)

    set_clock(day(-1))
    with commands.port_held() as handover, caddy(tmp_path, commands.port) as client:
        serve()
        codes, field = [], Field(client, phones, 60, set_clock)
        client.event_hooks["response"] = [lambda response: codes.append(response.status_code)]
        client.headers["Authorization"] = f"Bearer {TOKEN}"
        field.run(day(20))
        restart_while_running(21, POWERBANDIT_TOKEN=new_token, POWERBANDIT_PREVIOUS_TOKEN=TOKEN)
        client.headers["Authorization"] = f"Bearer {new_token}"
        restart_while_running(40, POWERBANDIT_TOKEN=new_token)
        run_json("backup", protocol, "--out", backup := tmp_path / "backup.db")
        field.run(day(43))
        run_json("export", protocol, "--events", events := tmp_path / "events.csv")
        commands.kill()
        for path in tmp_path.glob("trial.db*"):
            path.unlink()
        run_json("backup", protocol, "--db", backup, "--out", tmp_path / "trial.db")
        assert run("manage", "reapply", protocol, "--from", events, "--reason", "Restored.").returncode == 0
        serve("--resume", POWERBANDIT_TOKEN=new_token)
        field.run()
        record, status = field.record(), client.get("/v1/status").json()
        assert (set(codes), status["refusals"]) == ({200}, [])
        assert client.get("/v1/status", headers={"Authorization": f"Bearer {TOKEN}"}).status_code == 401
    log = check_against_the_phones(protocol, record)
    assert (len(log), np.mean(field.was_offline)) == (180 * phones, 0.2)
    assert {alert["kind"] for alert in status["alert_details"]} <= {"silent"}
    print(f"{len(codes):,} requests, {field.lost} answers lost, {np.mean(field.was_offline):.1%} of times offline,")
    print(f"{log.offline.sum()} offline decisions, {log.unused_answer.notna().sum()} unused answers")


def test_the_caddyfile_is_valid(tmp_path):
    command = [program("caddy"), "validate", "--config", DEPLOY / "Caddyfile"]
    assert subprocess.run(command, env=away_from_home(tmp_path), capture_output=True, check=False).returncode == 0


def test_the_units_are_valid_and_hardened(tmp_path):
    analyze = partial(subprocess.run, capture_output=True, encoding="utf-8", check=False)
    for unit in DEPLOY.glob("powerbandit*"):  # verify wants the program to exist
        text = unit.read_text("utf-8").replace("=/opt/powerbandit/bin/powerbandit", "=/bin/true")
        (tmp_path / unit.name).write_text(text, "utf-8")
    done = analyze([program("systemd-analyze"), "verify", *tmp_path.iterdir()])
    assert (done.returncode, [line for line in done.stderr.splitlines() if "powerbandit" in line]) == (0, [])
    for unit in tmp_path.glob("*.service"):
        assert analyze(["systemd-analyze", "security", "--offline=true", "--threshold=20", unit]).returncode == 0


@pytest.mark.parametrize(("name", "written"), [("backup", "trial-2*Z.db"), ("events", "events-2*Z.csv")])
def test_a_timers_commands_run(trial, protocol, tmp_path, name, written):
    (unit := configparser.ConfigParser(interpolation=None)).read(DEPLOY / f"powerbandit-{name}.service", "utf-8")
    shutil.copy(protocol, tmp_path)
    (folder := tmp_path / "backups").mkdir()
    start, prune = (
        unit["Service"][key].replace("/var/lib/powerbandit-backups", str(folder)).replace("$$", "$").replace("%%", "%")
        for key in ("ExecStart", "ExecStartPost")
    )
    echoed = subprocess.check_output(
        start.replace("/opt/powerbandit/bin/powerbandit", "echo"), shell=True, encoding="utf-8"
    )
    (old := folder / written.replace("*", "0")).touch()
    os.utime(old, (0, 0))
    assert run(*echoed.split(), cwd=tmp_path).returncode == 0
    subprocess.run(prune.split(), check=True)
    assert [(path.match(written), path == old) for path in folder.iterdir()] == [(True, False)]
