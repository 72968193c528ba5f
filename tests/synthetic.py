"""Logs with a known truth, made without the simulator. The tests and benchmarks/analysis.py share them."""

import numpy as np
import pandas as pd
from scipy import special

OUTCOMES = {
    "normal": lambda random, mean: 5 + mean + random.normal(size=mean.shape),
    "rounded": lambda random, mean: np.round(50 + 10 * mean + 15 * random.normal(size=mean.shape)),
    "heavy tails": lambda random, mean: mean + random.standard_t(3, mean.shape),
    "lognormal": lambda random, mean: np.exp(mean + random.normal(size=mean.shape)),
    "steps": lambda random, mean: (
        np.round(np.exp(4 + mean + 1.2 * random.normal(size=mean.shape))) * (random.random(mean.shape) < 0.6)
    ),
    "count": lambda random, mean: random.negative_binomial(2, 2 / (2 + np.exp(mean))),
    "binary": lambda random, mean: 1 * (random.random(mean.shape) < special.expit(mean)),
    "scale": lambda random, mean: np.clip(np.round(4 + mean + 1.5 * random.normal(size=mean.shape)), 1, 7),
}
SOUND_MODEL = {"moderators": "day + place", "controls": "stress + age + lag(outcome) + lag(action)"}


def sound_log(seed, outcome=None):
    """A log with nothing wrong. Its size, outcome, bounds and way of adapting all vary with the seed."""
    random = np.random.default_rng(seed)
    size, days = random.choice([20, 40, 100]), random.choice([20, 45, 90])
    draw = OUTCOMES[outcome or random.choice(list(OUTCOMES))]
    bound, eagerness = random.choice([0.15, 0.2, 0.3]), random.choice([0, 0.3, 3])
    age, personal = random.integers(18, 90, size), 0.4 * random.normal(size=size)
    lean, last, rows = np.zeros(size), np.zeros(size), []
    for day in range(days):
        stress, available = random.normal(size=size), random.random(size) < 0.8
        prob = np.clip(special.expit(eagerness * (lean + stress - last)), bound, 1 - bound)
        last = 1 * (available & (random.random(size) < prob))
        y = draw(random, personal + 0.3 * stress + 0.2 * last)
        lean += 0.3 * (last - prob) * available * np.sign(y - y.mean())
        row = {"participant": np.arange(size), "decision": day, "day": day, "available": 1 * available, "prob": prob}
        place = random.choice(["home", "work", "other"], size, p=[0.6, 0.3, 0.1])
        rows.append(pd.DataFrame(row | {"action": last, "outcome": y, "stress": stress, "age": age, "place": place}))
    return pd.concat(rows, ignore_index=True)


DIRECT, INDIRECT = 0.8 * 0.3, 0.8 * 0.6 * 0.5


def distal_log(seed, participants=100, decisions=20, curve=0.0):
    """A prompt adds 0.3 to the final outcome, and 0.6 to a mediator that adds 0.5; 80% of decisions are available."""
    random, shape = np.random.default_rng(seed), (participants, decisions)
    x = random.normal(size=shape)
    trait = random.normal(size=(participants, 1)) + np.zeros(shape)
    available, prob = random.random(shape) < 0.8, special.expit(0.4 * x)
    action = available & (random.random(shape) < prob)
    mediator = 0.6 * action + 0.4 * x + random.normal(size=shape)
    final = (0.3 * action + 0.5 * mediator + 0.2 * x).sum(axis=1, keepdims=True) + trait + curve * abs(trait)
    columns = {"x": x, "trait": trait, "available": available, "prob": prob, "action": action, "m": mediator}
    columns |= dict(zip(("participant", "decision"), np.indices(shape), strict=True))
    columns["outcome"] = final + random.normal(size=(participants, 1))
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


MESSAGES = {"untreated": "none", "prob": {"walk": 0.3, "stand": 0.3}}


def messages_log(seed=0, participants=30, decisions=30):
    """Two kinds of message by name, at HeartSteps' probabilities. Treatment and a high x make outcomes `lost`."""
    random, size = np.random.default_rng(seed), participants * decisions
    log = pd.DataFrame({"participant": np.arange(size) // decisions, "decision": np.arange(size) % decisions})
    available, x = random.random(size) < 0.8, random.normal(size=size)
    arm = available * random.choice(3, size, p=[0.4, 0.3, 0.3])
    mean = 0.5 * x + np.array([0, 0.5, 0.1])[arm]
    log = log.assign(available=1 * available, x=x, arm=arm, action=np.array(["none", "walk", "stand"])[arm])
    log = log.assign(outcome=mean + random.normal(size=size), count=random.poisson(np.exp(mean)))
    return log.assign(lost=random.random(size) < special.expit(-1.7 + (arm > 0) * (0.9 + 0.6 * x)))


def teams_log(seed, teams=12, members=4, decisions=15):
    """Each team's members get the same action, and share some of their noise. Treatment has no effect."""
    random, shape = np.random.default_rng(seed), (teams, members, decisions)
    team, member, decision = np.indices(shape)
    shared = teams, 1, decisions
    outcome = random.normal(size=shared) + random.normal(size=(teams, 1, 1)) + random.normal(size=shape)
    columns = {"participant": member * teams + team, "team": team, "decision": decision, "outcome": outcome}
    columns |= {"action": 1 * (random.random(shared) < 0.5), "available": 1, "prob": 0.5}
    return pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})
