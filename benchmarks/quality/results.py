"""The raw results: a file of JSON lines for each optimizer, and a line for each run."""

import json
import math
from pathlib import Path
from typing import NamedTuple

from benchmarks.files import replace_lines

FOLDER = Path(__file__).parent / "results"


class Outcome(NamedTuple):
    """The losses at the end of a run, and its time with any compilation.

    A run has diverged if a loss is not finite or the validation loss is above the untrained
    model's. Both losses are then infinite.
    """

    validation_loss: float
    test_loss: float
    seconds: float

    @property
    def diverged(self) -> bool:
        return math.isinf(self.test_loss)


class Key(NamedTuple):
    """Identifies a run of an optimizer. `rate` is None for one that is not tuned."""

    task: str
    rate: float | None
    seed: int


class Results:
    """The finished runs of one optimizer.

    Every change is written at once, and keeps what another process has written meanwhile.
    """

    def __init__(self, folder: Path, optimizer: str) -> None:
        self.path = folder / f"{optimizer}.jsonl"
        self._read()

    def _read(self) -> None:
        self.outcomes: dict[Key, Outcome] = {}
        lines = self.path.read_text(encoding="utf-8").splitlines() if self.path.exists() else []
        for number, line in enumerate(lines, 1):
            try:
                record = json.loads(line)
                if record["diverged"]:
                    record |= {"validation_loss": math.inf, "test_loss": math.inf}
                key = Key(*(record[field] for field in Key._fields))
                self.outcomes[key] = Outcome(*(record[field] for field in Outcome._fields))
            except (ValueError, KeyError, TypeError) as error:
                raise ValueError(
                    f"Line {number} of {self.path} is not a result. Delete it to repeat that run."
                ) from error

    def add(self, key: Key, outcome: Outcome) -> None:
        self._read()
        self.outcomes[key] = outcome
        self._write()

    def forget(self, tasks: list[str]) -> None:
        self._read()
        self.outcomes = {key: o for key, o in self.outcomes.items() if key.task not in tasks}
        self._write()

    def _write(self) -> None:
        replace_lines(self.path, (_line(*item) for item in self.outcomes.items()))


def _line(key: Key, outcome: Outcome) -> str:
    record = key._asdict() | {
        "diverged": outcome.diverged,
        "validation_loss": None if outcome.diverged else outcome.validation_loss,
        "test_loss": None if outcome.diverged else outcome.test_loss,
        "seconds": round(outcome.seconds, 2),
    }
    return json.dumps(record, allow_nan=False) + "\n"
