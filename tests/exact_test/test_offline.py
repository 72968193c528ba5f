"""With phones that go offline, a replay is what the server and the phones would have done under other draws."""

import json
import shutil
from functools import cache

import numpy as np
import pytest
from exact_test.phones import Phones, as_ledger
from exact_test.plainly import POOLED, RULES, analyze, study_of
from exact_test.scripted import action
from service.harness import capped
from support import protocol_for

from powerbandit import Trial
from powerbandit.analysis.source import Source
from powerbandit.data.write import csv_text
from powerbandit.exact_test import batches, check
from powerbandit.exact_test.runner import draws_of

SMALL = {"trial": {"participants": 5, "days": 4, "entry_days": 1}, "analysis": {"controls": "1"}}
SMALL |= {"effect": {"moderators": "1", "coefficients": [1.2]}}
SHORT_RULES = RULES | {"trial": RULES["trial"] | {"days": 3}}
DOSE = {"policy": {"controls": "1 + x + dose(0.7) + lag(outcome)"}}
ARMS = {"effect": {"coefficients": None}, "arm": {"a": {"coefficients": [1.2]}, "b": {"coefficients": [1.0]}}}
OPERATED = [action(2.7, "exclude", "p1"), action(3.9, "pause"), action(4.9, "resume"), action(5.7, "reinstate", "p1")]
REVIEWED = {"bounds": {"replan_days": 1}}
CASES = {
    "rules and dose": ([POOLED, SHORT_RULES, DOSE], []),
    "operated and reviewed": ([POOLED, REVIEWED, {"policy": {"update_days": 1}}], OPERATED),
    "arms": ([POOLED, ARMS, {"policy": {"wrapper": "drop"}}], []),
    "in order of decisions": ([{"policy": {"name": "hierarchical_thompson"}}, SHORT_RULES], []),
}
ROUGH = {"offline": 0.3, "lost": 0.3}


def run(protocol, study, db, operated=(), draws=None, **options):
    """The phones' ledger and the export. `draws` are the online and the offline ones, by participant and decision."""
    random = np.random.default_rng(5)
    with Trial(protocol, db) as trial:
        trial._store.draw, trial._store.offline_draw = draws or [cache(lambda *_: random.random()) for _ in range(2)]
        ledger = Phones(trial, study, 0, **ROUGH | options).run(operated)
        assert trial.audit().findings == ()
        return ledger, trial.export()


def assert_a_replay_is_another_trial(tmp_path, protocol, study, operated):
    ledger, export = run(protocol, study, tmp_path / "real.db", operated)
    assert as_ledger(export) == ledger
    source = Source(export, {}, [], check.columns_needed(protocol), protocol.study)
    runner, keys = check.reproduce(source, protocol, None).runner, batches.keys_of(0, 0, 1)
    runner.with_keys(keys, tape := np.zeros((runner.height, 1)))
    history, online, offline = runner.history, {}, {}
    for row, (who, number) in enumerate(zip(history.decisions.participant, history.decisions.number, strict=True)):
        (offline if history.decisions.offline[row] else online)[history.log.ids[who], number] = float(
            draws_of(keys, row)[0]
        )
    draws = lambda *key: online[key], lambda *key: offline.get(key, 0.5)
    other, again = run(protocol, study, tmp_path / "again.db", operated, draws)
    rows = np.argsort(history.log.order)
    actions, probs = (runner.records.view(tape, name)[..., rows, 0] for name in ("action", "prob"))
    assert other != ledger
    assert actions.tolist() == [other[key].action for key in sorted(other)]
    np.testing.assert_allclose(np.atleast_2d(probs)[-1], again.filter(regex=r"^prob(_\d)?$").iloc[:, -1], atol=1e-9)
    assert (history.caveats, runner.compiled) == ([], True)
    return export, again


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_replay_is_the_phones_ledger_under_other_draws(tmp_path, name):
    changes, operated = CASES[name]
    study = study_of(SMALL, *changes)
    export, again = assert_a_replay_is_another_trial(tmp_path, protocol_for(study), study, operated)
    unused = export.dropna(subset=["unused_answer"])
    assert any(
        json.loads(cell)[0][0] < place for cell, place in zip(unused.outcome_history, unused.sequence, strict=True)
    )
    assert (export.groupby("participant").sequence.diff() < 0).any()
    if "cooldown" in study["trial"]:
        assert (export.held_back != again.held_back)[export.offline == 1].any()


@pytest.mark.slow
def test_reports_may_straddle_an_amendment(tmp_path):
    study = study_of(SMALL, POOLED, SHORT_RULES)
    second = capped(study, 0.4)
    export, _ = assert_a_replay_is_another_trial(tmp_path, protocol_for(study), study, [action(6.9, "amend", second)])
    assert (export.prob <= export.pi_max).all()
    assert export.query("offline == 1 and sequence > sequence.median()").prob.max() == 0.5


@pytest.fixture(scope="module")
def offline_trial(tmp_path_factory):
    folder, study = tmp_path_factory.mktemp("offline"), study_of(SMALL, POOLED, SHORT_RULES, DOSE)
    with Trial(protocol := protocol_for(study), folder / "trial.db") as trial:
        Phones(trial, study, 1, **ROUGH).run()
        return study, protocol, folder / "trial.db", trial.export()


def test_a_saved_export_stays_exact_when_someone_is_anonymized(offline_trial, tmp_path):
    _, protocol, db, before = offline_trial
    with Trial(protocol, shutil.copy(db, tmp_path)) as trial:
        pseudonym = trial.anonymize("p0", "They asked.")["participant"]  # it sorts first too
        (path := tmp_path / "log.csv").write_text(csv_text(after := trial.export()), encoding="utf-8")
        assert (trial.audit().findings, trial.audit().seal_and_draw_only) == ((), ())
    assert after.drop(columns="events").replace(pseudonym, "p0").equals(before.drop(columns="events"))
    results = [analyze(log, study=protocol, replays=99) for log in (before, path)]
    assert (results[1].rerandomization.exact, results[1].joint) == (True, pytest.approx(results[0].joint))


def test_phones_that_ignore_the_rules_end_exactness(offline_trial, tmp_path):
    study, protocol, *_ = offline_trial
    ledger, export = run(protocol, study, tmp_path / "trial.db", obey=False)
    result = analyze(export, study=protocol, replays=19)
    assert (as_ledger(export), export.breach.notna().any()) == (ledger, True)
    assert (result.rerandomization.problem, result.rerandomization.exact) == (None, False)
    assert "A phone did not follow" in result.serious_warnings[0]


def test_damage_to_the_offline_columns_is_found(offline_trial):
    _, protocol, _, export = offline_trial
    for damaged, words in (
        (export.drop(columns="offline"), "lost its column 'offline'"),
        (export.assign(unused_answer=export.unused_answer.str[:-9]), "'unused_answer' is damaged"),
        (export.assign(prob=export.prob.mask((export.offline * export.available) == 1, 0.6)), "do not give back"),
    ):
        assert words in analyze(damaged, study=protocol, replays=19).rerandomization.problem
