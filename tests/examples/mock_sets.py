import contextlib
from types import SimpleNamespace
from unittest import mock

import tensorflow_datasets as tfds


@contextlib.contextmanager
def mock_sets(count, **options):
    """TFDS's mock data. Its wheel lacks the files that list a set's splits."""
    splits = dict.fromkeys(["train", "test"], SimpleNamespace(num_examples=count))
    with (
        tfds.testing.mock_data(num_examples=count, **options),
        mock.patch.object(tfds.core.DatasetInfo, "splits", splits),
    ):
        yield
