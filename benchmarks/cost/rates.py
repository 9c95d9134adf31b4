"""`AdaAdam()` beside Adam at a few rates, on the transformer and the standard library's source."""

import os
from functools import partial
from pathlib import Path

import keras
import numpy as np

from benchmarks import data, markdown
from benchmarks.contenders import ADA_ADAM, TUNED_ADAM
from benchmarks.cost import device
from benchmarks.cost.workloads import Size
from benchmarks.job import Job, Trial
from benchmarks.jobs.task import Task

RATES = 1e-4, 3e-4, 1e-3
HELD_OUT_BATCHES = 8


def _source_code(size: Size) -> data.Splits:
    files = sorted(Path(os.__file__).parent.glob("*.py"))
    codes = np.frombuffer(b"".join(map(Path.read_bytes, files)), "uint8").astype("int32")
    return data.windows(codes, size.context, HELD_OUT_BATCHES * size.batch_size)


def report(size: Size) -> str:
    def build() -> keras.Model:
        with device.precision("mixed_bfloat16"):
            return size.language_model()

    task = Task(partial(_source_code, size), build, size.batch_size, size.steps)
    job, first = Job("source", "", task, (TUNED_ADAM, ADA_ADAM)), Trial(ADA_ADAM)
    trials = {f"Adam at {rate:g}": Trial(TUNED_ADAM, rate, 0, first.compiled) for rate in RATES}
    runs = {name: job.run(trial) for name, trial in (trials | {"AdaAdam()": first}).items()}

    notes = [f"{size.steps} steps in mixed_bfloat16, one seed.", *runs["AdaAdam()"].warnings]
    if np.argmin([runs[name].score for name in trials]) in (0, len(RATES) - 1):
        notes.append("Adam's best rate is at the edge of the grid, and a better may lie beyond.")
    rows = ([name, f"{run.score:.3f}"] for name, run in runs.items())
    return f"{markdown.table(['Optimizer', 'Test loss'], rows)}\n\n{' '.join(notes)}"
