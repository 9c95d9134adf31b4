"""`--dataset` and `--model`, on small sets that TFDS itself builds."""

import json
from unittest import mock

import numpy as np
import pytest
import tensorflow_datasets as tfds
from tensorflow_datasets.core.features import ClassLabel, Image, Sequence, Text

from examples.image_classification import main
from examples.images import augmentation, datasets, download, pipelines
from examples.images.problems import PROBLEMS

MODELS = """
import keras

def probabilities(classes, shape):
    print("Built for", shape)
    return keras.Sequential([keras.layers.Flatten(), keras.layers.Dense(classes, "softmax")])

def too_wide(classes, shape):
    return probabilities(classes + 1, shape)

def too_large(classes, shape):
    return keras.Sequential([keras.Input((99,)), keras.layers.Dense(classes)])

def nothing(classes, shape):
    pass
"""


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models.py").write_text(MODELS)
    connect = mock.Mock(side_effect=OSError("Network is unreachable"))
    monkeypatch.setattr("urllib3.util.connection.create_connection", connect)
    yield
    connect.assert_not_called()


def store(features, config=None, shuffles=True, **splits):
    tfds.dataset_builders.store_as_tfds_dataset(
        "own",
        "1.0.0",
        tfds.features.FeaturesDict(features),
        {name: list(enumerate(examples)) for name, examples in splits.items()},
        config,
        data_dir="data",
        disable_shuffling=not shuffles,
    )


def even(value, label, shape=(4, 6, 1), dtype="uint8"):
    return {"photo": np.full(shape, value, dtype), "kind": label}


def grey(shape=(4, 6, 1), dtype=np.uint8):
    return {"photo": Image(shape=shape, dtype=dtype), "kind": ClassLabel(num_classes=2)}


def read(shape=(4, 6, 1)):
    return datasets.read(download.prepare("own", "data"), shape)


def pairs(split):
    return sorted((int(x.max()), int(y)) for x, y in split.as_numpy_iterator())


def refusal(*flags):
    with pytest.raises(SystemExit) as stop:
        main(["--data-dir", "data", *flags])
    return str(stop.value)


def test_own_model_learns_own_set_at_its_own_size_and_batch(tmp_path, capsys):
    examples = [even(255 * (n % 2), n % 2) for n in range(12)]
    store(grey(), "small", train=[*examples, even(255, -1)], validation=examples[:4])
    flags = "--dataset own/small:1.0.0 --data-dir data --model models.py:probabilities"
    main([*flags.split(), "--batch-size", "4", "--epochs", "5"])
    (run,) = tmp_path.glob("runs/own_small_1.0.0-*-batch4-*/history.json")
    history = json.loads(run.read_text())["history"]
    assert (history[-1]["steps"], history[-1]["test_accuracy"]) == (15, 1)
    assert history[-1]["test_loss"] < 0.3  # As logits, probabilities could not fall below 0.31.
    assert [record["local_phase"] for record in history] == [False] * 3 + [True] * 2
    assert "Built for (4, 6, 1)" in capsys.readouterr().out
    for flag, message in [
        ("models.py:too_wide", "one output for each of the 2 classes"),
        ("models.py:too_large", "does not work on pictures of the shape (4, 6, 1)"),
        ("models.py:nothing", "returned NoneType"),
        ("models.py:absent", "has no function absent"),
        ("models.py", "FILE.py:FUNCTION"),
    ]:
        assert message in refusal("--dataset", "own/small", "--model", flag)


def test_the_default_network_takes_the_sets_channels_and_classes(tmp_path):
    features = grey((None, None, 1)) | {"kind": ClassLabel(num_classes=3)}
    examples = [even(9, n, (5 + n, 40, 1)) for n in range(3)]
    store(features, train=examples, test=examples)
    main(["--dataset", "own", "--data-dir", "data", "--optimizer", "sgd", "--epochs", "1"])
    (path,) = tmp_path.glob("runs/own-plain_3c3d-*/epoch-1.weights.h5")
    PROBLEMS["plain_3c3d"].network(3, (32, 32, 1)).load_weights(path)
    assert "Give another --image-size" in refusal("--dataset", "own", "--image-size", "3")


