"""Checks and times the optimizers on the first accelerator, and writes one report."""

import argparse
import os
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import keras

from benchmarks.gpu import contract, costs, device, models, sweep

# The run ends after this many minutes, and reports the parts that it has finished.
MINUTES = 7.5
NOT_MEASURED = "Not measured."


def _parts(size: models.Size) -> dict[str, Callable[[], str]]:
    return {
        "contract": contract.report,
        **{name: partial(costs.report, load) for name, load in models.workloads(size).items()},
        "sweep": partial(sweep.report, size),
    }


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    names = list(_parts(models.FULL))
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    parser.add_argument("--small", action="store_true", help="tiny models, to try it on a CPU")
    parser.add_argument("--output", type=Path, default=Path("runs/gpu.md"), metavar="FILE")
    parser.add_argument("--minutes", type=float, default=MINUTES, help="default: %(default)s")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if every part has finished and every check has passed."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if not 0 < options.minutes < 1e6:
        parser.error(f"--minutes must be a positive number, not {options.minutes}")
    if not (options.small or device.is_accelerator()):
        parser.error(f"{keras.backend.backend()} finds no accelerator. On a CPU, add --small")
    parts = _parts(models.SMALL if options.small else models.FULL)
    sections = dict.fromkeys(options.parts, NOT_MEASURED)

    def write() -> None:
        title = f"# {device.description()}{', with tiny models' * options.small}\n"
        body = "".join(f"\n## {name}\n\n{text}\n" for name, text in sections.items())
        options.output.write_text(title + body, encoding="utf-8")

    def give_up() -> None:
        print(f"Out of time. {options.output} has the finished parts. Raise --minutes.", flush=True)
        os._exit(1)  # A compilation cannot be interrupted.

    options.output.parent.mkdir(parents=True, exist_ok=True)
    write()
    (deadline := threading.Timer(60 * options.minutes, give_up)).start()
    try:
        for name in sections:
            start = time.perf_counter()
            try:
                sections[name] = parts[name]()
            except Exception as error:  # One part's lack of memory must not cost the others.
                traceback.print_exc()
                sections[name] = contract.failure(error)
            print(f"{name} took {time.perf_counter() - start:.0f} s\n{sections[name]}", flush=True)
            write()
    finally:
        deadline.cancel()
    print(f"Wrote {options.output}")
    return int(any(contract.FAILED in text for text in sections.values()))
