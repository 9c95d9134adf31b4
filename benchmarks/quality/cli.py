"""The command line."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.data import MissingRequirement
from benchmarks.quality import results
from benchmarks.quality.contenders import CONTENDERS
from benchmarks.quality.report import write_report
from benchmarks.quality.sweep import sweep
from benchmarks.quality.tasks import DEVELOPMENT, SET_ASIDE, TASKS

TASK_CHOICES = {
    "development": DEVELOPMENT,
    "set_aside": SET_ASIDE,
    **{name: (task,) for name, task in TASKS.items()},
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.quality",
        description="Make the runs that the results lack. An interrupted command resumes.",
    )
    parser.add_argument(
        "--tasks",
        nargs="+",
        choices=TASK_CHOICES,
        default=list(TASKS),
        metavar="TASK",
        help="default: all. Any of %(choices)s",
    )
    chosen = parser.add_mutually_exclusive_group()
    chosen.add_argument(
        "--optimizers",
        nargs="+",
        choices=CONTENDERS,
        default=list(CONTENDERS),
        metavar="NAME",
        help="default: all. Any of %(choices)s",
    )
    chosen.add_argument(
        "--rerun",
        nargs="+",
        choices=CONTENDERS,
        default=[],
        metavar="NAME",
        help="drop these optimizers' results on the chosen tasks, and run only them",
    )
    chosen.add_argument(
        "--report",
        action="store_true",
        help="train nothing: write table.md and ratios.png from the results of all tasks",
    )
    parser.add_argument(
        "--seeds", type=int, default=3, metavar="N", help="use seeds 0 to N − 1 (default: 3)"
    )
    parser.add_argument(
        "--results",
        type=Path,
        default=results.FOLDER,
        metavar="FOLDER",
        help="default: benchmarks/quality/results",
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.seeds < 1:
        parser.error(f"--seeds must be at least 1, not {options.seeds}")
    seeds = range(options.seeds)

    if options.report:
        try:
            print(write_report(options.results, seeds))
        except MissingRequirement as error:
            print(error, file=sys.stderr)
            return 1
        return 0

    tasks = list(dict.fromkeys(task for name in options.tasks for task in TASK_CHOICES[name]))
    for name in options.rerun:
        results.Results(options.results, name).forget([task.name for task in tasks])
    contenders = [CONTENDERS[name] for name in options.rerun or options.optimizers]
    failures = sweep(tasks, contenders, seeds, options.results)
    for failure in failures:
        print(f"Not measured: {failure}", file=sys.stderr)
    return 1 if failures else 0
