"""A run on disk: its settings, its history, and the checkpoint to resume from."""

import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import keras

from examples.images.errors import UsageError

# One epoch's figures by name. None stands for a figure that is not finite.
Record = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    """The flags that decide a run's course. `epochs` does: it places the local phase."""

    problem: str
    optimizer: str
    learning_rate: float | None
    epochs: int
    seed: int
    option: dict[str, Any] = field(default_factory=dict)
    images: str | None = None
    dataset: str | None = None
    model: str | None = None
    image_size: int | None = None
    batch_size: int | None = None

    def subject(self) -> str:
        """What is trained, whatever the optimizer."""
        data = Path(self.images).name if self.images else self.dataset
        size = self.image_size and f"size{self.image_size}"
        batch = self.batch_size and f"batch{self.batch_size}"
        parts = data, self.problem, self.model and Path(self.model).name, size, batch
        return "-".join(part for part in parts if isinstance(part, str))

    def label(self, name: str = "") -> str:
        """The optimizer, as a call of the class with this name."""
        rate = [] if self.learning_rate is None else [str(self.learning_rate)]
        options = (f"{key}={value}" for key, value in self.option.items())
        return f"{name or self.optimizer}({', '.join([*rate, *options])})"

    def folder_name(self) -> str:
        rate = "" if self.learning_rate is None else f"-lr{self.learning_rate}"
        options = "".join(f"-{name}={value}" for name, value in sorted(self.option.items()))
        run = f"{self.optimizer}{rate}{options}-epochs{self.epochs}-seed{self.seed}"
        return re.sub(r'[/\\:*?"<>|]', "_", f"{self.subject()}-{run}")


class RunFolder:
    """Holds `history.json`, and the checkpoint of the last epoch listed there.

    An epoch's checkpoint is written under a new name before the history is replaced in one
    move. So the two agree at whatever moment the run is interrupted.
    """

    def __init__(self, path: Path, settings: Settings) -> None:
        self.path = path
        self.settings = settings
        self.history_path = path / "history.json"
        self.panels_path = path / "panels.png"
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(f"Cannot create {path}: {error}. Give another --output.") from error
        self.history = self._read_history() if self.history_path.exists() else []

    def restore(self, model: keras.Model) -> None:
        """Loads the weights and the optimizer's state into a compiled model."""
        # Keras skips the state of an optimizer that is not built.
        model.optimizer.build(model.trainable_variables)
        try:
            model.load_weights(self._checkpoint(len(self.history)))
        except (OSError, ValueError) as error:
            raise self._refusal(f"has no usable checkpoint ({error})") from error

    def save_epoch(self, model: keras.Model, record: Record) -> None:
        self.history.append(record)
        epoch = len(self.history)
        model.save_weights(self._checkpoint(epoch))
        content = {"settings": asdict(self.settings), "history": self.history}
        draft = self.history_path.with_suffix(".tmp")
        draft.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")
        draft.replace(self.history_path)
        self._checkpoint(epoch - 1).unlink(missing_ok=True)

    def _checkpoint(self, epoch: int) -> Path:
        return self.path / f"epoch-{epoch}.weights.h5"

    def _read_history(self) -> list[Record]:
        try:
            content = json.loads(self.history_path.read_text())
            saved, history = asdict(Settings(**content["settings"])), content["history"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self._refusal(f"holds a history.json that cannot be read ({error})") from error
        differences = [
            f"--{name.replace('_', '-')} was {saved[name]}, now {value}"
            for name, value in asdict(self.settings).items()
            if saved[name] != value
        ]
        if differences:
            raise self._refusal(f"holds a run with other settings ({'; '.join(differences)})")
        return history

    def _refusal(self, cause: str) -> UsageError:
        return UsageError(
            f"{self.path} {cause}. Give another --output, or delete that folder to start again."
        )
