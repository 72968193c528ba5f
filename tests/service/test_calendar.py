"""No one participant and no one timestamp moves the calendar, and a review counts what was never sent."""

from datetime import date, timedelta

import numpy as np
import pytest
from service.harness import alerts, fill, pooled, postgres_is_slow

from powerbandit import ConflictError, Trial

X = {"context": {"x": 0.5}}
FIRST = date(2027, 3, 1)
PEOPLE = [f"p{at}" for at in range(8)]


@pytest.fixture(scope="module")
def reviewed():
    """Two decisions a day, and a review every other day."""
    trial = {"participants": 8, "days": 12, "availability": 1}
    tables = {"outcome": {"autocorrelation": 0}, "effect": {"coefficients": [0.6, -0.45]}}
    return pooled(trial=trial, bounds={"replan_days": 2}, policy={"name": "fixed", "temperature": None}, **tables)


def send(trial, who, numbers, available=True):
    for number in numbers:
        trial.decide(who, number, available=available, **X)
        if available:
            trial.record_outcome(who, number, 3 + np.random.default_rng([int(who[1:]), number]).normal())


def days(trial, people, first, stop):
    for day in range(first, stop):
        for who in people:
            send(trial, who, [2 * day, 2 * day + 1])


@pytest.fixture(scope="module")
def without_backlog(reviewed, tmp_path_factory):
    return review_after(
        reviewed, tmp_path_factory.mktemp("online") / "t.db", lambda trial, who, day: days(trial, [who], day, day + 1)
    )


def state(trial):
    status = trial.status()
    return status["day"], status["bounds"], status["review"]["power"]


@pytest.mark.slow
@pytest.mark.parametrize(("late", "dated"), [(1, False), (2, False), (1, True)])
def test_a_first_sync_with_a_backlog_moves_no_one(reviewed, db, without_backlog, late, dated):
    with Trial(reviewed, db) as trial:
        for who in PEOPLE:
            trial.enroll(who, start=FIRST if dated else None)
        days(trial, PEOPLE[late:], 0, 5)
        before = state(trial)
        for who in PEOPLE[:late]:
            send(trial, who, range(10))
        assert (state(trial), before[0], alerts(trial, "calendar")) == (before, 4, [])
        days(trial, PEOPLE, 5, 6)
        send(trial, PEOPLE[0], [12])
        review = trial.status()["review"]
        assert (review["day"], review["noise"]) == (6, pytest.approx(without_backlog["noise"]))
        assert review["power"] == pytest.approx(without_backlog["power"], abs=0.03)
        assert (trial.status()["bounds"]["pi_min"] < 0.35, trial.audit().mismatches) == (True, 0)


def day_after(trial, who, number, **enrolment):
    trial.enroll(who, **enrolment)
    trial.decide(who, number, **X)
    return trial.status()["day"]


def test_one_participant_leads_by_a_day_at_most(protocol, db):
    with Trial(protocol, db) as trial:
        fill(trial, "abc", range(3))
        assert [day_after(trial, "a", number) for number in (12, 4, 6, 8, 10)] == [1, 2, 2, 2, 2]
        assert [day_after(trial, who, number) for who, number in (("b", 4), ("c", 4), ("a", 14))] == [2, 2, 2]
        assert [day_after(trial, "late", 0), day_after(trial, "b", 6), day_after(trial, "late", 2)] == [2, 3, 3]
        assert [day_after(trial, who, 16) for who in ("a", "b", "c")] == [3, 8, 8]  # as after an outage
        assert trial.audit().mismatches == 0


@pytest.mark.parametrize("error", [400, -400])
def test_a_clock_that_is_wrong_for_an_hour_moves_no_one(protocol, db, wait, error):
    with Trial(protocol, db) as trial:
        fill(trial, "abc", range(2))
        wait(days=error)
        assert [day_after(trial, "new", 0), day_after(trial, "a", 2), day_after(trial, "b", 2)] == [0, 1, 1]
        wait(days=-error)
        assert [day_after(trial, "newer", 0), day_after(trial, "c", 2), day_after(trial, "c", 4)] == [1, 1, 2]


