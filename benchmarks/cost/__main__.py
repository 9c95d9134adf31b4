"""Measures costs on the backend that KERAS_BACKEND names. Run it on a quiet machine."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.cost import device, gpu, tables, workloads
from benchmarks.cost.compiled import BACKEND, MODES
from benchmarks.cost.monitor import monitor_rows


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be an integer of at least 1, not {text}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cost", description=__doc__)
    add = parser.add_subparsers(dest="command", required=True).add_parser
    time = add("time", help="a step against a stock step, for seven models")
    fit = add("fit", help="the first step of a run of four epochs, and the later ones")
    fit.add_argument("--steps-per-epoch", type=positive, default=500)
    scaling = add("scaling", help="with ten times the weights, or ten times the variables")
    memory = add("memory", help="the peak, in copies of the weights")
    for command, models in (
        (time, workloads.STEP_TIME),
        (fit, ["small_cnn"]),
        (memory, workloads.ALL),
    ):
        command.add_argument("--models", nargs="+", choices=workloads.ALL, default=list(models))
    for command in (time, fit, scaling, memory):
        command.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    for command in (time, scaling):
        command.add_argument("--seconds", type=float, default=20, help="of timing a row, at least")
        command.add_argument(
            "--rounds", type=positive, default=30, help="of timing a row, at least"
        )

    monitor = add("monitor", help="by how much Monitor slows fit")
    monitor.add_argument("--optimizer", choices=["AdaSGD", "AdaAdam"], default="AdaSGD")
    monitor.add_argument("--every", type=positive, default=100)
    monitor.add_argument("--rounds", type=positive, default=21)

    checks, parts = (
        add("gpu", help="checks and times on an accelerator"),
        list(gpu.parts_at(gpu.FULL)),
    )
    checks.add_argument("--parts", nargs="+", choices=parts, default=parts)
    checks.add_argument("--small", action="store_true", help="tiny models, to try it on a CPU")
    checks.add_argument("--output", type=Path, default=Path("runs/gpu.md"), metavar="FILE")
    checks.add_argument("--minutes", type=float, default=7.5, help="then it reports what it has")
    return parser


TABLES = {
    "time": tables.time_rows,
    "fit": tables.fit_rows,
    "scaling": tables.scaling_rows,
    "memory": tables.memory_rows,
    "monitor": monitor_rows,
}


def main(arguments: Sequence[str]) -> int:
    parser = _parser()
    flags = parser.parse_args(arguments)
    if flags.command == "gpu":
        if BACKEND == "tensorflow":
            parser.error("`gpu` runs on JAX and PyTorch. Set KERAS_BACKEND to jax or torch")
        if not 0 < flags.minutes < 1e6:
            parser.error(f"--minutes must be a positive number, not {flags.minutes}")
        if not (flags.small or device.is_accelerator()):
            parser.error(f"{BACKEND} finds no accelerator. On a CPU, add --small")
        return gpu.check(flags)
    for number, row in enumerate(TABLES[flags.command](flags)):
        print("| " + " | ".join(row) + " |", flush=True)
        if number == 0:
            print("|---" * len(row) + "|")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
