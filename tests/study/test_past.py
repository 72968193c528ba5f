"""The memories, along a log and step by step, against their definitions written out."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from powerbandit.study.past import HELD_BACK, Event, Past
from powerbandit.study.tables import TrialTable

TRIAL = TrialTable(participants=3, days=4, decisions_per_day=5, cooldown=1, max_per_day=2)
PAST = Past(["lag(outcome)", "lag(action)", "dose(0.8)", "dose(0.0)"], TRIAL)


def written_out(earlier, number, delay):
    """`earlier` are the participant's (decision, action, outcome) before this one."""
    known = [outcome for at, _, outcome in earlier if at < number - delay and not np.isnan(outcome)]
    treated = [at for at, action, _ in earlier if action]
    return {
        "lag(outcome)": known[-1] if known else np.nan,
        "lag(action)": earlier[-1][1] if earlier else 0,
        "dose(0.8)": sum(0.2 * 0.8 ** (number - 1 - at) for at in treated),
        "dose(0.0)": number - 1 in treated,
        HELD_BACK: number - 1 in treated or sum(at // 5 == number // 5 for at in treated) >= 2,
    }


ROWS = st.tuples(st.integers(0, 2), st.integers(0, 19), st.integers(0, 2), st.sampled_from([np.nan, 0, 1.5, -4]))


@given(st.lists(ROWS, min_size=1, max_size=40, unique_by=lambda row: row[:2]), st.integers(0, 3))
def test_along_a_log_with_gaps(rows, delay):
    rows.sort(key=lambda row: row[:2])
    who, number, action, outcome = np.array(rows, dtype=float).T
    found = PAST.along(np.searchsorted(who, who), number, action, outcome, delay)
    for at, row in enumerate(rows):
        for name, value in written_out([each[1:] for each in rows[:at] if each[0] == row[0]], row[1], delay).items():
            np.testing.assert_allclose(1.0 * found[name][at], 1.0 * value, atol=1e-15, err_msg=name)


@given(st.lists(ROWS, min_size=1, max_size=20))
def test_step_by_step(rows):
    state, earlier = PAST.start(1), []
    for number, (_, _, action, outcome) in enumerate(rows):
        found = PAST.variables(state, number, np.nan)
        for name, value in written_out(earlier, number, 0).items():
            np.testing.assert_allclose(1.0 * found[name][0], 1.0 * value, atol=1e-15, err_msg=name)
        state = PAST.after(state, Event(number, np.array([action]), np.nan_to_num(outcome), not np.isnan(outcome)))
        earlier.append((number, action, outcome))