def test_the_last_one_sending_moves_the_calendar_with_the_clock(protocol, tmp_path, wait):
    with Trial(protocol, tmp_path / "trial.db") as trial:
        fill(trial, "ab", range(2))
        assert [day_after(trial, "a", 2), day_after(trial, "a", 4)] == [1, 1]
        wait(days=2)
        assert day_after(trial, "a", 6) == 3


def test_start_dates_place_participants_on_the_calendar(protocol, db):
    with Trial(protocol, db) as trial:
        for who, offset in (("a", 0), ("b", 1), ("typo", 365)):
            start = FIRST + timedelta(days=offset)
            assert trial.enroll(who, start=str(start))["start"] == trial.enroll(who, start=start)["start"] == str(start)
        assert [day_after(trial, "b", 0), day_after(trial, "a", 2), day_after(trial, "typo", 0)] == [1, 1, 1]
        assert day_after(trial, "c", 0, start=FIRST + timedelta(days=2)) == 2
        with pytest.raises(ConflictError, match="a different start"):
            trial.enroll("a", start=FIRST + timedelta(days=1))


def test_a_wrong_start_of_the_first_to_enrol_holds_up_no_one(protocol, tmp_path):
    with Trial(protocol, tmp_path / "trial.db") as trial:
        day_after(trial, "typo", 0, start=FIRST + timedelta(days=365))
        assert [day_after(trial, who, 2 * day, start=FIRST) for day in range(3) for who in "ab"] == [0, 0, 1, 1, 2, 2]


def review_after(protocol, db, slow, enrolment=lambda who: {"entry_day": 0}):
    """The review on day 6. `slow(trial, day)` sends for the first half of the participants."""
    with Trial(protocol, db) as trial:
        for who in PEOPLE:
            trial.enroll(who, **enrolment(who))
        for day in range(6):
            days(trial, PEOPLE[4:], day, day + 1)
            for who in PEOPLE[:4]:
                slow(trial, who, day)
        send(trial, PEOPLE[-1], [12])
        assert trial.audit().mismatches == 0
        return trial.status()["review"] | trial.status()["bounds"]


@pytest.mark.slow
def test_someone_who_is_still_sending_has_not_left(reviewed, db, tmp_path):
    def behind(trial, who, day):
        send(trial, who, [day // 2])

    def silent(trial, who, day):
        send(trial, who, range(3) if day == 0 else [])

    def offline(trial, who, day):
        silent(trial, who, day)
        if day == 0:
            trial.schedule(who, 0, 14)

    sending, gone = review_after(reviewed, db, behind), review_after(reviewed, tmp_path / "gone.db", silent)
    assert (sending["reachable"], gone["reachable"]) == (True, False)
    assert review_after(reviewed, tmp_path / "offline.db", offline)["reachable"]


@postgres_is_slow
def test_a_skipped_number_counts_as_unavailable(reviewed, db, tmp_path):
    def sender(skips):
        def slow(trial, who, day):
            for number in (2 * day, 2 * day + 1):
                if (available := number % 3 == 1) or not skips:
                    send(trial, who, [number], available)

        return slow

    sent, skipped = (
        review_after(reviewed, tmp_path / "sent.db", sender(False)),
        review_after(reviewed, db, sender(True)),
    )
    assert (skipped["pi_min"], skipped["noise"]) == (pytest.approx(sent["pi_min"], abs=0.012), sent["noise"])


@pytest.mark.slow
def test_someone_who_never_began_has_left_once_their_start_is_past(reviewed, tmp_path):
    def power(name, slow=lambda trial, who, day: None, delay=0):
        def enrolment(who):
            return {"start": FIRST + timedelta(days=delay if who in PEOPLE[:4] else 0)}

        return review_after(reviewed, tmp_path / name, slow, enrolment)["power"]

    withdrawn, to_come = power("withdrawn", lambda trial, who, day: trial.withdraw(who)), power("to come", delay=5)
    assert withdrawn < to_come - 0.1
    assert power("never") == pytest.approx(withdrawn, abs=0.02)  # at the review on day 2 they were only late
    assert power("offline", lambda trial, who, day: day or trial.schedule(who, 0, 14)) == to_come
