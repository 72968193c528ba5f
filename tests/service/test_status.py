"""The status, its alerts, and what they must not reveal."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st
from service.harness import POOLED, alerts, fill, sql
from support import protocol_for, small_study

from powerbandit import InputError, Trial
from powerbandit.service.monitoring import progress
from powerbandit.service.monitoring.metrics import metrics_text

X = {"context": {"x": 1}}


FEW = settings(phases=[Phase.explicit, Phase.generate], suppress_health_check=[HealthCheck.function_scoped_fixture])
CONTEXTS = [{"x": 1}, {"x": -0.5}, {}, {"x": 1e9}]
STUDIES = [
    {},
    {"effect": {"moderators": "1 + lag(action)"}},
    {"effect": {"moderators": "1 + lag(outcome)", "coefficients": [0.6, -0.05]}},
    {"effect": {"moderators": "1 + dose(0.8)"}},
    {"trial": {"cooldown": 1}},
    {"trial": {"max_per_day": 1}},
    {"trial": {"cooldown": 2}, "bounds": {"replan_days": 2}},
]
STEPS = st.lists(
    st.tuples(
        st.sampled_from("ab"),
        st.sampled_from(["decide"] * 6 + ["unavailable", "offline", "lost", "skip", "pause", "exclude", "wait"]),
        st.sampled_from(CONTEXTS),
        st.sampled_from([2.0, 3.5, 4.0, None, 1e9, "none is sent"]),
    ),
    min_size=15,
    max_size=30,
)


@cache
def protocol_of(at):
    return protocol_for(small_study(**STUDIES[at], policy={"name": "pooled_thompson"}))


def play(trial, wait, steps):
    """Each step's requests are the same whatever the actions. It yields after each."""
    numbers = dict.fromkeys("ab", 0)
    wait(seconds=(datetime(2027, 3, 1, tzinfo=UTC) - wait()).total_seconds())
    for who in numbers:
        trial.enroll(who)
        trial.schedule(who, 0, 20)
    for who, kind, context, value in steps:
        wait(hours=20 if kind == "wait" else 1)
        if kind == "pause":
            (trial.resume if trial._recorder.trial.paused else trial.pause)("A reason.")
        elif kind == "exclude":
            (trial.reinstate if who in trial._recorder.trial.excluded else trial.exclude)(who, "A reason.")
        number, numbers[who] = numbers[who], numbers[who] + (5 if kind == "skip" else 1)
        with suppress(InputError):  # past the last decision
            if kind != "offline":
                trial.decide(who, number, available=kind != "unavailable", context=context)
            if kind in ("offline", "lost"):
                trial.decide(who, number, context=context, offline=True)
            if value != "none is sent":
                trial.record_outcome(who, number, value)
        yield


def without_breaches(status):
    """A phone that ignores the rules, as those above do, breaks one only by treating."""
    kept = [alert for alert in status["alert_details"] if alert["kind"] != "breach"]
    return status | {"alert_details": kept, "alerts": [alert["message"] for alert in kept]}


@pytest.mark.slow
@pytest.mark.parametrize("study", range(len(STUDIES)))
@settings(FEW, max_examples=2)
@given(steps=STEPS)
@example(steps=[("a", "decide", CONTEXTS[number % 4], 3.5) for number in range(15)])
def test_other_draws_give_the_same_status_and_metrics(wait, study, steps):
    seen = []
    for draw in (lambda who, number: 0.0 if number % 6 else 0.999, lambda who, number: 0.999 if number % 6 else 0.0):
        with (
            TemporaryDirectory() as folder,
            Trial(protocol_of(study), Path(folder, "trial.db")) as trial,
        ):
            trial._store.draw = trial._store.offline_draw = draw
            statuses = [trial.status() for at, _ in enumerate(play(trial, wait, steps)) if at % 7 == 0]
            statuses = list(map(without_breaches, [*statuses, trial.status()]))
            seen.append((statuses, metrics_text({"": statuses[-1]})))
    assert seen[0] == seen[1]


