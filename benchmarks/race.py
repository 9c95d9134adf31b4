"""Loss against the clock, on the ladder's two largest sizes.

Each optimizer, AdamW too, gets shorter runs of their own, with a whole warm-up and decay. A run's
time is its first step, which compiles, and its other steps. Those are timed in turn with the other
optimizers', so that a drift in the machine's speed meets all.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

from benchmarks.contenders import ADA_ADAM, ADA_SOAP, TUNED_ADAMW
from benchmarks.cost.steps import Stepper, step_seconds
from benchmarks.cost.workloads import Workload
from benchmarks.data import CHARACTERS
from benchmarks.job import Contender, Job, Trial
from benchmarks.jobs import ladder
from benchmarks.jobs.task import Task
from benchmarks.markdown import table
from benchmarks.report.pictures import blank
from benchmarks.runner import Runner
from benchmarks.store import Store

JOBS = [job for rung, job in ladder.RUNGS.items() if rung.size in list(ladder.SIZES)[-2:]]
RACERS = TUNED_ADAMW, ADA_ADAM, ADA_SOAP
SHARES = 0.75, 1.0
# The time of a shorter run is mostly the compiler's.
LEAST_SECONDS = 60
# The rounds include two refreshes of AdaSOAP's bases.
SECONDS, ROUNDS = 20.0, 40

INTRODUCTION = f"""\
# Loss against the clock

Written by `python -m benchmarks race`. Each row is a whole run on one seed, and AdamW keeps the
rate that is best for its full run. The ratios are to that run. Times include compiling, and are not
given for a run of less than {LEAST_SECONDS} seconds.
"""


class Finish(NamedTuple):
    steps: int
    seconds: float
    loss: float


def finishes(runner: Runner, job: Job) -> dict[str, list[Finish]]:
    """Each racer's runs by its label, from the shortest to the full one."""
    task, adam = cast(Task, job.train), runner.figure(job, TUNED_ADAMW)
    assert adam is not None
    rates = {racer: adam.rate if racer.guess else None for racer in RACERS}

    def loss(racer: Contender, share: float) -> float:
        short = replace(racer, name=f"{racer.name}_{share:g}", budget=share)
        return runner.run(job, racer if share == 1 else short, 0, rates[racer]).score

    losses = {racer: [loss(racer, share) for share in SHARES] for racer in RACERS}
    workload = Workload(task.build_model, task.batch_size, CHARACTERS, next_token=True)
    steppers = [
        Stepper(racer.label, Trial(racer, rates[racer]).optimizer(steps=task.steps), workload)
        for racer in RACERS
    ]
    each, lengths = step_seconds(steppers, SECONDS, ROUNDS), [round(s * task.steps) for s in SHARES]
    return {
        racer.label: [
            Finish(steps, stepper.first_step_seconds + (steps - 1) * each[racer.label], end)
            for steps, end in zip(lengths, losses[racer], strict=True)
        ]
        for racer, stepper in zip(RACERS, steppers, strict=True)
    }


def write(folder: Path) -> str:
    """Writes race.md and race.png beside the ladder's runs, and returns the table."""
    runner = Runner(Store(folder / "ladder"), trains=True)
    races, rows = {job.name: finishes(runner, job) for job in JOBS}, []
    figure = blank(9, 6)
    for place, (name, race) in enumerate(races.items(), 1):
        axes, unit = figure.add_subplot(2, 2, place, title=name), race[TUNED_ADAMW.label][-1]
        for label, runs in race.items():
            timed = [run for run in runs if run.seconds >= LEAST_SECONDS]
            axes.plot(
                [run.seconds for run in timed], [run.loss for run in timed], "o-", label=label
            )
            for run in runs:
                times = [f"{run.seconds:.0f}", f"{run.seconds / unit.seconds:.2f}"]
                cells = [str(run.steps), f"{run.loss / unit.loss:.3f}"]
                rows.append([name, label, *cells, *(times if run in timed else ["–", "–"])])
        axes.set(xlabel="Seconds of a whole run", ylabel="Test loss")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(runner.store.folder / "race.png", dpi=110)
    text = table(["Job", "Optimizer", "Steps", "Loss, as a ratio", "Seconds", "As a ratio"], rows)
    (runner.store.folder / "race.md").write_text(f"{INTRODUCTION}\n{text}\n", "utf-8")
    return text
