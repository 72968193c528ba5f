import numpy as np
import pytest
from service.harness import POOLED, fill, sql
from support import protocol_for, small_study

from powerbandit import ConflictError, InputError, NotFoundError, Trial


def test_a_decision_is_made_once(trial):
    first = trial.decide("a", 6, context={"x": 1})
    trial.record_outcome("b", 0, 50.0)
    trial.withdraw("a")
    assert trial.decide("a", 6, context={"x": 1.0}) == first
    for number, context in ((6, {"x": 2}), (7, {"x": 1})):
        with pytest.raises(ConflictError):
            trial.decide("a", number, context=context)
    assert trial.decide("b", 6, available=False)["prob"] == 0


def test_the_protocol_does_not_give_away_the_draws(tmp_path):
    actions = []
    for name in ("one.db", "two.db"):
        with Trial(protocol_for(small_study(policy={"name": "fixed"})), tmp_path / name) as trial:
            fill(trial, decisions=range(20))
            actions.append(trial.export().action.tolist())
    assert actions[0] != actions[1]


def test_a_correction_is_as_if_the_wrong_value_never_came(trial, tmp_path):
    sql(str(tmp_path / "trial.db"), f"VACUUM INTO '{tmp_path / 'backup.db'}'")
    right = trial.export().outcome[0]
    assert not trial.record_outcome("a", 0, 12.1)["implausible"]
    trial.decide("c", 6, context={"x": 0.1})
    assert trial.record_outcome("a", 0, right)["revision"] == trial.record_outcome("a", 0, right)["revision"] == 3
    assert trial.record_outcome("a", 0, 12.1, revision=2)["revision"] == 2
    with Trial(protocol_for(POOLED), tmp_path / "backup.db") as restored:
        assert restored.audit().mismatches == 0
        ours, theirs = (each.decide("b", 6, context={"x": 0.1}) for each in (trial, restored))
    assert (ours["prob"], ours["action"]) == (theirs["prob"], theirs["action"])
    assert trial.audit().mismatches == 0


def test_missing_is_not_zero(trial):
    trial.record_outcome("a", 0, None)
    assert np.isnan(trial.export().outcome[0])
    assert trial.status()["outcomes"] == {"recorded": 17, "missing": 1, "overdue": 1, "corrected": 1}


def test_failures_fall_back_within_the_bounds(tmp_path):
    class Flaky:
        def start(self, setting, size):
            return None

        def probability(self, state, decision):
            return np.nan if decision.index[0] == 1 else 1.0

        def update(self, state, decision, feedback):
            raise RuntimeError

    with Trial(protocol_for(small_study(), policy=Flaky()), tmp_path / "trial.db", policy=Flaky()) as trial:
        trial.enroll("a")
        answers = [
            trial.decide("a", number, context=context)
            for number, context in enumerate([{"x": 0}, {"x": 0}, {"x": None}])
        ]
        trial.record_outcome("a", 0, 1.0)
        answers.append(trial.decide("a", 3, context={"x": 0}))
        assert [(each["prob"], each["fallback"]) for each in answers] == [
            (0.8, False),
            (0.5, True),
            (0.5, True),
            (0.5, True),
        ]
        assert (len(trial.status()["alerts"]), trial.audit().mismatches) == (3, 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda trial: trial.decide("a", 6, context={"x": float("nan")}),
        lambda trial: trial.decide("a", 6, context={"x": "1"}),
        lambda trial: trial.decide("a", 20, context={"x": 1}),
        lambda trial: trial.decide("a", 6, available="no"),
        lambda trial: trial.record_outcome("a", 0, float("inf")),
        lambda trial: trial.enroll(" a"),
    ],
)
def test_malformed_input_stores_nothing(trial, call, tmp_path):
    before = sql(str(tmp_path / "trial.db"), "SELECT sequence FROM trial")
    with pytest.raises(InputError, match="must be"):
        call(trial)
    assert sql(str(tmp_path / "trial.db"), "SELECT sequence FROM trial") == before


def test_what_is_not_stored_is_not_found(trial):
    for call in (lambda: trial.decide("nobody", 0), lambda: trial.record_outcome("a", 9, 1)):
        with pytest.raises(NotFoundError):
            call()


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE decisions SET action = 1 - action WHERE decision = 0 AND participant = 'a'",
        "UPDATE decisions SET prob = prob + 1e-13 WHERE decision = 0 AND participant = 'a'",
        "UPDATE decisions SET context = 'x' WHERE decision = 0 AND participant = 'a'",
        "UPDATE outcomes SET value = 9 WHERE decision = 5 AND participant = 'c'",
        "DELETE FROM outcomes WHERE decision = 5 AND participant = 'c'",
        "DELETE FROM outcomes WHERE decision = 0 AND participant = 'a'",
        "UPDATE trial SET pooled = '[]'",
    ],
)
def test_the_audit_finds_an_edit(trial, tmp_path, edit):
    assert trial.audit().mismatches == 0
    sql(str(tmp_path / "trial.db"), edit)
    assert trial.audit().mismatches > 0
