import itertools
import re

import numpy as np
import pytest
from support import ARMS, DATA, shared, shared_plan, small_study

from powerbandit import load_study, plan, save
from powerbandit.report.benefit import most_treatments_a_day
from powerbandit.study.past import HELD_BACK, Past

CODE = re.compile(r"%%|[*^~`=<>_]|\w\(|[a-z]\.[a-z]|Intercept|\bnan\b|\bNone\b| ,|  ")


@pytest.fixture
def opened(tmp_path, page):
    """Plan a study, and open its report. Whatever the study, the methods must hold no code."""

    def open_report(study, trials=100, **options):
        result = shared_plan(study, trials=trials, **options)
        save(result, tmp_path)
        page.goto((tmp_path / "report.html").as_uri())
        assert not CODE.search(page.inner_text("#methods"))
        return result

    return open_report


@pytest.mark.slow
def test_the_heartsteps_report_in_a_browser(tmp_path, page, opened):
    result = opened(shared("studies/heartsteps.toml"))
    np.testing.assert_allclose(result.protocol.model.coefficients[0], [0.50743687, -0.01848427], rtol=1e-6)
    assert str(shared("reference").parent) not in (tmp_path / "protocol.json").read_text(encoding="utf-8")
    assert "they are uncertain" in page.inner_text("main")
    assert "resampled from the pilot" in page.inner_text("#methods")
    assert "normal noise" not in page.inner_text("#methods")


@pytest.mark.slow
def test_the_report_opens_offline_and_text_stays_text(tmp_path, page):
    name = "<img src=x onerror=alert(1)> $a_$"
    result = plan(small_study(policy={"name": "pooled_thompson"}, scenario={name: {"effect_scale": 0.5}}), trials=40)
    save(result, tmp_path)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
    assert f"between {result.pi_min:g} and {result.pi_max:g}" in page.inner_text(".answer")
    assert name in page.inner_text("main")
    assert "not on the published proofs" in page.inner_text("#methods")
    assert "tested alone" in page.inner_text("#methods")
    assert page.locator(".failed").count() == 0


@pytest.mark.slow
def test_the_methods_hold_every_assumption(page, opened):
    result = opened(
        small_study(
            trial={"participants": 30, "decisions_per_day": 4, "cooldown": 1, "dropout": 0.2, "entry_days": 3},
            bounds={"lowest": 0.25, "highest": 0.6, "replan_days": 4},
            effect={"moderators": "1 + dose(0.8)", "coefficients": [-0.9, 0.4], "cost": 0.2, "between_sd": 0.1},
            outcome={"better": "lower", "skew": 1, "baseline_sd": 0.3, "missing": 0.1, "delay": 2},
            analysis={"moderators": "1", "test": "rerandomization", "replays": 999},
            policy={"name": "thompson", "update_days": 2, "warm_up_days": 1},
        )
    )
    methods = page.inner_text("#methods")
    for fact in (
        *("Lower outcomes are better", "cost is 0.2", "next decision will be neither", "never get more than 2"),
        *("prior is normal", "outcomes every 2 days", "first day", "below 0.25 or above 0.6", "again every 4 days"),
        *("average effect is zero", "999 times", "shared one critical value", "skewness 1", "autocorrelation of 0.4"),
        *("−0.9, plus 0.4 times the recent dose", "keeps 80%", "deviation of 0.3", "deviation of 0.1", "80% of dec"),
        *("over 3 days", "20% drop out", "10% of outcomes are missing", "after 2 further decisions"),
    ):
        assert fact in methods
    assert "tested alone" not in page.inner_text("main")
    assert "above a price" in page.inner_text("main")
    assert f"{result.treatments_per_day:.2f} treatments a day" in page.inner_text("#burden")
    assert page.inner_text("#set-by").startswith("Both bounds are set by the study's own limits.")
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5


@pytest.mark.slow
def test_an_invalid_plan_says_so_first_and_not_by_colour_alone(page, opened):
    result = opened(small_study(trial={"participants": 8, "days": 20}, analysis={"variance": "asymptotic"}), 500)
    assert not result.valid
    assert "not valid" in page.inner_text(".answer")
    assert "Keep" not in page.inner_text(".answer")
    assert "not valid" in page.inner_text("#methods")
    assert "FAILED" in page.inner_text("#checks tr:has-text('Type 1 error')")
    assert "Passed" in page.inner_text("#checks tr:has-text('worst case')")
    assert page.inner_text(".serious").startswith("▲ SERIOUS WARNING")
    assert page.inner_text(".warning").startswith("Note.")


@pytest.mark.slow
def test_a_benefit_that_is_only_more_treatment_is_called_that(page, opened):
    """The effect is always good and very large, so the bounds reach the floor and the best policy is a constant."""
    study = small_study(
        trial={"participants": 40, "days": 100},
        effect={"moderators": "1", "coefficients": [2]},
        policy={"name": "fixed", "prob": 0.995},
    )
    opened(study, floor=0.05)
    assert "simply giving everyone more treatments does as well" in page.inner_text(".answer")
    assert "set by the floor of 0.05" in page.inner_text("#set-by")
    assert "0.995 is not what participants get" in page.inner_text(".serious")
    assert "takes in" not in page.inner_text("#methods")


@pytest.mark.slow
def test_harm_and_a_steered_effect_are_in_the_summary_and_the_methods(page, opened):
    result = opened(DATA / "steered_dose.toml")
    for place in (".answer", "#methods"):
        assert f"{result.estimands.under_policy[0]:.2g} under this policy, against 0.38 at even" in page.inner_text(
            place
        )
        assert "because the effect depends on the recent dose" in page.inner_text(place)
        assert "worse under this policy" in page.inner_text(place)
    assert "Benefit share" not in page.inner_text(".cards")
    assert page.locator("#guesses tr:has-text('next few outcomes worse') td").nth(3).inner_text().startswith("✗ −")


@pytest.mark.slow
def test_each_arm_has_its_own_effect_in_words_and_so_has_each_test(page, opened):
    secondary = {"which": {"contrast": "a - b", "moderators": "1 + x", "terms": ["x"], "alternative": "benefit"}}
    opened(small_study(**ARMS, trial={"participants": 20}, secondary=secondary))
    assert "“which” tests “a” against “b”, one-sided" in page.inner_text(".answer")
    assert "comparing each treatment against no treatment" in page.inner_text("#methods")
    assert "Passed" in page.inner_text("#checks tr:has-text('worst case (which: “a” against “b”)')")
    assert "“a”, as a difference in means, is 0.9, plus 0.5 times “x”" in page.inner_text("#methods")
    assert "“b”, as a difference in means, is 0.7, minus 0.8 times “x”" in page.inner_text("#methods")


@pytest.mark.parametrize(("cooldown", "most"), [(0, None), (0, 4), (1, None), (2, None), (2, 2), (1, 9), (8, None)])
def test_the_most_treatments_a_day_is_what_the_rules_allow(cooldown, most):
    """Against every sequence of actions in a day, put to the rules that the simulator and the server use."""
    trial = load_study(small_study(trial={"decisions_per_day": 7, "cooldown": cooldown, "max_per_day": most})).trial
    days = np.array(list(itertools.product((0.0, 1.0), repeat=7)))
    first, index = np.repeat(np.arange(0, days.size, 7), 7), np.tile(np.arange(7), len(days))
    held = Past((), trial).along(first, index, days.ravel(), np.zeros(days.size), 0)[HELD_BACK]
    allowed = ~(held * days.ravel()).reshape(days.shape).any(axis=1)
    assert most_treatments_a_day(trial) == days[allowed].sum(axis=1).max()
