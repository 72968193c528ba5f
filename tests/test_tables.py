import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA

import powerbandit
from powerbandit.tables import readable, table_text


def test_a_result_prints_plain_headings_and_keeps_its_keys():
    design = powerbandit.closed_form(DATA / "mobile.toml")
    for view in (str(design), design._repr_html_()):
        assert "Power at the bounds" in view and "80.0%" in view and "power_at_bounds" not in view
    assert "power_at_bounds" in design.tidy() and "power_at_bounds" in design.to_dict()["tests"][0]


def test_estimates_are_rounded_by_their_errors():
    table = pd.DataFrame(
        {
            "term": ["(Intercept)", "day_2"],
            "estimate": [1234.56789, -0.01851234],
            "std_error": [0.2345678, 0.00612345],
            "df": [np.inf, 32.0],
            "p_value": [1e-9, 0.0496123],
        }
    )
    assert table_text(table).splitlines() == [
        "Term         Estimate      SE  df  p-value",
        "-----------  --------  ------  --  -------",
        "(Intercept)  1,234.57    0.23      <0.0001",
        "day_2         -0.0185  0.0061  32   0.0496",
    ]


def test_each_measure_has_its_own_format():
    rows = [("rejection_rate (At_home)", 0.81234, 0.0039), ("a_new_thing", 2.34567, np.nan)]
    assert readable(pd.DataFrame(rows, columns=["measure", "value", "std_error"])).to_numpy().tolist() == [
        ["Rejection rate (At_home)", "81.2%", "0.4%"],
        ["A new thing", "2.346", ""],
    ]


def test_a_swept_key_stays_as_it_was_typed():
    table = pd.DataFrame({"analysis.power": [0.80125], "regret": [12.3456], "regret_se": [0.123], "pi_min": [None]})
    assert readable(table).to_dict("records") == [
        {"analysis.power": "0.80125", "Regret (SE)": "12.35 (0.12)", "Lower bound": ""}
    ]


@given(st.floats(-1e9, 1e9), st.floats(1e-12, 1e6))
def test_rounding_is_small_beside_the_error_or_the_value(value, error):
    shown = readable(pd.DataFrame({"estimate": [value], "std_error": [error]})).Estimate[0]
    assert float(shown.replace(",", "")) == pytest.approx(value, rel=5e-4, abs=error / 19)
