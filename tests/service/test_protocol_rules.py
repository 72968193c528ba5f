"""What the server enforces of a protocol: plausible ranges, rules, the calendar and reviews of the bounds."""

import json
import random
from collections import Counter

import numpy as np
import pytest
from service.harness import alerts, fill, pooled, postgres_is_slow, twin
from support import protocol_for, small_study

from powerbandit import InputError, Trial, analyze
from powerbandit.analysis.events import read_record
from powerbandit.data.read import read_table
from powerbandit.data.table import Request
from powerbandit.data.write import csv_text

X = {"context": {"x": 0.5}}


def test_an_implausible_outcome_is_kept_and_teaches_nothing(protocol, db, tmp_path):
    with Trial(protocol, db) as trial, twin(trial, protocol, tmp_path / "twin.db") as clean:
        for each, value in ((trial, 99.0), (clean, None)):
            fill(each)
            each.decide("a", 6, **X)
            assert each.record_outcome("a", 6, value)["implausible"] == (each is trial)
        assert [each.decide("a", 7, **X)["prob"] for each in (trial, clean)] == [trial.decide("a", 7, **X)["prob"]] * 2
        assert fill(trial, decisions=range(8, 11)) == fill(clean, decisions=range(8, 11))
        [alert], row = alerts(trial, "implausible_outcome"), trial.export().iloc[6]
        assert ("participant a, decision 6" in alert["message"], "99" in alert["message"]) == (True, False)
        assert (row.outcome, row.screened, row.implausible) == (99, 1, "outcome")
        trial.record_outcome("a", 6, 3.0)
        assert (alerts(trial, "implausible_outcome"), trial.audit().mismatches) == ([], 0)


@pytest.mark.slow
def test_an_implausible_context_is_a_fallback_that_teaches_nothing(protocol, db, tmp_path):
    with Trial(protocol, db) as trial, twin(trial, protocol, tmp_path / "twin.db") as clean:
        for each, context in ((trial, {"x": 1.766e12}), (clean, {})):
            fill(each)
            answer = each.decide("a", 6, context=context)
            assert (answer["prob"], answer["fallback"]) == (0.5, True)
            each.record_outcome("a", 6, 4.0)
        assert fill(trial, decisions=range(7, 10)) == fill(clean, decisions=range(7, 10))
        assert "participant a, decision 6" in alerts(trial, "implausible_context")[0]["message"]
        assert (trial.export().x[6], trial.audit().mismatches) == (1.766e12, 0)


def test_a_value_that_was_right_gets_in_once_the_range_is_amended(tmp_path):
    with Trial(pooled(outcome={"max": 5}), tmp_path / "trial.db") as trial:
        fill(trial)
        assert trial.record_outcome("a", 0, 6)["implausible"]
        trial.amend(pooled(outcome={"max": 7}), "The scale goes to 7.")
        assert trial.record_outcome("a", 0, 6).items() >= {"revision": 3, "implausible": False}.items()
        assert trial.audit().mismatches == 0


def test_a_numerical_breakdown_is_a_flagged_fallback(db):
    with Trial(pooled(context={"x": {"distribution": "normal", "max": 1e13}}), db) as trial:
        fill(trial)
        trial.decide("a", 6, context={"x": 1.766e12})
        trial.record_outcome("a", 6, 3.0)
        assert trial.decide("b", 6, **X)["fallback_reason"].startswith("the learner failed")
        trial.record_outcome("a", 6, None)
        assert (trial.decide("b", 7, **X)["fallback"], trial.audit().mismatches) == (False, 0)


@pytest.mark.parametrize(("value", "table"), [(1.5, {}), (-1, {}), (True, {}), (4, {"out_of": 3})])
def test_a_count_is_checked_on_arrival(tmp_path, value, table):
    outcome = {"type": "count", "baseline": 1.5, "sd": None} | table
    with Trial(pooled(outcome=outcome, effect={"coefficients": [0.3, 0.05]}), tmp_path / "trial.db") as trial:
        trial.enroll("a")
        trial.decide("a", 0, **X)
        with pytest.raises(InputError, match="The outcome must be"):
            trial.record_outcome("a", 0, value)
        assert trial.record_outcome("a", 0, 3)["revision"] == 1


