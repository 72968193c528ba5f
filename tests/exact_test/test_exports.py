"""A replay of a live trial's export is what the server would have done with the same requests and other draws."""

from functools import cache

import numpy as np
import pytest
from exact_test.plainly import DOSE, PAST, POOLED, RULES, analyze, replays_of, study_of
from exact_test.scripted import action, script, serve
from scipy import stats
from service.harness import restore
from support import ARMS, DATA, protocol_for, run, run_json

from powerbandit import Trial
from powerbandit.policies.pooled import PooledThompson

SMALL = {"trial": {"participants": 8, "days": 6, "entry_days": 2}}
BUSY = {"trial": {"decisions_per_day": 3, "days": 5, "cooldown": 0, "max_per_day": 2}}
REPLAN = {"bounds": {"replan_days": 2}, "effect": {"coefficients": [1.1, -0.9]}}
OPERATED = [
    action(3.7, "exclude", "p1"),
    action(5.2, "pause"),
    action(6.2, "resume"),
    action(8.7, "reinstate", "p1"),
    action(9.7, "exclude", "p2"),
]
CASES = {
    "pooled": ([POOLED, {"effect": {"between_sd": 0.3}, "outcome": {"delay": 1}}], OPERATED),
    "daily updates": ([POOLED, {"policy": {"update_days": 2, "warm_up_days": 1}}], OPERATED),
    "in order of decisions": ([{"policy": {"name": "ucbvi"}}], []),
    "rules and dose": ([POOLED, RULES, DOSE, {"effect": {"cost": 0.2}, "outcome": {"better": "lower"}}], []),
    "flipped": ([PAST, BUSY, {"policy": {"name": "oful", "wrapper": "flip"}}], []),
    "arms": ([POOLED, ARMS, {"policy": {"wrapper": "drop"}}], []),
    "solved again": ([POOLED, REPLAN], OPERATED),
    "solved again with rules": ([POOLED, REPLAN, BUSY, {"outcome": {"delay": 1}}], OPERATED),
}


def assert_replays_are_the_servers(tmp_path, protocol, calls, policy=None):
    random = np.random.default_rng(1)
    export = serve(protocol, tmp_path / "real.db", calls, cache(lambda *_: random.random()), policy)
    runner, draws, actions, probs = replays_of(export, protocol, 1, policy)
    given = dict(zip(zip(export.participant, export.decision, strict=True), draws[:, 0].tolist(), strict=True))
    again = serve(protocol, tmp_path / "again.db", calls, lambda *key: given[key], policy)
    assert (again.action != export.action).any()
    np.testing.assert_array_equal(actions[:, 0], again.action)
    np.testing.assert_allclose(probs[..., 0], again.filter(regex=r"^prob(_\d)?$").T, atol=1e-9)
    return runner, export, again


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_replay_is_the_server_with_other_draws(tmp_path, name):
    changes, operated = CASES[name]
    study = study_of(SMALL, *changes)
    calls = script(study, 0, shuffled=0.15, faults=0.1) + operated
    runner, export, again = assert_replays_are_the_servers(tmp_path, protocol_for(study), calls)
    assert runner.compiled
    assert export.fallback.notna().any()
    if name == "solved again with rules":
        assert (export.held_back != again.held_back).any()
        assert export.pi_min.nunique() > 1
        assert (export.pi_min == again.pi_min).all()


@pytest.mark.slow
def test_an_amendment_teaches_every_learner_again(tmp_path):
    study = study_of(SMALL, POOLED, BUSY, REPLAN)
    changed = {"policy": {"temperature": 0.5, "update_days": 2}, "effect": {"between_sd": 0.4}, "trial": {"days": 7}}
    first, second = protocol_for(study), protocol_for(study_of(SMALL, POOLED, BUSY, REPLAN, changed), 0.3)
    calls = [*script(study, 1, shuffled=0.1), action(7.7, "amend", second)]
    _, export, _ = assert_replays_are_the_servers(tmp_path, first, calls)
    results = [analyze(export, study=each, replays=99) for each in (first, second)]
    assert results[0].joint == results[1].joint
    assert results[0].rerandomization.exact
    assert "none of those" in analyze(export, study=protocol_for(study, 0.1), replays=99).rerandomization.problem


class Fussy(PooledThompson):
    """It fails on a very high outcome, until that is corrected."""

    def update(self, state, decision, feedback):
        if (feedback.outcome > 9).any():
            raise ArithmeticError
        super().update(state, decision, feedback)


