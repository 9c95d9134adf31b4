"""The pace of every optimizer on a whole job, from one side-by-side measurement.

Stored runs come from other days and machines, so they give only their figures and their steps. Here
the scripts run in turns, each in a new process, on epochs that are cut to about TURN_SECONDS.
"""

import json
import math
from functools import partial
from pathlib import Path

import keras

from benchmarks.cost.turns import Clock, Pause, in_turns
from benchmarks.job import Job, Trial
from benchmarks.jobs import whole
from benchmarks.runner import Runner
from benchmarks.targets import Pace

TURNS, TURN_SECONDS = 5, 1.5


def measure(runner: Runner, job: Job) -> None:
    """Replace the job's paces in the suite's folder."""
    seconds = runner.run(job, job.contenders[0], 0).seconds or 1
    share = min(TURN_SECONDS * whole.RECIPES[job.name].epochs / seconds, 1)
    scripts = {c.name: partial(_pace, job.name, n, share) for n, c in enumerate(whole.CONTENDERS)}
    measured = stored(runner.store.folder) | {key(job.name, job.backend): in_turns(scripts)}
    (runner.store.folder / "paces.json").write_text(json.dumps(measured, indent=1) + "\n", "utf-8")


def key(name: str, backend: str) -> str:
    """A job's name, and the backend if that is not the job's own."""
    is_own = any((job.name, job.backend) == (name, backend) for job in whole.JOBS)
    return name if is_own else f"{name} on {backend}"


def stored(folder: Path) -> dict[str, dict[str, Pace]]:
    """The paces by the job's `key` and the contender's name."""
    path = folder / "paces.json"
    jobs = json.loads(path.read_text("utf-8")) if path.exists() else {}
    return {job: {name: Pace(*pace) for name, pace in own.items()} for job, own in jobs.items()}


def _pace(name: str, place: int, share: float, pause: Pause) -> Pace:
    """The first epoch compiles all that the script needs, so each cut keeps its last batch."""

    def cut(rows: int, batch_size: int) -> int:
        batches, rest = divmod(rows, batch_size)
        return math.ceil(share * batches) * batch_size + rest

    keras.utils.set_random_seed(0)
    script = whole.RECIPES[name].write(1 + TURNS)
    if script.steps_per_epoch:
        script.steps_per_epoch = cut(script.steps_per_epoch, 1)
    else:
        script.train = script.train.first(cut(len(script.train.y), script.batch_size))
    if script.validation:
        script.validation = script.validation.first(round(share * len(script.validation.y)))
    clock = Clock(pause)
    script.callbacks.append(keras.callbacks.LambdaCallback(on_epoch_end=clock.end_turn))
    script.fit(Trial(whole.CONTENDERS[place], rate=1e-3))
    epoch = sum(clock.turns[1:]) / TURNS
    return Pace(round(clock.turns[0] - epoch, 2), round(epoch * script.epochs / script.steps, 6))
