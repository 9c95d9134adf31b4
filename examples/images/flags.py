"""The command line, and the runs that it asks for."""

import argparse
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from examples.images.optimizers import KERAS_OPTIMIZERS, LEARNING_RATE_FREE, parse_option
from examples.images.problems import PROBLEMS
from examples.images.run_folder import Settings

OPTIMIZERS = [*LEARNING_RATE_FREE, *KERAS_OPTIMIZERS]


def _local(text: str) -> Path:
    """A shell leaves the tilde of `--flag=~/x` as it is."""
    if "://" in text:
        raise argparse.ArgumentTypeError(f"{text} is not local. Only --data-dir may be remote.")
    return Path(text).expanduser()


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return integer


def _rate(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
    return float(text)


def _peer(text: str) -> tuple[str, float | None]:
    name, colon, rate = text.lower().partition(":")
    if name not in OPTIMIZERS:
        raise argparse.ArgumentTypeError(f"must be NAME or NAME:RATE of an --optimizer, not {text}")
    return name, _rate(rate) if colon else None


def parse_flags(argv: Sequence[str] | None, description: str | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add, count = parser.add_argument, _at_least(1)
    # fmt: off
    add("--problem", choices=list(PROBLEMS), metavar="NAME", help="one of %(choices)s (default: "
        "fmnist_mlp, or plain_3c3d with --dataset, or cifar10_3c3d with --images)")
    add("--dataset", metavar="NAME", help="any TFDS set of pictures with one label each, in place "
        "of the problem's")
    add("--images", type=_local, metavar="FOLDER", help="your own pictures in place of the "
        "problem's: a subfolder for each class, either there or in its subfolders train and test")
    add("--model", type=os.path.expanduser, metavar="FILE.py:FUNCTION", help="your own network in "
        "place of the problem's: FUNCTION(classes, shape) returns a Keras model")
    add("--image-size", type=count, metavar="N", help="the side to which pictures are scaled "
        "(default: the problem's, or with --model the one that all of a TFDS set's pictures have)")
    add("--batch-size", type=count, metavar="N", help="default: the problem's")
    add("--epochs", type=count, metavar="N", help="default: the problem's")
    add("--optimizer", type=str.lower, choices=OPTIMIZERS, default="adasgd", metavar="NAME",
        help="one of %(choices)s (default: %(default)s)")
    add("--learning-rate", type=_rate, metavar="RATE", help="only for Keras's own optimizers "
        "(default: Keras's)")
    add("--option", type=parse_option, action="append", default=[], metavar="NAME=VALUE",
        help="another argument of --optimizer, such as local_phase_start=0.9; may be repeated")
    add("--versus", type=_peer, nargs="+", action="extend", default=[], metavar="NAME[:RATE]",
        help="more optimizers for the same figure, such as sgd:0.01 sgd:0.1 adam")
    add("--seed", type=_at_least(0), default=0, metavar="N", help="the first seed (default: 0)")
    add("--seeds", type=count, default=1, metavar="N", help="the number of seeds (default: 1)")
    add("--output", type=_local, metavar="FOLDER", help="where the run is kept, or a folder for "
        "each of several (default: folders in runs/ named after the settings)")
    # This may be an address such as gs://bucket, which is no `Path`.
    add("--data-dir", type=os.path.expanduser, metavar="FOLDER", help="where TFDS keeps its data "
        "sets (default: $TFDS_DATA_DIR, or ~/tensorflow_datasets)")
    add("--downloads", type=_local, metavar="FOLDER", help="the data set's original files, to "
        "build it from without a network")
    # fmt: on
    flags = parser.parse_args(argv)
    if flags.images and (flags.dataset is not None or flags.data_dir or flags.downloads):
        parser.error("--images replaces TFDS: leave out --dataset, --data-dir and --downloads")
    if "" in (flags.dataset, flags.model):
        parser.error("--dataset and --model cannot be empty")
    return flags


def runs_of(flags: argparse.Namespace) -> list[list[Settings]]:
    """For each optimizer, the settings of each of its seeds."""
    usual = "cifar10_3c3d" if flags.images else "plain_3c3d" if flags.dataset else "fmnist_mlp"
    first = Settings(
        problem := flags.problem or usual,
        flags.optimizer,
        flags.learning_rate,
        flags.epochs or PROBLEMS[problem].epochs,
        flags.seed,
        dict(flags.option),
        str(flags.images.resolve()) if flags.images else None,
        flags.dataset,
        flags.model,
        flags.image_size,
        flags.batch_size,
    )
    peers = (replace(first, optimizer=n, learning_rate=r, option={}) for n, r in flags.versus)
    different = {settings.label(): settings for settings in (first, *peers)}.values()
    return [[replace(s, seed=flags.seed + n) for n in range(flags.seeds)] for s in different]