class Uncopyable(PooledThompson):
    """The order of its lessons matters, it uses its seed, and its state cannot be copied."""

    def start(self, setting, size):
        (state := super().start(setting, size)).handle = (each for each in ())
        return state

    def probability(self, state, decision):
        return 0.9 * super().probability(state, decision) + 0.01 * (decision.seed % 10)

    def update(self, state, decision, feedback):
        state.sums = state.sums * np.where(feedback.seen, 0.9, 1.0)
        super().update(state, decision, feedback)


@pytest.mark.slow
@pytest.mark.parametrize("policy", [Fussy(1.0), Uncopyable(1.0)], ids=["fails", "cannot be copied"])
def test_a_users_policy_is_replayed_as_it_was_served(tmp_path, policy):
    study = study_of(SMALL, {"trial": {"availability": 1}, "analysis": {"controls": "1 + x"}})
    calls = script(study, 2, late=0.2)
    calls += [(at + 0.95, "record_outcome", ("p0", 2, value), {}) for at, value in ((4, 9.5), (7, 3.0))]
    runner, export, _ = assert_replays_are_the_servers(tmp_path, protocol_for(study, policy=policy), calls, policy)
    assert not runner.compiled
    assert (export.fallback_kind == "learner_failure").any() == isinstance(policy, Fussy)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder, study = (
        tmp_path_factory.mktemp("served"),
        study_of(SMALL, POOLED, {"analysis": {"test": "rerandomization"}}),
    )
    (folder / "protocol.json").write_text(protocol_for(study).text())
    calls = [*script(study, 3), action(9.7, "exclude", "p2")]
    random = np.random.default_rng(0)
    return folder, study, serve(folder / "protocol.json", folder / "trial.db", calls, cache(lambda *_: random.random()))


@pytest.mark.slow
def test_the_command_tests_an_exported_file(served):
    folder, study, export = served
    assert run("export", folder / "protocol.json", "--out", folder / "log.csv").returncode == 0
    options = ["--study", folder / "protocol.json", "--set", "analysis.replays=199", "--seed", 4, "--out", folder]
    found = run_json("analyze", folder / "log.csv", *options)
    assert (found["participants"], found["rerandomization"]["exact"], found["joint"]["replays"]) == (7, True, 199)
    assert "199 replays" in (folder / "analysis.html").read_text()
    by_study = analyze(export.sample(frac=1, random_state=0), study=study, replays=199, seed=4)
    assert by_study.joint == pytest.approx(found["joint"])
    assert by_study.rerandomization.bounds.startswith("the log's own")


def test_the_statistic_has_the_final_outcomes_and_the_learner_those_of_the_time(served):
    _, study, export = served
    protocol, cleaned = protocol_for(study), export.assign(outcome=export.outcome + 5 * export.action)
    assert analyze(cleaned, study=protocol, moderators="1", replays=999).joint["p_value"] <= 0.02
    assert analyze(export.drop(columns="events"), study=protocol).rerandomization.problem
    for damaged, words in (
        (export.drop(columns="outcome_history"), "lost its column 'outcome_history'"),
        (export.assign(outcome_history="[[1"), "damaged in 1 row"),
        (export[export.participant != "p2"], "do not give back"),
    ):
        assert words in analyze(damaged, study=protocol).rerandomization.problem


@pytest.mark.slow
@pytest.mark.parametrize("policy", [POOLED, {}], ids=["pooled", "alone"])
def test_an_erasure_ends_exactness(tmp_path, policy):
    study = study_of(SMALL, policy)
    calls = [call for call in script(study, 4) if call[2][0] != "p0" or call[0] < 6]
    export = serve(protocol := protocol_for(study), tmp_path / "trial.db", [*calls, action(6, "erase", "p0")])
    result = analyze(export, study=protocol, replays=99)
    assert not result.rerandomization.exact
    assert "A participant was erased" in result.serious_warnings[0]
    assert "whole and unchanged" not in result.serious_warnings[0]
    assert ("wald_p_value" in result.joint) == (policy is not POOLED)