@pytest.mark.parametrize(("cooldown", "most"), [(2, 8), (0, 2), (1, 3)])
@postgres_is_slow
def test_the_rules_hold_in_any_order_and_with_gaps(db, cooldown, most):
    rules = {"decisions_per_day": 8, "days": 4, "cooldown": cooldown, "max_per_day": most}
    draw = random.Random(cooldown)
    with Trial(protocol_for(small_study(trial=rules, policy={"name": "fixed", "prob": 0.8})), db) as trial:
        for who in "abcd":
            trial.enroll(who)
            treated, numbers = [], draw.sample(range(32), 26)
            for number in sorted(numbers) if who == "a" else numbers:
                cooling = any(abs(number - other) <= cooldown for other in treated)
                full = Counter(other // 8 for other in treated)[number // 8] >= most
                answer = trial.decide(who, number, **X)
                assert answer["withheld"] == ("cooldown" if cooling else "max_per_day" if full else None)
                assert answer["prob"] == (0 if cooling or full else 0.8)
                treated += [number] * answer["action"]
        log = trial.export()
        assert (log.held_back == 1 - log.available).all()
        assert (log.held_back.sum() > 0, log.x.isna().sum(), trial.audit().mismatches) == (True, 0, 0)


def test_the_learner_waits_for_its_update_and_an_exclusion_does_not(tmp_path):
    with Trial(pooled(policy={"update_days": 3, "controls": "1"}), tmp_path / "trial.db") as trial:
        assert set(fill(trial, "ab")) == {0.5}
        assert 0.5 not in fill(trial, "b", [6])
        trial.exclude("a", "A reason.")
        trial.exclude("b", "A reason.")
        assert fill(trial, "c", [0]) == [0.5]
        log = trial.export()
        assert log.groupby("calendar_day").learned_until.nunique().tolist() == [2, 1, 1, 1]  # it went back for c
        assert trial.audit().mismatches == 0


def run_with_noise(trial, sd, days=4):
    noise = np.random.default_rng(1)
    for who in map(str, range(20)):
        trial.enroll(who)
    for number in range(2 * days + 1):
        for who in map(str, range(20)):
            trial.decide(who, number, **X)
            trial.record_outcome(who, number, 3 + sd * noise.normal())
    return trial.status()


@pytest.mark.slow
def test_a_review_follows_the_noise_and_says_what_would_reach_the_power(db, tmp_path):
    tables = {"trial": {"participants": 20, "availability": 1}, "bounds": {"replan_days": 4}}
    protocol = pooled(**tables, outcome={"autocorrelation": 0}, effect={"coefficients": [0.35, -0.25]})
    with Trial(protocol, tmp_path / "quiet.db") as quiet:
        status = run_with_noise(quiet, 0.8)
        assert (status["bounds"]["pi_min"] < 0.2, status["review"]["power"] >= 0.8) == (True, True)
        assert (status["review"]["noise"], alerts(quiet, "power")) == (pytest.approx(0.8, abs=0.15), [])
    with Trial(protocol, db) as noisy:
        review = (status := run_with_noise(noisy, 2))["review"]
        assert (status["bounds"], review["power"] < 0.7) == ({"pi_min": 0.5, "pi_max": 0.5}, True)
        assert f"About {review['participants_needed']} participants" in alerts(noisy, "power")[0]["message"]
        assert noisy.export().groupby("calendar_day").pi_min.first().tolist() == [0.2] * 4 + [0.5]
        assert (noisy.audit().mismatches, noisy.audit().warnings) == (0, ())
        noisy.erase("0", "They asked.")
        assert (noisy.audit().mismatches, "1 of the reviews" in noisy.audit().warnings[-1]) == (0, True)


def test_the_export_holds_what_each_decision_knew(tmp_path):
    """A context may have the name of one of the export's own columns."""
    tables = {"context": {"Excluded": {"distribution": "bernoulli"}}, "analysis": {"controls": "1 + Excluded"}}
    old, new = (pooled(np.full(20, floor) + np.arange(20) / 1000, **tables) for floor in (0.2, 0.3))
    with Trial(old, tmp_path / "trial.db") as trial:
        for number in range(6):
            for at, who in enumerate("abcdefgh"):
                trial.enroll(who)
                trial.decide(who, number, context={"x": np.sin(at * number), "Excluded": (at + number) % 2})
                trial.record_outcome(who, number, 3 + np.cos(at + number))
            if number == 2:
                amendment = trial.amend(new, "Narrower.")
        for value in (99, None, 2.5):
            trial.record_outcome("a", 0, value)
        (path := tmp_path / "log.csv").write_text(csv_text(log := trial.export()))
        events = trial.export_events()
    history = events.query("kind == 'outcome' and participant == 'a' and decision == 0").sequence.tolist()
    expected = [[4, 0, 0], [99, 1, 0], [None, 0, 0], [2.5, 0, 0]]
    assert json.loads(log.outcome_history[0]) == [[place, *each] for place, each in zip(history, expected, strict=True)]
    assert ((log.draw < log.prob) == log.action).all()
    assert events.sequence.tolist() == list(range(1, len(events) + 1))
    assert np.allclose(log.pi_min, np.where(log.sequence > amendment["sequence"], 0.3, 0.2) + log.decision / 1000)
    record = read_record(read_table(path, Request(list(log), ["events"])))
    assert [record.protocols[record.events[0]["details"][end]] for end in ("from", "to")] == [
        old.document,
        new.document,
    ]
    assert analyze(path, study=new.study).rows_used == 48
