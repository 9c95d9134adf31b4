"""Getting the data. No test opens a connection."""

import hashlib
from unittest import mock

import pytest
import tensorflow_datasets as tfds
from tensorflow_datasets.core.utils import gcs_utils

from examples import prepare_fashion_mnist
from examples.image_classification import main


@pytest.fixture(autouse=True)
def connect(monkeypatch):
    """Makes every connection fail as it does without a network."""
    connect = mock.Mock(side_effect=OSError("Network is unreachable"))
    monkeypatch.setattr("urllib3.util.connection.create_connection", connect)
    return connect


def refusal(tmp_path, *flags):
    folders = ["--data-dir", str(tmp_path / "data"), "--output", str(tmp_path / "run")]
    with pytest.raises(SystemExit) as stop:
        main(["--optimizer", "sgd", *folders, *flags])
    return str(stop.value)


@pytest.mark.parametrize(
    ("problem", "file", "in_debian"),
    [
        ("fmnist_mlp", "t10k-images-idx3-ubyte.gz", True),
        ("cifar10_3c3d", "cifar-10-binary.tar.gz", False),
    ],
)
def test_no_data_and_no_network_says_promptly_what_to_do(
    problem, file, in_debian, tmp_path, connect, monkeypatch
):
    look_up_in_cloud = mock.Mock(return_value=False)
    monkeypatch.setattr(gcs_utils, "exists", look_up_in_cloud)
    monkeypatch.setattr(gcs_utils, "_is_gcs_disabled", False)

    message = refusal(tmp_path, "--problem", problem)

    assert f"is not in {tmp_path / 'data'}, and downloading it failed" in message
    assert "--downloads FOLDER" in message and file in message
    assert ("prepare_fashion_mnist.py" in message) == in_debian
    look_up_in_cloud.assert_not_called()
    assert 0 < connect.call_count <= 3 * 4  # Three attempts for each of at most four files.
    assert all(timeout == 10 for (_, timeout), _ in connect.call_args_list)


def test_missing_files_are_named_and_not_downloaded(tmp_path, connect):
    for name in list(prepare_fashion_mnist.ORIGINAL_TIMES)[:-1]:
        (tmp_path / name).touch()
    assert "lacks t10k-labels-idx1-ubyte.gz." in refusal(tmp_path, "--downloads", str(tmp_path))
    connect.assert_not_called()


def test_files_that_are_not_the_originals_are_refused(tmp_path):
    for name in prepare_fashion_mnist.ORIGINAL_TIMES:
        (tmp_path / name).write_text("something else")
    message = refusal(tmp_path, "--downloads", str(tmp_path))
    assert "is not the original" in message and "prepare_fashion_mnist.py" in message


def test_unusable_data_dir_is_refused(tmp_path):
    (tmp_path / "data").write_text("a file in the folder's place")
    assert "Give a writable folder" in refusal(tmp_path)


@pytest.mark.skipif(
    not prepare_fashion_mnist.DEBIAN_FOLDER.exists(), reason="needs Debian's dataset-fashion-mnist"
)
def test_prepared_files_have_the_checksums_that_tfds_expects(tmp_path):
    prepare_fashion_mnist.main([str(tmp_path)])
    assert {
        path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in tmp_path.iterdir()
    } == {
        info.filename: info.checksum
        for info in tfds.builder_cls("fashion_mnist").url_infos.values()
    }


def test_prepare_script_says_how_to_get_the_package(tmp_path, monkeypatch):
    monkeypatch.setattr(prepare_fashion_mnist, "DEBIAN_FOLDER", tmp_path / "absent")
    with pytest.raises(SystemExit, match=r"apt-get install .*dataset-fashion-mnist"):
        prepare_fashion_mnist.main([str(tmp_path / "files")])