def test_pictures_of_many_sizes_give_their_central_square():
    wide = np.zeros((6, 18, 3), "uint8")
    wide[:, 6:12] = 200
    examples = [{"photo": x, "kind": 1} for x in (wide, wide.transpose(1, 0, 2), wide[:1, 7:8])]
    store(grey((None, None, 3)), train=examples, test=examples)
    np.testing.assert_array_equal([x for x, _ in read((4, 4, 3)).train], np.full((3, 4, 4, 3), 200))


def test_a_test_split_without_labels_gives_way_to_the_validation_split():
    store(grey(), train=[even(1, 0), even(2, -1)], test=[even(3, -1)], validation=[even(4, 1)])
    data = read()
    assert (pairs(data.train), pairs(data.test), len(data.train)) == ([(1, 0)], [(4, 1)], 1)


def test_a_sorted_set_without_a_test_split_holds_out_a_fair_tenth_and_streams(monkeypatch):
    store(grey(), shuffles=False, train=[even(n, n // 100) for n in range(200)])
    kept = read()
    monkeypatch.setattr(pipelines, "MEMORY", 5 * 4 * 6)
    with mock.patch("tensorflow.data.Dataset.cache", side_effect=MemoryError):
        train, test, _ = read()
    assert (pairs(train), pairs(test)) == (pairs(kept.train), pairs(kept.test))
    assert sorted(pairs(train) + pairs(test)) == [(n, n // 100) for n in range(200)]
    assert 10 < len(test) < 30 and {label for _, label in pairs(test)} == {0, 1}
    images, _ = next(iter(pipelines.training_batches(PROBLEMS["plain_3c3d"], train, 0)))
    assert 255 * np.max(images) < 170  # The shuffle holds five pictures, and not all.


@pytest.mark.parametrize(("dtype", "white"), [(np.uint16, 4095), (np.float32, 1)])
def test_deep_pictures_keep_their_brightness(dtype, white):
    dark, bright = (even(share * white, 0, dtype=dtype) for share in (0.2, 0.8))
    store(grey(dtype=dtype), train=[dark], test=[bright])
    data = read()
    assert pairs(data.train) + pairs(data.test) == [(51, 0), (204, 0)]


def test_grey_pictures_can_be_augmented():
    images = np.full((2, 8, 8, 1), 100, "float32")
    np.testing.assert_array_equal(augmentation.scale_saturation(images, 1.5), images)


@pytest.mark.parametrize(
    ("features", "splits", "message"),
    [
        ({"text": Text()}, {"train": [{"text": "a"}]}, "has no pictures"),
        (
            grey() | {"kind": Sequence(ClassLabel(num_classes=2))},
            {"train": [even(0, [0, 1])]},
            "kind (Sequence)",
        ),
        (grey(), {"a": [even(0, 0)], "b": [even(0, 0)]}, "no split named train"),
        (grey(), {"train": [even(0, -1)], "test": [even(0, 0)]}, "too few labelled pictures"),
        (grey(dtype=np.float32), {"train": [even(np.nan, 0, dtype="float32")] * 30}, "NaN"),
    ],
)
def test_another_kind_of_set_is_refused_with_the_cause(features, splits, message):
    store(features, **splits)
    assert message in refusal("--dataset", "own")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("tf_flower", "Similar names: tf_flowers"),
        ("mnist:9.9.9", "TFDS refuses --dataset mnist:9.9.9"),
        ("no name", "TFDS refuses --dataset no name"),
        ("iris", "has no pictures"),
        ("imagenet2012", "TFDS cannot build imagenet2012 by itself"),
    ],
)
def test_a_name_is_refused_before_any_download(name, message):
    assert message in refusal("--dataset", name)


@pytest.mark.parametrize("name", ["tf_flowers", "cats_vs_dogs", "cifar100", "oxford_iiit_pet"])
def test_the_picture_and_the_label_of_a_public_set_are_found(name):
    with download._short_waits():
        assert datasets.keys(tfds.builder(name, data_dir="data")) == ("image", "label")
