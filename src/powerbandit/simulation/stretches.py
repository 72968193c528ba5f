"""Many decisions at a time. The world is worked out ahead with NumPy, and handed to the compiled loop as a script."""

from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from powerbandit.packs import WIDTH
from powerbandit.policies.compiled import Compiled
from powerbandit.policies.wrappers import WRAPPERS
from powerbandit.simulation import loop
from powerbandit.simulation.batch import Batch, Scene
from powerbandit.simulation.draws import stream_key
from powerbandit.simulation.job import Job
from powerbandit.simulation.world import World
from powerbandit.study.terms import LAG_ACTION, LAG_OUTCOME, Terms

GROUP = 528
"""Participants who go through a stretch together: few enough for their state to stay in the second cache."""
LONGEST_STRETCH = 2_000_000
"""In decisions. Ctrl-C takes effect between stretches."""
SCRIPT_NUMBERS = 2_000_000
"""What differs between participants should fit the last cache."""


class Source(NamedTuple):
    """A row that the loop makes for itself."""

    kind: int
    position: int


_LAGS = {LAG_OUTCOME: Source(loop.PAST, loop.LAST_OUTCOME), LAG_ACTION: Source(loop.PAST, loop.LAST_ACTION)}


def compiles(job: Job) -> bool:
    """Whether everything is built in, and the actions reach later decisions only through the learner and plain lags."""
    world, randomizer = job.environment, job.randomizer
    controls = [column for analysis in job.model.analyses for column in analysis.controls.columns]
    return (
        job.model.arms == 2
        and type(world) is World
        and not world.steerable
        and isinstance(randomizer.policy, Compiled)
        and isinstance(randomizer.wrapper, str)
        and all(column.name in _LAGS or not column.variables & _LAGS.keys() for column in controls)
    )


class Stretches:
    def __init__(self, batch: Batch) -> None:
        job, model, size = batch.job, batch.model, batch.size
        policy, wrapper, world = job.randomizer.policy, job.randomizer.wrapper, job.environment
        assert isinstance(policy, Compiled) and isinstance(wrapper, str) and isinstance(world, World)
        self.batch, self.world, self.kernels = batch, world, (WRAPPERS[wrapper], *policy.kernels[:3])
        self.terms = [terms for analysis in model.analyses for terms in (analysis.controls, analysis.moderators)]
        edges = list(accumulate((terms.width for terms in self.terms), initial=loop.TERMS))
        members, delay = model.participants * job.randomizer.pools, min(model.study.outcome.delay, batch.steps)
        self.rules = loop.Rules(
            _whole_trials(members) if members else GROUP,
            members,
            delay,
            float(world.persistence),
            world.binary,
            np.array([stream_key("action"), stream_key("noise")]),
            np.array([edges[at : at + 3] for at in range(0, len(self.terms), 2)], dtype=np.int64),
        )
        past = np.zeros((loop.FIRST_NOISE + 1, size))
        past[loop.NO_OUTCOME], past[[loop.NOISE, loop.FIRST_NOISE]] = 1.0, batch.world.noise
        waiting = np.empty(((delay + 1) * edges[-1] if delay else 0, size))
        self.memory = loop.Memory(batch.draws.keys, batch.state, batch.tests.books, batch.totals, past, waiting)
        varying = len(_script(self._rows(batch.observe(0, {}, 1)), 0, 1, size).varying)
        self.length = max(1, min(LONGEST_STRETCH, SCRIPT_NUMBERS // max(varying, 1)) // size)

    def advance(self, step: int) -> int:
        """Run a stretch, and give the next step. Results do not depend on where a stretch ends."""
        batch = self.batch
        steps = min(self.length, batch.steps - step)
        scene = batch.observe(step, {}, steps)
        script = _script(self._rows(scene), step, steps, batch.size)
        record = np.empty((0 if batch.job.collect is None else 3, steps, batch.size))
        if bad := loop.run_stretch(self.kernels, self.rules, script, self.memory, record):
            raise batch.job.randomizer.refusal(bad)
        if len(record):
            prob, action, outcome = record
            np.copyto(outcome, np.nan, where=~scene.recorded)
            flags = [np.broadcast_to(each, prob.shape) for each in (scene.present, scene.available)]
            context = {name: np.broadcast_to(each, prob.shape) for name, each in scene.context.items()}
            contexts = [{name: each[at] for name, each in context.items()} for at in range(steps)]
            batch.log += zip(*flags, prob, action, outcome, contexts, strict=True)
        return step + steps

    def _rows(self, scene: Scene) -> list[Any]:
        """The frame's rows from `loop.SCRIPTED` on."""
        batch, job = self.batch, self.batch.job
        floors = job.bounds.floors[scene.index if job.bounds.scheduled else 0]
        bounds = floors[..., 1], 1 - floors[..., 0]
        uniforms = batch.given_uniforms(scene)
        rows = [scene.index, scene.baseline, scene.situation.effect, batch.world.sd]
        rows += [1.0 if flags is batch.everyone else flags for flags in (scene.available, scene.recorded)]
        rows += [*bounds, *job.randomizer.apparent_bounds(*bounds)]
        rows.append(Source(loop.UNIFORM_DRAW, 0) if uniforms is None else uniforms)
        rows.append(self.world.pilot_noise(batch.world) if self.world.real_noise else Source(loop.NORMAL_DRAW, 1))
        return rows + [row for terms in self.terms for row in _term_rows(terms, scene)]


def _whole_trials(members: int) -> int:
    """A group of about the usual size. It is best made of whole packs, and worst if its rows share cache sets."""
    sizes = range(max(1, 3 * GROUP // 4 // members) * members, max(members, 5 * GROUP // 4) + 1, members)
    return min(sizes, key=lambda size: (size % 128 == 0, size % WIDTH))


def _term_rows(terms: Terms, scene: Scene) -> list[Any]:
    varying, table = dict(terms.varying), terms.table
    rows = [
        _LAGS.get(column.name) or column(scene.values) if table is None or row in varying else table[row][scene.index]
        for row, column in enumerate(terms.columns)
    ]
    return rows + [Source(loop.PAST, loop.NO_OUTCOME)] * terms.marked


def _script(rows: list[Any], first: int, steps: int, size: int) -> loop.Script:
    height = loop.SCRIPTED + len(rows)
    sources, common = np.full((height, 2), loop.COMMON, dtype=np.int64), np.empty((height, steps, 1))
    varying: dict[int, tuple[int, Any]] = {}
    for at, row in enumerate(rows, start=loop.SCRIPTED):
        if isinstance(row, Source):
            sources[at] = row
        elif getattr(row, "shape", ())[-1:] in ((), (1,)):
            common[at] = row
        else:
            sources[at] = loop.VARYING, varying.setdefault(id(row), (len(varying), row))[0]
    packed = np.empty((len(varying), steps, size))
    for position, row in varying.values():
        packed[position] = row
    return loop.Script(first, sources, common[..., 0], packed)
