"""Trains an image classifier through TensorFlow Datasets (TFDS), with no learning rate.

    python examples/image_classification.py
    python examples/image_classification.py --dataset tf_flowers --image-size 64
    python examples/image_classification.py --seeds 10 --versus sgd:0.03 sgd:0.3
    python examples/image_classification.py --problem fmnist_2c2d --optimizer adaadam --epochs 20
    python examples/image_classification.py --images my_pictures --model my_model.py:build

A run's folder gets history.json, panels.png and a checkpoint. After an interruption, the same
command resumes from the last finished epoch, with new random batches.
"""

import argparse
import functools
import statistics
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

if not __package__:  # Run as a script, which puts examples/ on the path instead of its parent.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from examples.images import datasets, download, own_model, pipelines
from examples.images import folder as picture_folder
from examples.images.errors import UsageError
from examples.images.flags import parse_flags, runs_of
from examples.images.optimizers import make_optimizer
from examples.images.panels import draw_panels
from examples.images.problems import PROBLEMS, Problem
from examples.images.recorder import Recorder
from examples.images.run_folder import RunFolder, Settings


def load(
    settings: Settings, data_dir: str | None, downloads: Path | None
) -> tuple[Problem, pipelines.Data]:
    """The problem with the user's changes, and its data."""
    problem = PROBLEMS[settings.problem]
    network = own_model.network(settings.model) if settings.model else problem.network
    problem = replace(
        problem, network=network, batch_size=settings.batch_size or problem.batch_size
    )
    height, width, channels = problem.shape
    if settings.image_size:
        height = width = settings.image_size
    if settings.images:
        return problem, picture_folder.read(Path(settings.images), (height, width, channels))

    builder = download.prepare(settings.dataset or problem.dataset, data_dir, downloads)
    rows, columns, channels = datasets.own_shape(builder)
    if settings.model and rows and columns and not settings.image_size:
        height, width = rows, columns
    first = None if settings.dataset else problem.training_images
    return problem, datasets.read(builder, (height, width, channels), first)


def train(folder: RunFolder, problem: Problem, data: pipelines.Data) -> None:
    """Runs the epochs that `folder` still lacks."""
    settings, epochs_done = folder.settings, len(folder.history)
    # A resumed run must not repeat the batches and dropout masks of its first epochs.
    seed = int(np.random.default_rng([settings.seed, epochs_done]).integers(2**31))
    keras.utils.clear_session()
    keras.utils.set_random_seed(seed)

    shape = tuple(data.train.element_spec[0].shape)
    model, loss = own_model.built(problem.network, data.classes, shape)
    model.compile(optimizer=_optimizer(settings), loss=loss, metrics=["accuracy"])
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


def _optimizer(settings: Settings) -> keras.optimizers.Optimizer:
    return make_optimizer(settings.optimizer, settings.learning_rate, **settings.option)


def run(flags: argparse.Namespace) -> None:
    """Trains as the flags say, and reports the results."""
    runs = runs_of(flags)
    first, is_alone = runs[0][0], len(runs) == flags.seeds == 1
    labels = [seeds[0].label(type(_optimizer(seeds[0])).__name__) for seeds in runs]
    root = flags.output or Path("runs")
    folders = [
        [RunFolder(root if is_alone and flags.output else root / s.folder_name(), s) for s in seeds]
        for seeds in runs
    ]
    loaded = functools.cache(lambda: load(first, flags.data_dir, flags.downloads))
    for label, seeds in zip(labels, folders, strict=True):
        for folder in seeds:
            if len(folder.history) == first.epochs:
                print(f"{folder.path} holds this run, finished. Delete the folder to train again.")
            else:
                train(folder, *loaded())
            draw_panels({label: [folder.history]}, first.subject()).savefig(folder.panels_path)
            print(f"Wrote {folder.history_path} and {folder.panels_path}")

    histories = {k: [f.history for f in seeds] for k, seeds in zip(labels, folders, strict=True)}
    if not is_alone:
        title = first.subject() + f", {flags.seeds} seeds" * (flags.seeds > 1)
        name = "panels" if flags.output else f"{first.folder_name()}-comparison"
        draw_panels(histories, title).savefig(path := root / f"{name}.png")
        print(f"Wrote {path}")
    for label, own in histories.items():
        scores = [history[-1]["test_accuracy"] for history in own]
        spread = f" ± {statistics.stdev(scores):.2%}" if len(scores) > 1 else ""
        print(f"{label}: Test accuracy after epoch {first.epochs}: {np.mean(scores):.2%}{spread}")


def main(argv: Sequence[str] | None = None) -> None:
    try:
        run(parse_flags(argv, __doc__))
    except UsageError as error:
        raise SystemExit(f"error: {error}") from None
    except KeyboardInterrupt:
        print("\nInterrupted. The same command resumes the run.", file=sys.stderr)
        raise SystemExit(130) from None


if __name__ == "__main__":
    if keras.backend.backend() != "tensorflow":
        # TensorFlow only feeds the data then, and would otherwise take the GPU's memory.
        tf.config.set_visible_devices([], "GPU")
    main()
