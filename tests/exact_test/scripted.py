"""Live trials in which treatment changes nothing, so that one script of requests can be served under any draws."""

import zlib

import numpy as np

from powerbandit import Trial


def script(study, seed, late=0.3, corrected=0.15, shuffled=0.0, faults=0.0):
    """Calls of a `Trial`'s methods, each (time in decisions, name, arguments, options), in order.

    `late` outcomes come up to three days late, and `corrected` ones are put right within a week. `shuffled` decisions
    are requested after later ones. `faults` lack their context, or have a wild one, or a wild or withdrawn outcome.
    """
    random, trial, calls = np.random.default_rng(seed), study["trial"], []
    per_day = trial.get("decisions_per_day", 1)
    entries = np.rint(np.linspace(0, trial.get("entry_days", 0), trial["participants"])).astype(int).tolist()
    for at, entry in enumerate(entries):
        who, level = f"p{at}", random.normal(3, 0.5)
        calls.append((entry * per_day - 1.0, "enroll", (who,), {"entry_day": entry}))
        for number in range(trial["days"] * per_day):
            time = (
                entry * per_day + number + 0.4 * random.random() + random.integers(1, 4) * (random.random() < shuffled)
            )
            x, fault = random.normal(), random.integers(4) if random.random() < faults else None
            context = {0: {}, 1: {"x": 500.0}}.get(fault, {"x": x})
            available = bool(random.random() < trial.get("availability", 1))
            calls.append((time, "decide", (who, number), {"available": available, "context": context}))
            time += 0.1 + 0.4 * random.random() + 3 * per_day * random.random() * (random.random() < late)
            values = [level + 0.5 * x + random.lognormal(0, 0.7) - 1.3]
            if fault == 2 or random.random() < corrected:
                values.insert(0, 1e9 if fault == 2 else values[0] + random.normal())
            for value in values + [None] * int(fault == 3):
                calls.append((time, "record_outcome", (who, number, value), {}))
                time += 7 * per_day * random.random()
    return sorted(calls, key=lambda call: call[0])


def serve(protocol, db, calls, draw=None, policy=None):
    """The export. `draw(participant, decision)` replaces the trial's own draws, and fixes its learners' seeds."""
    with Trial(protocol, db, policy=policy) as trial:
        if draw is not None:
            trial._store.draw, trial._store.seed = draw, lambda who: zlib.crc32(who.encode()) // 2
        for _, name, arguments, options in sorted(calls, key=lambda call: call[0]):
            getattr(trial, name)(*arguments, **options)
        return trial.export()


def action(time, name, *arguments):
    """An operator's."""
    return time, name, (*arguments, "a test"), {"operator": "tester"}
