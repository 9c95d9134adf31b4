"""The raw results: a file of JSON lines for each optimizer and backend, a line for each run."""

import json
import math
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from benchmarks.files import replace_lines

FOLDER = Path(__file__).parent / "results"


class Run(NamedTuple):
    """The best validation loss, infinite if none was a number, and how our warnings began."""

    loss: float
    warnings: tuple[str, ...] = ()


class Results:
    """The finished runs on one backend.

    Every change is written at once, and keeps what another process has written meanwhile.
    """

    def __init__(self, folder: Path, backend: str) -> None:
        self._folder, self._backend = folder, backend
        self._read()

    def _read(self) -> None:
        self.runs: dict[tuple[str, str, int], Run] = {}
        for path in self._folder.glob(f"*.{self._backend}.jsonl"):
            for record in map(json.loads, path.read_text(encoding="utf-8").splitlines()):
                loss = math.inf if record["loss"] is None else record["loss"]
                key = path.name.partition(".")[0], record["job"], record["seed"]
                self.runs[key] = Run(loss, tuple(record.get("warnings", ())))

    def add(self, contender: str, job: str, seed: int, run: Run) -> None:
        self._read()
        self.runs[contender, job, seed] = run
        self._write(contender)

    def forget(self, contender: str, jobs: Collection[str]) -> None:
        self._read()
        self.runs = {
            k: run for k, run in self.runs.items() if k[0] != contender or k[1] not in jobs
        }
        self._write(contender)

    def _write(self, contender: str) -> None:
        lines = [
            _line(job, seed, run) for (c, job, seed), run in self.runs.items() if c == contender
        ]
        replace_lines(self._folder / f"{contender}.{self._backend}.jsonl", lines)


def _line(job: str, seed: int, run: Run) -> str:
    record = {"job": job, "seed": seed, "loss": run.loss if math.isfinite(run.loss) else None}
    return json.dumps(record | ({"warnings": run.warnings} if run.warnings else {})) + "\n"