@pytest.mark.parametrize("study", range(6))
def test_the_status_is_the_same_whatever_the_effect(tmp_path, wait, study):
    seen, treated = [], []
    for effect in (3, -3):
        with Trial(protocol_of(study), tmp_path / f"{effect}.db") as trial:
            seen.append([])
            for who in "ab":
                trial.enroll(who)
                for number in range(14):
                    action = trial.decide(who, number, **X)["action"]
                    trial.record_outcome(who, number, 3 + effect * action)
                    if action:
                        trial.record_delivery(who, number, True)
                seen[-1].append((now := trial.status(), metrics_text({"": now})))
            treated.append(trial.export().action.tolist())
    assert treated[0] != treated[1]
    assert seen[0] == seen[1]


def test_under_a_cooldown_a_fallback_is_counted_by_its_request(tmp_path):
    class Failing:
        def start(self, setting, size):
            return None

        def probability(self, state, decision):
            raise ArithmeticError

        def update(self, state, decision, feedback):
            pass

    protocol = protocol_for(small_study(trial={"cooldown": 1}), policy=Failing())
    with Trial(protocol, tmp_path / "trial.db", policy=Failing()) as trial:
        trial._store.draw = lambda who, number: 0.0
        trial.enroll("a")
        answers = [trial.decide("a", number, context={} if number < 6 else {"x": 0}) for number in range(12)]
        assert (sum(answer["fallback"] for answer in answers), trial.status()["decisions"]["fallbacks"]) == (6, 6)
        assert [(alert["message"], alert["time"][10:] == "T00:00:00+00:00") for alert in alerts(trial, "fallback")] == [
            ("The fallback was used, as the learner failed (ArithmeticError).", True),
            ("The fallback was used for 6 decisions, as the context lacks x.", False),
        ]


def test_a_breach_raises_an_alert_that_names_no_one(tmp_path):
    with Trial(protocol_of(4), tmp_path / "trial.db") as trial:
        trial._store.offline_draw = lambda who, number: 0.0
        trial.enroll("0071")
        trial.schedule("0071", 0, 4)
        trial.decide("0071", 0, offline=True, **X)
        assert trial.status()["alerts"] == []
        trial.decide("0071", 1, offline=True, **X)
        [alert] = trial.status()["alert_details"]
    assert (alert["kind"], alert["time"][10:], "0071" in alert["message"]) == ("breach", "T00:00:00+00:00", False)


@settings(FEW, max_examples=4)
@given(steps=STEPS, hours=st.lists(st.integers(-80, 80), min_size=3, max_size=3))
def test_kept_totals_equal_those_counted_afresh_and_from_the_export(wait, steps, hours):
    """Also as time passes, or a clock is put back."""
    with TemporaryDirectory() as folder:
        db = str(Path(folder, "trial.db"))
        with Trial(protocol_of(0), db) as trial:
            for _ in play(trial, wait, steps):
                trial.status()
            for each in hours:
                wait(hours=each)
                kept = trial.status()
            sql(db, "UPDATE trial SET tallied = NULL")
            with Trial(protocol_of(0), db, read_only=True) as fresh:
                assert fresh.status() == kept
            log = trial.export()
    counted = log[(log.available == 1) & (log.excluded == 0)]
    due = (pd.to_datetime(counted.decided_at, utc=True) < wait() - timedelta(days=1)) | (counted.revisions > 0)
    assert [kept["decisions"][name] for name in ("made", "paused", "offline", "fallbacks")] == [
        len(log), log.paused.sum(), log.offline.sum(), log.fallback.notna().sum()
    ]  # fmt: skip
    assert kept["outcomes"]["overdue"] == (counted.outcome.isna() & due).sum()
    assert kept["outcomes"]["recorded"] == counted.outcome.notna().sum()


def test_the_status_counts_only_those_with_new_rows(protocol, db, monkeypatch):
    counted, count = [], progress.Counter.tallies
    monkeypatch.setattr(progress.Counter, "tallies", lambda self, who: counted.append(who) or count(self, who))
    with Trial(protocol, db) as trial:
        fill(trial, decisions=range(2))
        trial.status()
        trial.decide("b", 2, **X)
    with Trial(protocol, db) as restarted:
        assert [restarted.status()["decisions"]["made"] for _ in range(2)] == [7, 7]
    assert (sorted(counted[:3]), counted[3:]) == (["a", "b", "c"], ["b"])


