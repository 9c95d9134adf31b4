"""Gets a data set ready through TensorFlow Datasets (TFDS), or says promptly why it cannot.

Every use of a private TFDS name is in this module.
"""

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import requests
import tensorflow as tf
import tensorflow_datasets as tfds
from tensorflow_datasets.core.download import downloader
from tensorflow_datasets.core.download.download_manager import NonMatchingChecksumError
from tensorflow_datasets.core.utils import gcs_utils

from examples.images import datasets
from examples.images.errors import UsageError

RETRIES = 2
CONNECT_SECONDS = 10
READ_SECONDS = 60

_DEBIAN_RECIPE = """
On Debian or Ubuntu, the same files come in a package:
  sudo apt-get install dataset-fashion-mnist
  python examples/prepare_fashion_mnist.py FOLDER"""


def prepare(
    dataset: str, data_dir: str | Path | None = None, downloads: Path | None = None
) -> tfds.core.DatasetBuilder:
    """Returns the builder of `dataset`, building the data first if `data_dir` lacks them.

    Args:
        dataset: The name in TFDS.
        data_dir: Where TFDS keeps its data sets. Defaults to TFDS's own choice.
        downloads: A folder with all the original files, to use instead of the network.
    """
    with _short_waits():
        builder = _builder(dataset, data_dir)
        datasets.keys(builder)  # Another kind of set is refused before its download.
        # Of a set with several configurations, TFDS lists the files of all.
        if downloads is not None and not builder.BUILDER_CONFIGS:
            _require_files(builder, downloads)
        if not builder.is_prepared():
            _build(builder, downloads)
    return builder


def _builder(dataset: str, data_dir: str | Path | None) -> tfds.core.DatasetBuilder:
    try:
        return tfds.builder(dataset, data_dir=data_dir)
    except tfds.core.DatasetNotFoundError as error:
        similar = difflib.get_close_matches(
            dataset, tfds.list_builders(with_community_datasets=False)
        )
        raise UsageError(
            f"TFDS knows no data set {dataset}, and finds none of that name in "
            f"{data_dir or 'its data folder'}. For a set of your own, give the --data-dir that "
            f"holds it, and any configuration as NAME/CONFIGURATION. Similar names: "
            f"{', '.join(similar) or 'none'}."
        ) from error
    except (AssertionError, TypeError, ValueError) as error:  # A malformed name, or its version.
        raise UsageError(f"TFDS refuses --dataset {dataset}: {error}") from error


@contextmanager
def _short_waits() -> Iterator[None]:
    """Keeps TFDS from stalling without a network. It has no public setting for this.

    Left alone, it retries a download for over three minutes and sets no timeout. Where its
    look-ups in Google Cloud Storage are on, it makes one as soon as a builder is constructed.
    """
    open_url = partial(downloader._open_url, timeout=(CONNECT_SECONDS, READ_SECONDS))
    with (
        mock.patch.object(gcs_utils, "_is_gcs_disabled", True),
        mock.patch.multiple(downloader, MAX_RETRIES=RETRIES, _open_url=open_url),
    ):
        yield


def _require_files(builder: tfds.core.DatasetBuilder, downloads: Path) -> None:
    names = [info.filename for info in (builder.url_infos or {}).values()]
    if missing := [name for name in names if not (downloads / name).is_file()]:
        raise UsageError(
            f"--downloads {downloads} lacks {', '.join(missing)}.\n{_how_to_supply(builder)}"
        )


def _build(builder: tfds.core.DatasetBuilder, downloads: Path | None) -> None:
    config = tfds.download.DownloadConfig(manual_dir=downloads)
    try:
        builder.download_and_prepare(download_config=config)
    except (requests.RequestException, tfds.download.DownloadError) as error:
        raise UsageError(
            f"{builder.name} is not in {builder.data_dir_root}, and downloading it failed: "
            f"{error}\nConnect to the network and run this again, or give the --data-dir that "
            f"holds it, or supply the files yourself.\n{_how_to_supply(builder)}"
        ) from error
    except NonMatchingChecksumError as error:
        raise UsageError(
            f"A file of {builder.name} is not the original: {error}\n{_how_to_supply(builder)}"
        ) from error
    except (AssertionError, ImportError) as error:  # It needs files from its makers, or a package.
        raise UsageError(
            f"TFDS cannot build {builder.name} by itself: {error}\n"
            "Pass a folder with any files that it asks for as --downloads FOLDER."
        ) from error
    except (OSError, tf.errors.OpError) as error:
        raise UsageError(
            f"Cannot build {builder.name} in {builder.data_dir_root}: {error}\n"
            "Give a writable folder with enough free space as --data-dir."
        ) from error


def _how_to_supply(builder: tfds.core.DatasetBuilder) -> str:
    urls = "".join(f"\n  {url}" for url in builder.url_infos or ())
    recipe = _DEBIAN_RECIPE if builder.name == "fashion_mnist" else ""
    return f"Put these files into one folder and pass it as --downloads FOLDER:{urls}{recipe}"
