"""The tables of time and memory. Each function yields a header and then rows."""

import argparse
from collections.abc import Iterator

from benchmarks.cost import memory, whole_run, workloads
from benchmarks.cost.steps import FORWARD, OPTIMIZERS, OTHERS, step_seconds, steppers_of

Row = list[str]


def time_rows(flags: argparse.Namespace) -> Iterator[Row]:
    yield [
        *("Model", "Mode", "SGD, ms", "Forward, ms", "AdaSGD / (SGD + forward)", "AdaSGD / SGD"),
        *("Adam, ms", "AdaAdam / Adam", "AdaSOAP / Adam"),
    ]
    for model in flags.models:
        for mode in flags.modes:
            steppers = list(steppers_of(OPTIMIZERS | OTHERS, workloads.ALL[model], mode))
            t = step_seconds(steppers, flags.seconds, flags.rounds)
            yield [
                *(model, mode, f"{1e3 * t['SGD']:.2f}", f"{1e3 * t[FORWARD]:.2f}"),
                f"{t['AdaSGD'] / (t['SGD'] + t[FORWARD]):.2f}",
                f"{t['AdaSGD'] / t['SGD']:.2f}",
                f"{1e3 * t['Adam']:.2f}",
                *(f"{t[name] / t['Adam']:.2f}" for name in ("AdaAdam", "AdaSOAP")),
            ]


def fit_rows(flags: argparse.Namespace) -> Iterator[Row]:
    yield [
        *("Model", "Mode", "Adam's first step, s", "AdaAdam / Adam"),
        *("Adam's later steps, s", "AdaAdam / Adam"),
    ]
    for model in flags.models:
        for mode in flags.modes:
            seconds = whole_run.side_by_side(model, mode, flags.steps_per_epoch)
            pairs = zip(seconds["Adam"], seconds["AdaAdam"], strict=True)
            yield [model, mode, *(f"{x:.2f}" for adam, ours in pairs for x in (adam, ours / adam))]


def scaling_rows(flags: argparse.Namespace) -> Iterator[Row]:
    yield ["Growth of", "Mode", "With", *OPTIMIZERS]
    # A process's first traces pay for imports and caches, which would hide the growth.
    list(steppers_of(OPTIMIZERS, workloads.SCALING["base"], flags.modes[0]))
    for mode in flags.modes:
        base: dict[str, dict[str, float]] = {}
        for model, workload in workloads.SCALING.items():
            steppers = list(steppers_of(OPTIMIZERS, workload, mode))
            measured = {
                "step time": step_seconds(steppers, flags.seconds, flags.rounds),
                "first step": {c.name: c.first_step_seconds for c in steppers},
            }
            if not base:
                base = measured
                continue
            for what, now in measured.items():
                yield [what, mode, model, *(f"{now[n] / base[what][n]:.1f} ×" for n in OPTIMIZERS)]


def memory_rows(flags: argparse.Namespace) -> Iterator[Row]:
    memory.free_at_once()
    memory.check_gauge()
    yield ["Model", "Mode", "SGD", "AdaSGD − SGD", "Adam", "AdaAdam − Adam", "AdaSOAP − Adam"]
    for model in flags.models:
        for mode in flags.modes:
            steppers = steppers_of([*OPTIMIZERS, "AdaSOAP"], workloads.ALL[model], mode)
            peak = {c.name: memory.peak_bytes(c) / c.weight_bytes for c in steppers}
            yield [
                *(model, mode, f"{peak['SGD']:.1f}", f"{peak['AdaSGD'] - peak['SGD']:+.1f}"),
                f"{peak['Adam']:.1f}",
                *(f"{peak[name] - peak['Adam']:+.1f}" for name in ("AdaAdam", "AdaSOAP")),
            ]