def test_tallies_taken_before_an_erasure_are_not_saved_after_it(trial, tmp_path):
    _, totals = trial._store.read(trial._monitor._read)
    trial.erase("b", "They asked.")
    trial._recorder.write(totals.save)
    assert sql(str(tmp_path / "trial.db"), "SELECT * FROM tallies") == []
    assert trial.status()["decisions"]["made"] == 12


def test_someone_who_has_not_started_or_holds_a_new_schedule_is_not_silent(protocol, tmp_path, wait):
    with Trial(protocol, tmp_path / "trial.db") as trial:
        for who, start in {"later": "2027-03-08", "scheduled": "2027-03-01", "quiet": "2027-03-01"}.items():
            trial.enroll(who, start=start)
        wait(days=3)
        trial.schedule("scheduled", 6, 2)
        assert [each["participant"] for each in trial.status()["silent_participants"]] == ["quiet"]


def test_information_and_silence(protocol, db, wait):
    with Trial(protocol, db) as trial:
        trial.enroll("a")
        for number in range(10):
            trial.record_outcome("a", number, trial.decide("a", number, **X)["action"])
        wait(days=3)
        later, noise = trial.status(), protocol_for(POOLED).setting.noise_sd
    assert later["information"]["collected"] == pytest.approx(10 * 0.16 * 0.1**2 / noise**2)
    assert (later["silent_participants"][0]["participant"], later["alert_details"][0]["kind"]) == ("a", "silent")


def test_a_new_category_is_counted_and_raises_an_alert(db):
    protocol = protocol_for(small_study(context={"place": {"distribution": "categorical", "levels": ["home", "work"]}}))
    with Trial(protocol, db) as trial:
        trial.enroll("a")
        for number in range(3):
            with pytest.raises(InputError, match="no level 'gym'"):
                trial.decide("a", number, context={"x": 0, "place": "gym"})
    with Trial(protocol, db, read_only=True) as restarted:
        [counted], [alert] = restarted.status()["refusals"], alerts(restarted, "refusal")
    assert (counted["requests"], alert["time"], alert["severity"]) == (3, counted["last_at"], "warning")
    assert (
        alert["message"] == "3 requests were refused, as the context 'place' has a level that the study does not list."
    )


def test_a_jump_raises_an_alert_that_later_sinks(protocol, db, wait):
    with Trial(protocol, db) as trial:
        fill(trial, "ab", [0, 3])
        assert trial.status()["alerts"] == []
        trial.decide("a", 17, **X)
        assert "participant a, decision 17" in alerts(trial, "gap")[0]["message"]
        wait(hours=25)
        assert [each["severity"] for each in alerts(trial, "gap")] == ["info"]
        trial.decide("b", 1, **X)
        assert len(alerts(trial, "out_of_order")) == 1


@pytest.mark.parametrize(
    ("draw", "delivered", "raised"), [(0.0, True, 1), (0.99, True, 1), (None, False, 1), (None, True, 0)]
)
def test_the_dose_alert_names_the_person_and_not_the_direction(tmp_path, draw, delivered, raised):
    """At even odds, 20 of 20 has a chance of one in a million."""
    with Trial(protocol_for(POOLED, 0.5), tmp_path / "trial.db") as trial:
        trial._store.draw = lambda who, number: number / 20 if draw is None or who == "b" else draw
        fill(trial, "ab", range(20))
        for number in range(20):
            trial.record_delivery("a", number, delivered)
        assert [alert["message"].partition(". ")[0] for alert in alerts(trial, "dose")] == [
            "1 participant had too many or too few treatments for the bounds (a)"
        ] * raised
        assert len(alerts(trial, "delivery")) == (not delivered)
        assert np.all(trial.export().query("participant == 'a'").delivered == delivered)


def test_someone_who_is_never_available_raises_an_alert(protocol, db):
    with Trial(protocol, db) as trial:
        fill(trial, "a", [0])
        for number in range(1, 15):
            assert alerts(trial, "unavailable") == []
            trial.decide("a", number, available=False)
        assert len(alerts(trial, "unavailable")) == 1
