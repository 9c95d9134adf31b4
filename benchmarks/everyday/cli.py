"""The command line."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import keras

from benchmarks.data import MissingRequirement
from benchmarks.everyday import generator, named, report, results
from benchmarks.everyday.contenders import CONTENDERS, Contender, counts, measure
from benchmarks.everyday.results import Results, Run
from benchmarks.everyday.script import BACKENDS, Job


def _jobs(word: str) -> list[Job]:
    groups = {"fresh": generator.FRESH, "development": generator.DEVELOPMENT}
    if word.isdigit() or word in groups:
        return generator.jobs(groups.get(word) or [int(word)])
    if word == "open_ended":
        return named.OPEN_ENDED
    if jobs := [job for job in named.JOBS if word in ("named", job.name)]:
        return jobs
    names = ", ".join(job.name for job in named.JOBS)
    raise argparse.ArgumentTypeError(
        f"{word!r} is not named, open_ended, fresh, development, a number, or one of {names}"
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.everyday",
        description="Make the runs that the results lack. An interrupted command resumes.",
    )
    parser.add_argument(
        "--jobs",
        nargs="+",
        type=_jobs,
        metavar="JOB",
        help="named, open_ended, fresh, development, a name or a number (default: named fresh)",
    )
    chosen = parser.add_mutually_exclusive_group()
    options: dict[str, Any] = {"nargs": "+", "choices": CONTENDERS, "metavar": "NAME"}
    chosen.add_argument("--optimizers", **options, help="default: all. Any of %(choices)s")
    chosen.add_argument(
        "--rerun", **options, help="drop these optimizers' results on the jobs, and run only them"
    )
    chosen.add_argument(
        "--report", action="store_true", help="train nothing: write table.md from the results"
    )
    parser.add_argument(
        "--backend", choices=BACKENDS, help="only its jobs (default: a process for each backend)"
    )
    parser.add_argument("--results", type=Path, default=results.FOLDER, metavar="FOLDER")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.report:
        if options.jobs or options.backend:
            parser.error("--report covers all jobs: leave out --jobs and --backend")
        print(report.write(options.results))
        return 0
    jobs = [job for group in options.jobs or map(_jobs, ("named", "fresh")) for job in group]
    jobs = [job for job in jobs if options.backend in (None, job.backend)]
    if not jobs:
        parser.error(f"none of these jobs runs on {options.backend}: leave out --backend")
    if options.backend != keras.backend.backend():
        return _in_processes({job.backend for job in jobs}, arguments)

    stored = Results(options.results, options.backend)
    for name in options.rerun or ():
        stored.forget(name, {job.name for job in jobs})
    contenders = [CONTENDERS[name] for name in options.rerun or options.optimizers or CONTENDERS]
    complete = [_complete(job, contenders, stored) for job in jobs]
    return 0 if all(complete) else 1


def _in_processes(backends: set[str], arguments: Sequence[str]) -> int:
    """Start a process for each backend, because Keras fixes its backend on import."""
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "benchmarks.everyday", *arguments, "--backend", backend],
            env=os.environ | {"KERAS_BACKEND": backend},
        )
        for backend in backends
    ]
    return max(abs(worker.wait()) for worker in workers)


def _complete(job: Job, contenders: Sequence[Contender], stored: Results) -> bool:
    runs = partial(_run, job, stored)
    try:
        if counts(job, runs):
            for contender in contenders:
                if contender.runs_on(job):
                    measure(contender, job, runs)
    except MissingRequirement as error:
        print(f"Not measured: {job.name}: {error}", file=sys.stderr)
        return False
    return True


def _run(job: Job, stored: Results, contender: Contender, seed: int) -> Run:
    key = contender.name, job.name, seed
    if key not in stored.runs:
        start = time.perf_counter()
        stored.add(*key, run := contender.train(job, seed))
        took = f"{time.perf_counter() - start:.0f} s"
        print(f"{job.name}, {contender.label}, seed {seed}: {run.loss:.4g} ({took})", flush=True)
    return stored.runs[key]
