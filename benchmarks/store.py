"""The stored runs of a suite: a file of JSON lines for each contender, and a line for each run."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.job import Run

FOLDER = Path(__file__).parent / "results"


class Key(NamedTuple):
    """Identifies a run. `rate` is None if it is not tuned, and `epochs` at its full length."""

    contender: str
    job: str
    seed: int
    rate: float | None = None
    epochs: int | None = None


class Store:
    """A finished run is appended at once, so several processes may add to the same folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.runs: dict[Key, Run] = {}
        for path in sorted(folder.glob("*.jsonl")):
            for number, line in enumerate(path.read_text("utf-8").splitlines(), 1):
                try:
                    self.runs.update([_parsed(path.stem, line)])
                except (ValueError, KeyError, TypeError, AttributeError) as error:
                    raise ValueError(
                        f"Line {number} of {path} is not a result. Delete it to repeat that run."
                    ) from error

    def add(self, key: Key, run: Run) -> None:
        self.runs[key] = run
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / f"{key.contender}.jsonl").open("a", encoding="utf-8") as file:
            file.write(_line(key, run))

    def forget(self, is_dropped: Callable[[Key], bool]) -> None:
        runs = Store(self.folder).runs  # With what other processes have added.
        self.runs = {key: run for key, run in runs.items() if not is_dropped(key)}
        for contender in {key.contender for key in runs.keys() - self.runs.keys()}:
            lines = (_line(*item) for item in self.runs.items() if item[0].contender == contender)
            draft = self.folder / f"{contender}.tmp"
            draft.write_text("".join(lines), "utf-8")
            draft.replace(draft.with_suffix(".jsonl"))


def _line(key: Key, run: Run) -> str:
    """JSON has no infinity, so null stands for it. A field without a value is left out."""
    fields = key._asdict() | run._asdict() | {"contender": None}
    given = {name: value for name, value in fields.items() if value not in (None, ())}
    lost = [name for name, v in given.items() if isinstance(v, float) and not math.isfinite(v)]
    return json.dumps(given | dict.fromkeys(lost)) + "\n"


def _parsed(contender: str, line: str) -> tuple[Key, Run]:
    fields: dict[str, Any] = {k: math.inf if v is None else v for k, v in json.loads(line).items()}
    key = Key(contender, **{name: fields.pop(name) for name in Key._fields if name in fields})
    return key, Run(warnings=tuple(fields.pop("warnings", ())), **fields)
