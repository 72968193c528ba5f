"""The manual's recipe from prompts and minutes to a log, against a plain loop, across a change of the clocks."""

import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from support import ROOT

from powerbandit import analyze

MINUTE = timedelta(minutes=1)


def test_the_recipe(tmp_path, monkeypatch):
    random, start, prompts, steps = np.random.default_rng(0), datetime(2026, 3, 7, 14, tzinfo=UTC), [], {}
    for who, slot in ((f"{who:03}", slot) for who in range(12) for slot in range(10)):
        hour, action = start + timedelta(hours=5 * slot), int(random.random() < 0.6)
        sent = hour + timedelta(seconds=int(random.choice([0, 20, 599, 600])))
        prompts.append((who, sent.astimezone(ZoneInfo("America/New_York")), 1, 0.6, action))
        for minute in (hour + at * MINUTE for at in range(-35, 45) if random.random() < 0.9):
            steps[who, minute] = random.poisson(20 if action and minute >= sent else 10)
    log = pd.DataFrame(prompts, columns=["participant", "sent", "available", "prob", "action"])
    minutes = pd.DataFrame([(*key, count) for key, count in steps.items()], columns=["participant", "minute", "steps"])
    monkeypatch.chdir(tmp_path)
    log.to_csv("prompts.csv", index=False)
    pd.concat([minutes, minutes.sample(200, random_state=0)]).to_csv("minutes.csv", index=False)
    page = (ROOT / "docs" / "logs.md").read_text(encoding="utf-8")
    exec(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[-1], {})

    def total(who, low, high):
        """Of the whole minutes between two instants."""
        counts = [count for (whose, at), count in steps.items() if whose == who and low <= at and at + MINUTE <= high]
        return 30 * np.mean(counts) if len(counts) >= 25 else np.nan

    made, reach = pd.read_csv("log.csv"), timedelta(minutes=30, seconds=59)
    for row, (who, sent, *_) in list(enumerate(prompts))[::3]:
        sent = sent.astimezone(UTC)
        expected = total(who, sent - reach, sent), total(who, sent, sent + reach)
        np.testing.assert_allclose(made.loc[row, ["before", "after"]].astype(float), expected)
    assert 0 < made.after.isna().sum() < 20
    (flags,) = re.findall(r"Then analyse `log.csv` with `(.*?)`", page)
    options = {key: value.strip('"') for key, value in re.findall(r'--(\w+) (".*?"|\S+)', flags)}
    effect = analyze("log.csv", **options).effects.iloc[0]
    assert abs(effect.estimate - np.log(2)) < 4 * effect.std_error < 0.1
