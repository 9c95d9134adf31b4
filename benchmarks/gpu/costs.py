"""The cost of a step beside Adam's."""

import gc
from collections.abc import Iterator

from benchmarks import markdown
from benchmarks.gpu import device
from benchmarks.speed.compiled import MODES
from benchmarks.speed.steps import Contender
from benchmarks.speed.timing import step_seconds
from benchmarks.speed.workloads import Workload

NAMES = "Adam", "AdaAdam", "AdaSOAP", "AdaSGD"
POLICIES = "float32", "mixed_bfloat16"
# The rounds are at least one cycle of AdaSOAP's refreshes.
SECONDS, ROUNDS, WARM_UP_SECONDS = 1.0, 20, 0.3


def report(workload: Workload) -> str:
    header = ["Precision", "Optimizer", "Step", "First step", "Peak memory", "Waits for the host"]
    rows = []
    for policy in POLICIES:
        with device.precision(policy), device.compiling_once():
            rows += [[policy, *row] for row in _rows(workload)]
        gc.collect()
    note = "Times and memory are divided by Adam's. Its first step also tunes the model's kernels."
    return f"{markdown.table(header, rows)}\n\n{note}"


def _rows(workload: Workload) -> Iterator[list[str]]:
    (mode,) = MODES
    contenders = [Contender(name, workload, mode) for name in NAMES]
    seconds = step_seconds(contenders, SECONDS, ROUNDS, WARM_UP_SECONDS)
    adam = None
    for contender in contenders:
        peak, waits = device.peak_bytes_and_waits(contender, workload.batch(contender.model, 0))
        own = seconds[contender.name], contender.first_step_seconds, peak
        if adam is None:
            adam, cells = (
                own,
                [f"{own[0] * 1e3:.3g} ms", f"{own[1]:.3g} s", f"{peak / 1e6:.4g} MB"],
            )
        else:
            cells = [f"{figure / unit:.2f}" for figure, unit in zip(own, adam, strict=True)]
        yield [contender.name, *cells, str(waits)]
