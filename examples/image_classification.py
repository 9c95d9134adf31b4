"""Trains an image classifier through TensorFlow Datasets (TFDS), with no learning rate.

    python examples/image_classification.py
    python examples/image_classification.py --problem fmnist_2c2d --optimizer adaadam --epochs 20
    python examples/image_classification.py --optimizer sgd --learning-rate 0.1
    python examples/image_classification.py --images my_pictures --optimizer adaadam

fmnist_mlp is a quick start; the other four problems are the paper's. The output folder gets
history.json, panels.png and a checkpoint. After an interruption, the same command resumes from
the last finished epoch, with new random batches.
"""

import argparse
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

if not __package__:  # Run as a script, which puts examples/ on the path instead of its parent.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from examples.images import download, pipelines
from examples.images import folder as picture_folder
from examples.images.errors import UsageError
from examples.images.optimizers import (
    KERAS_OPTIMIZERS,
    LEARNING_RATE_FREE,
    make_optimizer,
    parse_option,
)
from examples.images.panels import draw_panels
from examples.images.problems import PROBLEMS
from examples.images.recorder import Recorder
from examples.images.run_folder import RunFolder, Settings


def train(
    folder: RunFolder,
    optimizer: keras.optimizers.Optimizer,
    data_dir: str | None,
    downloads: Path | None,
) -> None:
    """Runs the epochs that `folder` still lacks."""
    settings, epochs_done = folder.settings, len(folder.history)
    problem = PROBLEMS[settings.problem]
    if settings.images:
        data = picture_folder.read(Path(settings.images), problem.shape)
    else:
        data = pipelines.from_builder(
            problem, download.prepare(problem.dataset, data_dir, downloads)
        )

    # A resumed run must not repeat the batches and dropout masks of its first epochs.
    seed = int(np.random.default_rng([settings.seed, epochs_done]).integers(2**31))
    keras.utils.set_random_seed(seed)

    model = problem.network(data.classes)
    model.compile(
        optimizer=optimizer,
        loss=keras.losses.SparseCategoricalCrossentropy(from_logits=True),
        metrics=["accuracy"],
    )
    if epochs_done:
        folder.restore(model)
        print(f"Resuming {folder.path} after epoch {epochs_done}.")
    model.fit(
        pipelines.training_batches(problem, data.train, seed),
        validation_data=pipelines.evaluation_batches(problem, data.test),
        epochs=settings.epochs,
        initial_epoch=epochs_done,
        shuffle=False,  # The pipeline shuffles.
        callbacks=[Recorder(folder)],
        verbose=1 if sys.stdout.isatty() else 2,
    )


def run(flags: argparse.Namespace) -> None:
    """Trains as the flags say, and reports the result."""
    images = str(flags.images.resolve()) if flags.images else None
    problem = flags.problem or ("cifar10_3c3d" if images else "fmnist_mlp")
    epochs = flags.epochs or PROBLEMS[problem].epochs
    settings = Settings(
        problem,
        flags.optimizer,
        flags.learning_rate,
        epochs,
        flags.seed,
        dict(flags.option),
        images,
    )
    optimizer = make_optimizer(settings.optimizer, settings.learning_rate, **settings.option)
    folder = RunFolder(flags.output or Path("runs", settings.folder_name()), settings)
    if len(folder.history) == epochs:
        print(f"{folder.path} holds this run, finished. Delete the folder to train again.")
    else:
        try:
            train(folder, optimizer, flags.data_dir, flags.downloads)
        except KeyboardInterrupt:
            print("\nInterrupted. The same command resumes the run.", file=sys.stderr)
            raise SystemExit(130) from None

    title = f"{problem} with {type(optimizer).__name__}"
    draw_panels(folder.history, title).savefig(folder.panels_path)
    print(f"Wrote {folder.history_path} and {folder.panels_path}")
    print(f"Test accuracy after epoch {epochs}: {folder.history[-1]['test_accuracy']:.2%}")


def _local(text: str) -> Path:
    """A shell leaves the tilde of `--flag=~/x` as it is."""
    if "://" in text:
        raise argparse.ArgumentTypeError(f"{text} is not local. Only --data-dir may be remote.")
    return Path(text).expanduser()


def parse_flags(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "--problem",
        choices=list(PROBLEMS),
        metavar="NAME",
        help="one of %(choices)s (default: fmnist_mlp, or with --images cifar10_3c3d)",
    )
    parser.add_argument(
        "--images",
        type=_local,
        metavar="FOLDER",
        help="your own pictures in place of the problem's: a subfolder for each class, either "
        "there or in its subfolders train and test or val",
    )
    parser.add_argument(
        "--optimizer",
        type=str.lower,
        choices=[*LEARNING_RATE_FREE, *KERAS_OPTIMIZERS],
        default="adasgd",
        metavar="NAME",
        help="one of %(choices)s (default: %(default)s)",
    )
    parser.add_argument(
        "--learning-rate",
        type=float,
        metavar="RATE",
        help="only for Keras's own optimizers (default: Keras's)",
    )
    parser.add_argument(
        "--option",
        type=parse_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="another argument of the optimizer, such as local_phase_start=0.9; may be repeated",
    )
    parser.add_argument(
        "--epochs", type=int, metavar="N", help="default: 5 for fmnist_mlp, else the paper's"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: %(default)s")
    parser.add_argument(
        "--output",
        type=_local,
        metavar="FOLDER",
        help="where the run is kept (default: a folder in runs/ named after the settings)",
    )
    parser.add_argument(
        "--data-dir",
        type=os.path.expanduser,  # It may be an address such as gs://bucket, which is no `Path`.
        metavar="FOLDER",
        help="where TFDS keeps its data sets (default: $TFDS_DATA_DIR, or ~/tensorflow_datasets)",
    )
    parser.add_argument(
        "--downloads",
        type=_local,
        metavar="FOLDER",
        help="the data set's original files, to build it from without a network",
    )
    flags = parser.parse_args(argv)
    if flags.epochs is not None and flags.epochs < 1:
        parser.error(f"--epochs must be at least 1, not {flags.epochs}")
    if flags.images and (flags.data_dir or flags.downloads):
        parser.error("--images replaces the data set: leave out --data-dir and --downloads")
    if flags.seed < 0:
        parser.error(f"--seed must be at least 0, not {flags.seed}")
    if flags.learning_rate is not None and not 0 < flags.learning_rate < math.inf:
        parser.error(f"--learning-rate must be positive and finite, not {flags.learning_rate}")
    return flags


def main(argv: Sequence[str] | None = None) -> None:
    try:
        run(parse_flags(argv))
    except UsageError as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    if keras.backend.backend() != "tensorflow":
        # TensorFlow only feeds the data then, and would otherwise take the GPU's memory.
        tf.config.set_visible_devices([], "GPU")
    main()
