"""Prints the cost of a step on the backend that KERAS_BACKEND names. Run it on a quiet machine.

python -m benchmarks.speed time      # against a stock step, for seven models
python -m benchmarks.speed fit       # a whole run and its first step, on the small CNN
python -m benchmarks.speed scaling   # with ten times the weights, or the variables
python -m benchmarks.speed memory    # the peak, in copies of the weights, for all of those
"""

import argparse
from collections.abc import Iterator, Sequence

from benchmarks.speed import memory, whole_run, workloads
from benchmarks.speed.compiled import MODES
from benchmarks.speed.steps import FORWARD, OPTIMIZERS, OTHERS, Contender
from benchmarks.speed.timing import step_seconds

Row = list[str]
SECONDS, ROUNDS = 20, 30


def time_rows(flags: argparse.Namespace) -> Iterator[Row]:
    yield [
        *("Model", "Mode", "SGD, ms", "Forward, ms", "AdaSGD / (SGD + forward)", "AdaSGD / SGD"),
        *("Adam, ms", "AdaAdam / Adam", "AdaSOAP / Adam"),
    ]
    for model in flags.models or workloads.STEP_TIME:
        for mode in flags.modes:
            workload = workloads.ALL[model]
            contenders = [Contender(name, workload, mode) for name in OPTIMIZERS | OTHERS]
            t = step_seconds(contenders, flags.seconds, flags.rounds)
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
        *("Adam's whole run, s", "AdaAdam / Adam"),
    ]
    for model in flags.models or ["small_cnn"]:
        for mode in flags.modes:
            seconds = whole_run.side_by_side(model, mode)
            pairs = zip(seconds["Adam"], seconds["AdaAdam"], strict=True)
            yield [model, mode, *(f"{x:.2f}" for adam, ours in pairs for x in (adam, ours / adam))]


def scaling_rows(flags: argparse.Namespace) -> Iterator[Row]:
    yield ["Growth of", "Mode", "With", *OPTIMIZERS]
    # A process's first traces pay for imports and caches, which would hide the growth.
    for name in OPTIMIZERS:
        Contender(name, workloads.SCALING["base"], flags.modes[0])
    for mode in flags.modes:
        base: dict[str, dict[str, float]] = {}
        for model, workload in workloads.SCALING.items():
            contenders = [Contender(name, workload, mode) for name in OPTIMIZERS]
            measured = {
                "step time": step_seconds(contenders, flags.seconds, flags.rounds),
                "first step": {c.name: c.first_step_seconds for c in contenders},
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
    for model in flags.models or workloads.ALL:
        for mode in flags.modes:
            names = *OPTIMIZERS, "AdaSOAP"
            contenders = (Contender(name, workloads.ALL[model], mode) for name in names)
            peak = {c.name: memory.peak_bytes(c) / c.weight_bytes for c in contenders}
            yield [
                *(model, mode, f"{peak['SGD']:.1f}", f"{peak['AdaSGD'] - peak['SGD']:+.1f}"),
                f"{peak['Adam']:.1f}",
                *(f"{peak[name] - peak['Adam']:+.1f}" for name in ("AdaAdam", "AdaSOAP")),
            ]


TABLES = {"time": time_rows, "fit": fit_rows, "scaling": scaling_rows, "memory": memory_rows}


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
    if flags.table in ("fit", "memory") and (flags.seconds, flags.rounds) != (None, None):
        parser.error(f"`{flags.table}` has a fixed length: leave out --seconds and --rounds")
    flags.seconds = SECONDS if flags.seconds is None else flags.seconds
    flags.rounds = ROUNDS if flags.rounds is None else flags.rounds
    if flags.models and flags.table == "scaling":
        parser.error("`scaling` has models of its own: leave out --models")
    if flags.rounds < 1:
        parser.error("--rounds must be at least 1")

    for number, row in enumerate(TABLES[flags.table](flags)):
        print("| " + " | ".join(row) + " |", flush=True)
        if number == 0:
            print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
