"""What only an accelerator can show, in one short run that needs nothing but Keras and NumPy."""

import argparse
import gc
import os
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from functools import partial

from benchmarks import markdown
from benchmarks.cost import contract, device, rates
from benchmarks.cost.steps import step_seconds, steppers_of
from benchmarks.cost.workloads import FULL, SMALL, Size, Workload

NOT_MEASURED = "Not measured."
NAMES = "Adam", "AdaAdam", "AdaSOAP", "AdaSGD"
POLICIES = "float32", "mixed_bfloat16"
# The rounds are at least one cycle of AdaSOAP's refreshes.
SECONDS, ROUNDS, WARM_UP_SECONDS = 1.0, 20, 0.3


def parts_at(size: Size) -> dict[str, Callable[[], str]]:
    timed = {name: partial(costs, workload) for name, workload in size.workloads().items()}
    return {"contract": contract.report, **timed, "sweep": partial(rates.report, size)}


def check(options: argparse.Namespace) -> int:
    """Writes the report. Returns 0 if every part has finished and every check has passed."""
    parts = parts_at(SMALL if options.small else FULL)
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


def costs(workload: Workload) -> str:
    header = ["Precision", "Optimizer", "Step", "First step", "Peak memory", "Waits for the host"]
    rows = []
    for policy in POLICIES:
        with device.precision(policy), device.compiling_once():
            rows += [[policy, *row] for row in _rows(workload)]
        gc.collect()
    note = "Times and memory are divided by Adam's. Its first step also tunes the model's kernels."
    return f"{markdown.table(header, rows)}\n\n{note}"


def _rows(workload: Workload) -> Iterator[list[str]]:
    steppers = list(steppers_of(NAMES, workload))
    seconds = step_seconds(steppers, SECONDS, ROUNDS, WARM_UP_SECONDS)
    adam = None
    for stepper in steppers:
        peak, waits = device.peak_bytes_and_waits(stepper, workload.batch(stepper.model, 0))
        own = seconds[stepper.name], stepper.first_step_seconds, peak
        if adam is None:
            adam, cells = (
                own,
                [f"{own[0] * 1e3:.3g} ms", f"{own[1]:.3g} s", f"{peak / 1e6:.4g} MB"],
            )
        else:
            cells = [f"{figure / unit:.2f}" for figure, unit in zip(own, adam, strict=True)]
        yield [stepper.name, *cells, str(waits)]
