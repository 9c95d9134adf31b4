"""Prints the cost of a step on TensorFlow, in graph mode and with XLA. Run it on a quiet machine.

python -m benchmarks.speed time      # against a stock step, for six models
python -m benchmarks.speed scaling   # with ten times the weights, or the variables
python -m benchmarks.speed memory    # the peak, in copies of the weights, for all of those
"""

import argparse
from collections.abc import Iterator, Sequence

import keras

from benchmarks.speed import workloads
from benchmarks.speed.memory import peak_bytes
from benchmarks.speed.steps import FORWARD, FROM_GRADIENTS, OPTIMIZERS, OTHERS, Contender
from benchmarks.speed.timing import step_seconds

Row = list[str]
MODES = {"graph": False, "XLA": True}
SECONDS, ROUNDS = 20, 30


def time_rows(flags: argparse.Namespace) -> Iterator[Row]:
    yield [
        *("Model", "Mode", "SGD, ms", "Forward, ms", "AdaSGD / (SGD + forward)", "AdaSGD / SGD"),
        *("Adam, ms", "AdaAdam / Adam", "From gradients / Adam", "AdaSOAP / Adam"),
    ]
    for model in flags.models or workloads.STEP_TIME:
        for mode in flags.modes:
            workload = workloads.ALL[model]
            contenders = [Contender(name, workload, MODES[mode]) for name in OPTIMIZERS | OTHERS]
            t = step_seconds(contenders, flags.seconds, flags.rounds)
            yield [
                *(model, mode, f"{1e3 * t['SGD']:.2f}", f"{1e3 * t[FORWARD]:.2f}"),
                f"{t['AdaSGD'] / (t['SGD'] + t[FORWARD]):.2f}",
                f"{t['AdaSGD'] / t['SGD']:.2f}",
                f"{1e3 * t['Adam']:.2f}",
                *(f"{t[name] / t['Adam']:.2f}" for name in ("AdaAdam", FROM_GRADIENTS, "AdaSOAP")),
            ]


def scaling_rows(flags: argparse.Namespace) -> Iterator[Row]:
    yield ["Growth of", "Mode", "With", *OPTIMIZERS]
    # A process's first traces pay for imports and caches, which would hide the growth.
    for name in OPTIMIZERS:
        Contender(name, workloads.SCALING["base"], xla=False)
    for mode in flags.modes:
        base: dict[str, dict[str, float]] = {}
        for model, workload in workloads.SCALING.items():
            contenders = [Contender(name, workload, MODES[mode]) for name in OPTIMIZERS]
            measured = {
                "step time": step_seconds(contenders, flags.seconds, flags.rounds),
                "tracing time": {c.name: c.tracing_seconds for c in contenders},
            }
            if not base:
                base = measured
                continue
            for what, now in measured.items():
                yield [what, mode, model, *(f"{now[n] / base[what][n]:.1f} ×" for n in OPTIMIZERS)]


def memory_rows(flags: argparse.Namespace) -> Iterator[Row]:
    yield ["Model", "Mode", "SGD", "AdaSGD − SGD", "Adam", "AdaAdam − Adam"]
    for model in flags.models or workloads.ALL:
        for mode in flags.modes:
            contenders = (Contender(name, workloads.ALL[model], MODES[mode]) for name in OPTIMIZERS)
            peak = {c.name: peak_bytes(c) / c.weight_bytes for c in contenders}
            yield [
                *(model, mode, f"{peak['SGD']:.1f}", f"{peak['AdaSGD'] - peak['SGD']:+.1f}"),
                *(f"{peak['Adam']:.1f}", f"{peak['AdaAdam'] - peak['Adam']:+.1f}"),
            ]


TABLES = {"time": time_rows, "scaling": scaling_rows, "memory": memory_rows}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.speed",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--models", nargs="+", choices=workloads.ALL, help="not for `scaling`")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--seconds", type=float, help=f"of timing a row, at least ({SECONDS})")
    parser.add_argument("--rounds", type=int, help=f"of timing a row, at least ({ROUNDS})")
    flags = parser.parse_args(argv)
    if flags.table == "memory" and (flags.seconds, flags.rounds) != (None, None):
        parser.error("`memory` times nothing: leave out --seconds and --rounds")
    flags.seconds = SECONDS if flags.seconds is None else flags.seconds
    flags.rounds = ROUNDS if flags.rounds is None else flags.rounds
    if keras.backend.backend() != "tensorflow":
        parser.error("this benchmark times TensorFlow's two modes: set KERAS_BACKEND=tensorflow")
    if flags.models and flags.table == "scaling":
        parser.error("`scaling` has models of its own: leave out --models")
    if flags.rounds < 4:
        parser.error("--rounds must be at least 4, to see AdaAdam's steps of both kinds")

    for number, row in enumerate(TABLES[flags.table](flags)):
        print("| " + " | ".join(row) + " |", flush=True)
        if number == 0:
            print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
