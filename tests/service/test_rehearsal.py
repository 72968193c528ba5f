"""The live trial gives the simulator's probabilities."""

import json

import numpy as np
import pytest
from service.harness import sql
from support import ARMS, EXAMPLES, MESSY, protocol_for, small_study

from powerbandit import Trial, load_study, rehearsal
from powerbandit.policies.catalog import POLICIES
from powerbandit.world.world import World


def drive(protocol, live):
    ids = [f"p{at}" for at in range(protocol.model.participants)]

    def put(path, body):
        who, *rest = path.split("/")[3:]
        if len(rest) < 2:
            return live.withdraw(who) if rest else live.enroll(who, **body)
        return (live.decide if len(rest) == 2 else live.record_outcome)(who, int(rest[1]), **body)

    logs = rehearsal.simulate_with_draws(protocol, World(protocol.model), live, ids, 0)
    difference, different_actions = rehearsal.compare(rehearsal.drive(put, protocol, logs, ids), logs)
    assert (difference < 1e-9, different_actions, live.audit().findings) == (True, 0, ())
    return live.export()


WRAPPERS = ("clip", "drop", "flip")
LEARNERS = [(name, {}) for name in POLICIES] + [
    (name, ARMS) for name, policy in POLICIES.items() if policy.several_arms
]


@pytest.mark.parametrize(
    ("name", "tables", "wrapper"),
    [
        pytest.param(name, tables, wrapper, marks=[] if wrapper == WRAPPERS[at % 3] else [pytest.mark.long])
        for at, (name, tables) in enumerate(LEARNERS)
        for wrapper in WRAPPERS
    ],
)
def test_every_policy_and_wrapper(tmp_path, name, tables, wrapper):
    analysis = {"controls": "lag(outcome) + lag(action)"}
    study = small_study(**MESSY, **tables, policy={"name": name, "wrapper": wrapper}, analysis=analysis)
    study["effect"] |= {"between_sd": 0.3}
    study |= {"habituation": {}} if name == "ucbvi" else {}
    study["trial"] |= {"participants": 8, "days": 4}
    protocol = protocol_for(study, 0.2 if tables or wrapper == "drop" else np.linspace(0.05, 0.4, 8))
    with Trial(protocol, tmp_path / "trial.db") as live:
        drive(protocol, live)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wrapper", "arms"), [("pooled_thompson", "flip", {}), ("hierarchical_thompson", "drop", ARMS)]
)
def test_every_feature_at_once(db, name, wrapper, arms):
    study = small_study(
        **arms,
        trial={"decisions_per_day": 3, "days": 8, "cooldown": 1, "max_per_day": 1, "dropout": 0.3, "entry_days": 5},
        outcome={"better": "lower", "missing": 0.15, "delay": 2, "max": 5},
        bounds={"replan_days": 3},
        policy={"name": name, "wrapper": wrapper, "temperature": 2, "update_days": 2, "warm_up_days": 1},
    )
    study["context"]["x"] |= {"min": -1.5}
    study["effect"] |= {"cost": "0.1 + 0.2 * dose(0.5)"}
    study["policy"] |= {"moderators": "1 + x + dose(0.8)", "controls": "1 + lag(outcome)"}
    with Trial(protocol := protocol_for(study), db) as live:
        log = drive(protocol, live)
    assert min(log.held_back.sum(), log.screened.sum(), (log.fallback_kind == "implausible_context").sum()) > 0
    reviews = [json.loads(text)["day"] for (text,) in sql(db, "SELECT details FROM events WHERE kind = 'replan'")]
    assert sorted(reviews)[:3] == [3, 6, 9]


SHRUNKEN = {
    "brushing": {"trial.participants": 10, "trial.days": 16, "trial.entry_days": 9},
    "walking": {"trial.participants": 10, "trial.days": 5},
    "notifications": {"trial.participants": 40, "trial.days": 6, "outcome.baseline": "exp(-1.5 - 0.02 * day)"},
    "smoking": {"trial.participants": 8, "trial.days": 2},
    "engagement": {"trial.participants": 12, "trial.days": 10, "trial.entry_days": 6},
}


OTHERS = {"trial.participants": 16, "trial.days": 4}
IN_CI = ("mobile", "brushing", "messages", "notifications")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.stem, marks=[] if path.stem in IN_CI else [pytest.mark.long])
        for path in sorted(EXAMPLES.glob("*.toml"))
    ],
)
def test_an_example_through_http(name):
    result = rehearsal.rehearse(protocol_for(load_study(EXAMPLES / f"{name}.toml", SHRUNKEN.get(name, OTHERS)), 0.15))
    assert result.passed, result
    assert not [warning for warning in result.warnings if "could not be" in warning]
