"""Prints the cost of a step on TensorFlow, in graph mode and with XLA. Run it on a quiet machine.

python -m benchmarks.speed time      # against a stock step, for six models
python -m benchmarks.speed scaling   # with ten times the weights, or the variables
python -m benchmarks.speed memory    # the peak, for the same three models
"""

import argparse
from collections.abc import Iterator

import keras

from benchmarks.speed import workloads
from benchmarks.speed.memory import peak_bytes
from benchmarks.speed.steps import FORWARD, OPTIMIZERS, Contender
from benchmarks.speed.timing import step_seconds

Row = list[str]
MODES = {"graph": False, "XLA": True}


def time_rows(flags: argparse.Namespace) -> Iterator[Row]:
    yield [
        *("Model", "Mode", "SGD, ms", "Forward, ms", "AdaSGD / (SGD + forward)", "AdaSGD / SGD"),
        *("Adam, ms", "AdaAdam / Adam"),
    ]
    for model in flags.models or workloads.STEP_TIME:
        for mode in flags.modes:
            workload = workloads.STEP_TIME[model]
            contenders = [Contender(name, workload, MODES[mode]) for name in (FORWARD, *OPTIMIZERS)]
            t = step_seconds(contenders, flags.seconds, flags.rounds)
            yield [
                *(model, mode, f"{1e3 * t['SGD']:.2f}", f"{1e3 * t[FORWARD]:.2f}"),
                f"{t['AdaSGD'] / (t['SGD'] + t[FORWARD]):.2f}",
                f"{t['AdaSGD'] / t['SGD']:.2f}",
                *(f"{1e3 * t['Adam']:.2f}", f"{t['AdaAdam'] / t['Adam']:.2f}"),
            ]


def scaling_rows(flags: argparse.Namespace) -> Iterator[Row]:
    yield ["Growth of", "Mode", "With", *OPTIMIZERS]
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
    yield ["Peak, in copies of the weights", "Mode", *OPTIMIZERS]
    for mode in flags.modes:
        for model, workload in workloads.SCALING.items():
            contenders = (Contender(name, workload, MODES[mode]) for name in OPTIMIZERS)
            yield [model, mode, *(f"{peak_bytes(c) / c.weight_bytes:.1f}" for c in contenders)]


TABLES = {"time": time_rows, "scaling": scaling_rows, "memory": memory_rows}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.speed",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--models", nargs="+", choices=workloads.STEP_TIME, help="for `time` only")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--seconds", type=float, default=5, help="of timing a row, at least")
    parser.add_argument("--rounds", type=int, default=15, help="of timing a row, at least")
    flags = parser.parse_args()
    if keras.backend.backend() != "tensorflow":
        parser.error("this benchmark times TensorFlow's two modes: set KERAS_BACKEND=tensorflow")
    if flags.models and flags.table != "time":
        parser.error(f"`{flags.table}` has models of its own: leave out --models")
    if flags.rounds < 4:
        parser.error("--rounds must be at least 4, to see AdaAdam's steps of both kinds")

    for number, row in enumerate(TABLES[flags.table](flags)):
        print("| " + " | ".join(row) + " |", flush=True)
        if number == 0:
            print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
