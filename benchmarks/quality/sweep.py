"""Makes the runs that the results still lack."""

import functools
import itertools
from collections.abc import Sequence
from pathlib import Path

from benchmarks.data import MissingRequirement
from benchmarks.quality.contenders import Contender, measure
from benchmarks.quality.results import Key, Outcome, Results
from benchmarks.quality.runner import Trainer
from benchmarks.quality.tasks import Task
from benchmarks.quality.tuning import TuningFailed


def sweep(
    tasks: Sequence[Task], contenders: Sequence[Contender], seeds: Sequence[int], folder: Path
) -> list[str]:
    """Run every contender on every task, and return a message for each pair that could not run."""
    pairs = list(itertools.product(tasks, contenders))
    failures = []
    for number, (task, contender) in enumerate(pairs, 1):
        print(f"[{number}/{len(pairs)}] {task.name}: {contender.label}", flush=True)
        try:
            _complete(task, contender, seeds, Results(folder, contender.name))
        except (MissingRequirement, TuningFailed) as error:
            print(f"    skipped: {error}", flush=True)
            failures.append(f"{task.name}, {contender.name}: {error}")
    return failures


def _complete(task: Task, contender: Contender, seeds: Sequence[int], results: Results) -> None:
    # Built only if a run is missing.
    trainer = functools.cache(lambda: Trainer(contender.version_of(task), contender.make))

    def outcome(key: Key) -> Outcome:
        if key not in results.outcomes:
            new = trainer().run(key.seed, key.rate)
            results.add(key, new)
            rate = "" if key.rate is None else f"rate {key.rate:g}, "
            losses = f"validation {new.validation_loss:.4g}, test {new.test_loss:.4g}"
            verdict = "diverged" if new.diverged else losses
            print(f"    {rate}seed {key.seed}: {verdict} ({new.seconds:.1f} s)", flush=True)
        return results.outcomes[key]

    measure(contender, task, seeds, outcome)