def test_an_export_that_loses_a_column_still_leaves_out_the_excluded(served):
    _, study, export = served
    whole = analyze(export, study=study, test="wald")
    assert (whole.rows_read, whole.rows_excluded) == (len(export), export.excluded.sum())
    assert not any(words in " ".join(whole.warnings) for words in ("differs", "by hand", "lost", "Rows were"))
    for name in ("implausible", "events", "excluded", "outcome_history", "learned_until"):
        result = analyze(export.drop(columns=name), study=study, test="wald")
        assert result.effects.equals(whole.effects)
        assert (f"lost its column '{name}'" in " ".join(result.warnings)) == (name != "learned_until")
    bare = export[["participant", "decision", "available", "prob", "action", "outcome", "excluded"]]
    assert "were not left out" in " ".join(analyze(bare).warnings)


def test_edits_to_an_export_are_named(served):
    _, study, export = served
    protocol, treated = protocol_for(study), export.index[(export.action == 1) & (export.excluded == 0)]
    changed = export.assign(outcome=export.outcome.mask(export.index.isin(treated[:3]), 0.125))
    assert "in 'outcome_history', in 3 rows" in " ".join(analyze(changed, study=protocol, test="wald").warnings)
    for edited, words in (
        (export.assign(excluded=export.excluded.mask(export.index == treated[0], 1)), "marked by hand"),
        (export.assign(excluded=0), "cleared by hand"),
        (export.drop(export.sequence[export.events.isna()].idxmax()), "Rows were removed:"),
    ):
        result = analyze(edited, study=protocol, replays=19)
        assert not result.rerandomization.exact
        assert words in " ".join(result.warnings)


def test_ids_that_became_numbers_keep_the_exact_test(served):
    _, study, export = served
    numbered = export.assign(
        participant=export.participant.str[1:].astype(int), events=export.events.str.replace('"p2"', '"0002"')
    )
    assert analyze(numbered, study=protocol_for(study), replays=19).rerandomization.exact


def test_a_protocol_that_is_superseded_foreign_or_edited_is_named(tmp_path):
    study, changed = study_of(SMALL), study_of(SMALL, {"analysis": {"alpha": 0.01}})
    first, second = protocol_for(study), protocol_for(changed)
    export = serve(first, tmp_path / "trial.db", [*script(study, 0), action(7.7, "amend", second)])
    (edited := tmp_path / "edited.json").write_text(second.text().replace('"alpha": 0.01', '"alpha": 0.2'))
    for given, words in (
        (first, "not its latest protocol. It differs from the latest in analysis.alpha."),
        (study, "not that of its latest protocol"),
        (protocol_for(changed, 0.1), "none of those"),
        (edited, "changed after plan wrote it"),
    ):
        assert words in analyze(export, study=given, test="wald").warnings[0]
    for given in (second, changed):
        assert "protocol" not in " ".join(analyze(export, study=given, test="wald").warnings)


def test_a_rollback_ends_exactness(served):
    _, study, export = served
    event = '[{"kind": "rollback", "sequence": 9, "operator": "powerbandit", "reason": "Lost.", "participant": null, '
    event += '"recorded_at": "2026-01-01T00:00:00", "details": {}}]'
    result = analyze(export.assign(events=[event, *export.events[1:]]), study=protocol_for(study), replays=99)
    assert "lost rows" in result.serious_warnings[0]
    assert "not exact here" in result.headline()


def test_a_trial_of_the_first_format_can_be_tested(tmp_path):
    restore(DATA / "format_1" / "trial.sql", db := str(tmp_path / "trial.db"), tmp_path)
    with Trial(protocol := DATA / "format_1" / "protocol.json", db, read_only=True) as trial:
        export = trial.export()
    options = {"study": protocol, "moderators": "1", "controls": "1"}
    assert analyze(export, **options).rerandomization is None
    assert analyze(export, test="rerandomization", **options).rerandomization.exact


@pytest.mark.slow
def test_p_values_of_served_trials_are_uniform_under_the_null(tmp_path):
    study = study_of(POOLED, {"trial": {"participants": 6, "days": 3}, "analysis": {"controls": "1"}})
    protocol, random, p_values = protocol_for(study, 0.1), np.random.default_rng(0), []
    for seed in range(24):
        calls = script(study, seed, corrected=0.3)
        export = serve(protocol, tmp_path / f"{seed}.db", calls, cache(lambda *_: random.random()))
        p_values.append(analyze(export, study=protocol, moderators="1", replays=99, seed=seed).joint["p_value"])
    assert stats.kstest(p_values, "uniform").pvalue > 0.001
