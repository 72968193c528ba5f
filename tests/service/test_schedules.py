"""Schedules, and the decisions that phones report having made from them."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from service.harness import POOLED, alerts, capped, fill, pooled, sql, twin
from support import ARMS, protocol_for, small_study, within

from powerbandit import ConflictError, InputError, NotFoundError, Trial

X = {"context": {"x": 0.5}}
OFFLINE = X | {"offline": True}
RULES = {"decisions_per_day": 6, "days": 20, "cooldown": 1, "max_per_day": 2}


def drawn(entries):
    return [(entry["decision"], entry["action"], entry["prob"]) for entry in entries]


def test_a_schedule_is_sealed_and_safe_to_repeat(protocol, db, wait):
    with Trial(protocol, db) as one, Trial(protocol, db) as other:
        fill(one)
        entries = one.schedule("a", 6, 8)
        assert [entry["decision"] for entry in entries] == list(range(6, 14))
        assert {entry["prob"] for entry in entries} == {0.5}
        assert datetime.fromisoformat(entries[0]["expires_at"]) == wait() + timedelta(days=7)
        wait(hours=23)
        assert other.schedule("a", 6, 8) == entries
        assert (one.export_events().kind == "schedule").sum() == 1
        later = other.schedule("a", 10, 500)
        assert (drawn(later[:4]), later[-1]["decision"]) == (drawn(entries[4:]), 19)
        renewal = wait(hours=2) + timedelta(days=7)
        assert datetime.fromisoformat(one.schedule("a", 6, 8)[0]["expires_at"]) == renewal
        assert one.audit().mismatches == 0
        sql(db, "UPDATE schedules SET entries = replace(entries, '[1, [', '[0, [')")
        assert "does not follow from its draws" in one.audit().findings[0]["problem"]


def test_a_schedule_keeps_its_odds_and_foretells_no_online_action(tmp_path):
    study = small_study(trial={"days": 100}, policy={"name": "fixed", "prob": 0.3})
    with Trial(capped(study, 0.3), tmp_path / "trial.db") as trial:
        trial.enroll("a")
        entries = trial.schedule("a", 0, 200)
        online = np.array([trial.decide("a", number, **X)["action"] for number in range(200)])
    actions = np.array([entry["action"] for entry in entries])
    assert {entry["prob"] for entry in entries} == {0.3}
    assert within(actions.mean(), 0.3, 200)
    assert within((actions == online).mean(), 0.3**2 + 0.7**2, 200)


def test_several_arms_go_by_name(tmp_path):
    with Trial(pooled(**ARMS), tmp_path / "trial.db") as trial:
        trial.enroll("p")
        entries = trial.schedule("p", 0, 20)
        answers = [trial.decide("p", number, **OFFLINE) for number in range(20)]
        names = [("control", "a", "b")[entry["action"]] for entry in entries]
        assert (
            [each["arm"] for each in entries] == [each["arm"] for each in answers] == names == list(trial.export().arm)
        )
        assert entries[0]["probs"] == answers[0]["probs"] == pytest.approx([1 / 3] * 3)


def test_an_entry_outside_new_bounds_is_left_to_expire(trial, wait):
    before = trial.schedule("a", 6, 4)
    trial.amend(capped(POOLED, 0.3), "Fewer treatments.")
    wait(days=2)
    after = trial.schedule("a", 8, 4)
    assert (after[:2], [entry["prob"] for entry in after[2:]]) == (before[2:], [0.3, 0.3])
    assert [trial.decide("a", number, **OFFLINE)["prob"] for number in (9, 10)] == [0.5, 0.3]
    assert trial.export().query("offline == 1").pi_max.tolist() == [0.8, 0.3]
    assert trial.audit().mismatches == 0


def test_what_a_phone_did_is_logged_after_a_pause_or_a_withdrawal(protocol, db):
    with Trial(protocol, db) as trial:
        fill(trial, decisions=[0])
        entries = {who: trial.schedule(who, 1, 2) for who in "abc"}
        trial.withdraw("a")
        trial.exclude("b", "A reason.")
        assert trial.schedule("b", 1, 2) == []
        trial.pause("A reason.")
        assert trial.schedule("c", 1, 2) == []
        for who in "abc":
            assert drawn([trial.decide(who, 1, **OFFLINE)]) == drawn(entries[who][:1])
        for call in (lambda: trial.schedule("a", 1, 2), lambda: trial.decide("a", 2, **X)):
            with pytest.raises(ConflictError, match="withdrawn"):
                call()
        assert (trial.audit().mismatches, alerts(trial, "fallback")) == (0, [])


def test_a_report_replaces_an_answer_that_never_arrived(protocol, db, tmp_path):
    with Trial(protocol, db) as trial, Trial(protocol, db) as other, twin(trial, protocol, tmp_path / "t.db") as clean:
        for each in (trial, clean):
            fill(each)
            [entry] = each.schedule("a", 6, 1)
        stored = trial.decide("a", 6, **X)
        trial.record_outcome("a", 6, 6.5)
        report = other.decide("a", 6, **OFFLINE)
        assert (drawn([report]), report["offline"], stored["prob"] != 0.5) == (drawn([entry]), True, True)
        assert trial.decide("a", 6, **OFFLINE) == trial.decide("a", 6, **X) == report
        with pytest.raises(ConflictError, match="different 'available'"):
            trial.decide("a", 6, available=False, **OFFLINE)
        clean.decide("a", 6, **OFFLINE)
        clean.record_outcome("a", 6, 6.5)
        assert fill(trial, decisions=[7, 8]) == fill(clean, decisions=[7, 8])  # the learner has forgotten the answer
        row = trial.export().iloc[6]
        assert (row.prob, row.outcome, json.loads(row.unused_answer)["prob"]) == (0.5, 6.5, stored["prob"])
        both = trial.export_events().query("participant == 'a' and decision == 6").kind
        assert (both.tolist(), trial.audit().mismatches) == (["unused", "outcome", "decision"], 0)
        assert alerts(trial, "rollback") == []
        sql(db, "DELETE FROM unused")
        assert trial.audit().mismatches > 0


def test_the_learner_is_not_told_of_an_offline_decision(protocol, tmp_path):
    with Trial(protocol, tmp_path / "a.db") as trial, twin(trial, protocol, tmp_path / "b.db") as clean:
        for each, body in ((trial, OFFLINE), (clean, {"context": {}})):
            fill(each)
            each.schedule("a", 6, 1)
            each.decide("a", 6, **body)
            each.record_outcome("a", 6, 6.0)
        assert fill(trial, decisions=[7, 8]) == fill(clean, decisions=[7, 8])


@pytest.fixture
def always(db):
    """A trial with rules, in which every draw treats."""
    with Trial(protocol_for(small_study(trial=RULES)), db) as trial:
        trial._store.draw = trial._store.offline_draw = lambda *_: 0.0
        trial.enroll("a")
        trial.schedule("a", 0, 42)
        yield trial


def test_a_breach_is_logged_and_alerted(always):
    always.decide("a", 0, **OFFLINE)
    held = always.decide("a", 1, held_back=True, **OFFLINE)
    assert (held["action"], held["prob"], held["withheld"], held["breach"]) == (0, 0, "phone", None)
    always.decide("a", 2, **OFFLINE)
    assert (always.decide("a", 3, **X)["withheld"], alerts(always, "breach")) == ("cooldown", [])
    always.decide("a", 7, **X)
    assert [always.decide("a", number, **OFFLINE)["breach"] for number in (5, 8)] == ["max_per_day", "cooldown"]
    log = always.export().set_index("decision")
    assert log.breach.dropna().to_dict() == {5: "max_per_day", 8: "cooldown"}
    assert (log.action[[5, 8]].tolist(), log.held_back[[1, 3]].tolist()) == ([1, 1], [1, 1])
    assert (len(alerts(always, "breach")), always.audit().mismatches) == (1, 0)


def test_a_clash_with_an_answer_that_never_arrived_is_no_breach(always):
    assert always.decide("a", 0, available=False, **X)["action"] + always.decide("a", 1, **X)["action"] == 1
    always.decide("a", 0, **OFFLINE)
    always.decide("a", 1, held_back=True, **OFFLINE)
    assert (always.export().breach.isna().all(), alerts(always, "breach"), always.audit().mismatches) == (True, [], 0)


def test_an_entry_that_was_used_after_it_expired_is_a_breach(protocol, tmp_path, wait):
    with Trial(protocol, tmp_path / "trial.db") as trial:
        trial.enroll("a", start=wait().date())
        trial.schedule("a", 0, 20)
        wait(days=30)
        assert [trial.decide("a", number, **OFFLINE)["breach"] for number in (14, 18)] == [None, "expired"]
        assert trial.decide("a", 19, available=False, **OFFLINE)["breach"] is None
        assert (len(alerts(trial, "breach")), trial.audit().mismatches) == (1, 0)


def test_bad_requests_are_refused_and_nothing_is_stored(trial):
    rows = len(trial.export_events())
    for error, words, call in (
        (NotFoundError, "not enrolled", lambda: trial.schedule("z", 0, 1)),
        (InputError, "count must be", lambda: trial.schedule("a", 0, 0)),
        (InputError, "count must be", lambda: trial.schedule("a", 0, 2.0)),
        (InputError, "from 0 to 19", lambda: trial.schedule("a", 20, 1)),
        (ConflictError, "No schedule", lambda: trial.decide("a", 6, **OFFLINE)),
        (ConflictError, "No schedule", lambda: trial.decide("a", 5, **OFFLINE)),
        (InputError, "offline must be true or false", lambda: trial.decide("a", 6, offline="yes")),
        (InputError, "held_back is for", lambda: trial.decide("a", 6, held_back=True, **OFFLINE)),
        (InputError, "start must be", lambda: trial.enroll("z", start="2027-02-30")),
        (InputError, "start must be", lambda: trial.enroll("z", start=datetime(2027, 3, 1, tzinfo=UTC))),
        (InputError, "not both", lambda: trial.enroll("z", start="2027-03-01", entry_day=0)),
        (ConflictError, "no start", lambda: trial.enroll("a", start="2027-03-01")),
    ):
        with pytest.raises(error, match=words):
            call()
    assert len(trial.export_events()) == rows
    assert trial.decide("a", 6, available=False, **OFFLINE)["offline"]
