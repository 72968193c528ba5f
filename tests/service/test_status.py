"""The status, its alerts, and what they must not reveal."""

import json
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from service.harness import POOLED, alerts, fill
from support import protocol_for, small_study

from powerbandit import InputError, Trial
from powerbandit.service import clock
from powerbandit.service.monitoring.metrics import metrics_text

X = {"context": {"x": 1}}


def status_after(trial, **time):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clock, "source", lambda: datetime.now(UTC) + timedelta(**time))
        return trial.status()


def without_times(value):
    return re.sub(r'"\d{4}-\d\d-\d\dT[^"]*"', "", json.dumps(value))


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"effect": {"moderators": "1 + lag(action)"}},
        {"effect": {"moderators": "1 + lag(outcome)", "coefficients": [0.6, -0.05]}},
        {"effect": {"moderators": "1 + dose(0.8)"}},
        {"trial": {"cooldown": 1}},
        {"trial": {"max_per_day": 1}},
    ],
    ids=str,
)
def test_the_status_is_the_same_whatever_the_effect(tmp_path, tables):
    protocol, seen, treated = protocol_for(small_study(**tables, policy={"name": "pooled_thompson"})), [], []
    for effect in (3, -3):
        with Trial(protocol, tmp_path / f"{effect}.db") as trial:
            seen.append([])
            for who in "abcd":
                trial.enroll(who)
                for number in range(20):
                    action = trial.decide(who, number, **X)["action"]
                    trial.record_outcome(who, number, 3 + effect * action)
                    if action:
                        trial.record_delivery(who, number, True)
                    if number % 7 == 0:
                        seen[-1].append((without_times(now := trial.status()), metrics_text({"": now})))
            treated.append(trial.export().action.tolist())
    assert treated[0] != treated[1]
    assert seen[0] == seen[1]


def test_information_and_silence(protocol, db):
    with Trial(protocol, db) as trial:
        trial.enroll("a")
        for number in range(10):
            trial.record_outcome("a", number, trial.decide("a", number, **X)["action"])
        later, noise = status_after(trial, days=3), protocol_for(POOLED).setting.noise_sd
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


def test_a_jump_raises_an_alert_that_later_sinks(protocol, db):
    with Trial(protocol, db) as trial:
        fill(trial, "ab", [0, 3])
        assert trial.status()["alerts"] == []
        trial.decide("a", 17, **X)
        assert "participant a, decision 17" in alerts(trial, "gap")[0]["message"]
        assert [
            each["severity"] for each in status_after(trial, hours=25)["alert_details"] if each["kind"] == "gap"
        ] == ["info"]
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
