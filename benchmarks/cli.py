"""Compares optimizers by where their runs end. An interrupted command resumes.

Jobs are chosen as `whole`, `recipes:development`, `ladder:set_aside` or `quality:sines,lstm`.
"""

import argparse
import dataclasses
import functools
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import keras

from benchmarks import clock, report, store, suites, sweep, targets
from benchmarks.contenders import ADAM
from benchmarks.data import MissingRequirement
from benchmarks.job import Contender, Job
from benchmarks.jobs import whole
from benchmarks.jobs.whole import sources
from benchmarks.runner import Runner
from benchmarks.tuning import TuningFailed


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="make the runs that the results lack")
    run.add_argument("--contenders", nargs="+", metavar="NAME", help="default: all of each job")
    vary = commands.add_parser("sweep", help="vary AdaAdam's constants on development jobs")
    vary.add_argument("--ablate", action="store_true", help="leave out each mechanism in turn")
    vary.add_argument("--scale", nargs="+", default=[], metavar="NAME", help="halve and double it")
    vary.add_argument("--set", nargs="+", default=[], metavar="NAME=VALUE,...")
    vary.add_argument("--seeds", type=int, choices=range(1, 31), default=3, metavar="N")
    timing = commands.add_parser("clock", help="time the whole jobs' steps, on a quiet machine")
    timing.add_argument(
        "--backend", choices=["tensorflow", "jax", "torch"], help="default: the job's"
    )
    timing.set_defaults(rerun=False, contenders=None)
    for command in (run, vary):
        command.add_argument("--rerun", action="store_true", help="drop the chosen runs first")
    for command in (run, vary, timing):
        command.add_argument("jobs", nargs="+", help=", ".join(suites.SUITES | suites.FOR_SWEEPS))
        command.add_argument("--data", default=sources.DEFAULT_FOLDER, help="default: %(default)s")
        # The command starts itself with this for each backend that it needs and does not have.
        command.add_argument("--as-worker", action="store_true", help=argparse.SUPPRESS)
    commands.add_parser("report", help="write each suite's tables and pictures, and train nothing")
    for command in commands.choices.values():
        folder = Path("runs/sweeps") if command is vary else store.FOLDER
        command.add_argument("--results", type=Path, default=folder, help="default: %(default)s")
    return parser


def main(arguments: Sequence[str]) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.command == "report":
        print(*report.write(options.results), sep="\n")
        return 0
    if keras.backend.backend() == "jax":
        import jax

        # Handing a step to another thread costs more than most of these steps do.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    os.environ[sources.FOLDER_VARIABLE] = options.data
    try:
        work = _work(options)
    except ValueError as error:
        parser.error(str(error))

    def runners(trains: bool) -> Callable[[str], Runner]:
        return functools.cache(lambda s: Runner(store.Store(options.results / s), trains=trains))

    own = [item for item in work if item[1].backend == keras.backend.backend()]
    failed, runner = False, runners(trains=True)
    for number, (suite, job, contenders) in enumerate(own, 1):
        print(f"[{number}/{len(own)} on {job.backend}] {suite}:{job.name}", flush=True)
        try:
            _complete(runner(suite), job, contenders, options)
        except (MissingRequirement, TuningFailed) as error:
            print(f"Not measured: {suite}:{job.name}: {error}", file=sys.stderr)
            failed = True
    if options.as_worker:
        return failed
    for backend in sorted({job.backend for _, job, _ in work} - {keras.backend.backend()}):
        command = [sys.executable, "-m", "benchmarks", *arguments, "--as-worker"]
        worker = subprocess.run(command, env=os.environ | {"KERAS_BACKEND": backend})
        failed |= worker.returncode != 0
    if options.command == "sweep" and not failed:
        runner = runners(trains=False)
        print(sweep.summary([(runner(suite), job) for suite, job, _ in work], work[0][2][1:]))
    return failed


def _work(options: argparse.Namespace) -> list[tuple[str, Job, list[Contender]]]:
    jobs = suites.chosen(options.jobs)
    if options.command == "sweep":
        if aside := [f"{suite}:{job.name}" for suite, job in jobs if job.set_aside]:
            raise ValueError(
                f"{aside[0]} is set aside, and may not decide a constant. Leave it out."
            )
        contenders = [ADAM, *sweep.variations(options.ablate, options.scale, options.set)]
        seeds = range(options.seeds)
        return [(suite, dataclasses.replace(job, seeds=seeds), contenders) for suite, job in jobs]
    if options.command == "clock" and {suite for suite, _ in jobs} != {"whole"}:
        raise ValueError("Only the suite `whole` is timed here. Use `python -m benchmarks.cost`.")
    if options.command == "clock" and options.backend:
        jobs = [(suite, dataclasses.replace(job, backend=options.backend)) for suite, job in jobs]
    known = list(dict.fromkeys(c.name for _, job in jobs for c in job.contenders))
    if options.rerun and not options.contenders:
        raise ValueError("--rerun would drop the peers' runs too. Name the --contenders to repeat.")
    names = options.contenders or known
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"These jobs have no {unknown[0]!r}. Choose from {', '.join(known)}.")
    return [(suite, job, [c for c in job.contenders if c.name in names]) for suite, job in jobs]


def _complete(
    runner: Runner, job: Job, contenders: list[Contender], options: argparse.Namespace
) -> None:
    if options.command == "clock":
        clock.measure(runner, job)
        return
    if options.rerun:
        names = {job.stand_in(contender).name for contender in contenders}
        runner.store.forget(lambda key: key.job == job.name and key.contender in names)
    for contender in contenders:
        if options.command == "run" and job in whole.JOBS and contender in whole.CONTENDERS:
            targets.shortened(runner, job, contender)
        elif options.command == "run":
            runner.figure(job, contender)
        elif runner.counts(job):
            runner.at(job, contender, job.seeds)
