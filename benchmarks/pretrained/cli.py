"""The command line."""

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import keras

from benchmarks import markdown
from benchmarks.data import MissingRequirement
from benchmarks.pretrained.jobs import JOBS, Job
from benchmarks.pretrained.runs import FOLDER, OPTIMIZERS, PEER, Runs

OURS = {"adaadam": "AdaAdam()", "adasoap": "AdaSOAP()"}
HEADING = """# Pretrained models

Written by `python -m benchmarks.pretrained` from the raw runs in this folder.

AdamW's figure is its test loss at its best rate. Ours are divided by that one, so lower is better.
Each is the mean of 2 seeds.
"""


def _row(job: Job, folder: Path) -> list[str]:
    def loss(optimizer: str) -> float:
        return statistics.fmean(run.test_loss for run in Runs(folder, optimizer).at_best(job))

    return [
        job.name + " (set aside)" * job.set_aside,
        f"{job.description}, {job.steps} steps of {job.batch_size}",
        f"{Runs(folder, PEER).rate(job):g}",
        f"{loss(PEER):.3f}",
        *(f"{loss(name) / loss(PEER):.3f}" for name in OURS),
    ]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.pretrained",
        description="Make the runs that the results lack, and write table.md once all are there.",
    )
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    parser.add_argument("--rerun", action="store_true", help="drop the chosen results first")
    parser.add_argument("--results", type=Path, default=FOLDER, metavar="FOLDER")
    parser.add_argument("--backend", help="only its jobs (default: a process for each backend)")
    arguments = sys.argv[1:] if arguments is None else arguments
    options = parser.parse_args(arguments)
    if options.backend == keras.backend.backend():
        names = [name for name in options.jobs if JOBS[name].backend == options.backend]
        try:
            for optimizer in options.optimizers:
                runs = Runs(options.results, optimizer)
                if options.rerun:
                    runs.results.forget(names)
                for name in names:
                    runs.at_best(JOBS[name])
        except MissingRequirement as error:
            parser.exit(1, f"{error}\n")
        return 0

    for backend in (
        [options.backend] if options.backend else {JOBS[n].backend for n in options.jobs}
    ):
        command = [sys.executable, "-m", "benchmarks.pretrained", *arguments, "--backend", backend]
        if subprocess.run(command, env=os.environ | {"KERAS_BACKEND": backend}).returncode:
            return 1
    if (
        not options.backend
        and set(options.jobs) == set(JOBS)
        and set(options.optimizers) == set(OPTIMIZERS)
    ):
        header = ["Job", "What it is", "AdamW's rate", "AdamW's loss", *OURS.values()]
        table = markdown.table(header, (_row(job, options.results) for job in JOBS.values()))
        (options.results / "table.md").write_text(f"{HEADING}\n{table}\n", encoding="utf-8")
        print(table)
    return 0
