"""A user's own pictures, in a folder with a subfolder for each class."""

import json
import os
import re

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from examples import prepare_svhn
from examples.image_classification import main
from examples.images import folder, pictures
from examples.images.errors import UsageError

SHAPE = 8, 8, 3
LEFT_BY_PROGRAMS = "9/Icon\r", "9/thumbs.db", "9/Desktop.ini", "9/0.AAE", "10/0.png.xmp"


def put(path, mode="RGB", colour="red", size=(8, 8), **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.new(mode, size, colour).save(path, **options)


def two_classes(root, count=2, names=("a", "b")):
    for name, colour in zip(names, ("black", "white"), strict=True):
        for number in range(count):
            put(root / name / f"{number}.png", colour=colour)


def examples(split):
    return list(split.as_numpy_iterator())


def test_the_command_learns_a_small_folder_and_keeps_the_run_apart(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    two_classes(tmp_path / "pets", 10, names=("train", "Größe 2"))
    flags = ["--problem", "fmnist_mlp", "--optimizer", "adaadam", "--epochs", "20"]
    main([*flags, "--images", "pets"])
    (run,) = tmp_path.glob("runs/pets-fmnist_mlp-*")
    assert json.loads((run / "history.json").read_text())["history"][-1]["test_accuracy"] == 1
    output = capsys.readouterr().out
    assert "18 pictures to train on and 2 to test on" in output
    assert "in this order: Größe 2, train" in output
    with pytest.raises(SystemExit, match=r"--images was .*pets, now None"):
        main([*flags, "--output", str(run)])


def test_any_kind_of_picture_becomes_the_networks_input(tmp_path):
    two_classes(tmp_path / "Train")
    test = tmp_path / "val" / "b"
    put(test / "1 grey.PNG", "L", 100, (20, 5))
    put(test / "2 clear.png", "RGBA", (9, 9, 9, 0))
    put(test / "3 deep.png", "I;16", 100 * 256)
    put(test / "4 print.JpEg", "CMYK", (0, 255, 255, 0), (300, 200))
    put(test / "5 misnamed.jpg", "P", "blue", format="GIF")
    sideways, turn = Image.new("RGB", (8, 8)), Image.Exif()
    sideways.paste("white", (0, 0, 4, 8))
    turn[0x0112] = 6  # The left side is the top.
    sideways.save(test / "6 turned.png", exif=turn)

    pixels, labels = zip(*examples(folder.read(tmp_path, SHAPE).test), strict=True)
    assert labels == (1,) * 6
    expected = [[100] * 3, [255] * 3, [100] * 3, [255, 0, 0], [0, 0, 255], [255] * 3]
    np.testing.assert_allclose([image[0, -1] for image in pixels], expected, atol=2)


def deep(root, suffix, *pixels):
    """Reads one even picture for each of these arrays of a pixel, and gives its first channel."""
    paths = [root / f"{number}{suffix}" for number in range(len(pixels))]
    for path, pixel in zip(paths, pixels, strict=True):
        values = np.tile(pixel, (8, 8, 1))
        if values.shape[-1] > 1:
            path.write_bytes(tf.io.encode_png(values).numpy())
        else:
            Image.fromarray(values[..., 0]).save(path)
    return pictures.decoded(paths, SHAPE)[:, 0, 0, 0].tolist()


@pytest.mark.parametrize(
    ("suffix", "dtype", "white", "channels"),
    [
        (".tif", "float32", 1, 1),
        (".tif", "float32", 255, 1),
        (".tif", "int32", 255, 1),
        (".tif", ">u2", 1023, 1),
        (".png", "uint16", 255, 1),
        (".png", "uint16", 4095, 1),
        (".png", "uint16", 4095, 3),
        (".png", "uint16", 65535, 3),
    ],
)
def test_deep_pictures_keep_their_brightness(tmp_path, suffix, dtype, white, channels):
    pixels = (np.full(channels, level / 255 * white, "float64") for level in (51, 204))
    pixels = (np.asarray(pixel if white == 1 else pixel.round(), dtype) for pixel in pixels)
    assert deep(tmp_path, suffix, *pixels) == [51, 204]


@pytest.mark.parametrize(
    ("pixels", "levels"),
    [
        (np.float32([[0.0002], [0.001]]), [51, 255]),
        (np.float32([[0.204], [1.02]]), [51, 255]),
        (np.float32([[-1], [-0.6], [1]]), [0, 51, 255]),
        (np.int32([[-1023], [1023]]), [0, 255]),
        (np.int32([[200_000], [1_000_000]]), [51, 255]),
        (np.float32([[0], [0]]), [0, 0]),
        ([np.float32([0.8]), np.uint16([819]), np.uint16([4095])], [204, 51, 255]),
    ],
    ids=["faint", "overshoot", "signed", "Hounsfield", "counts", "blank", "floats beside integers"],
)
def test_a_set_in_other_units_is_scaled_by_its_own_range(tmp_path, pixels, levels):
    assert deep(tmp_path, ".tif", *pixels) == levels


def test_a_deep_picture_is_laid_on_white_and_turned_upright(tmp_path):
    pixels = np.uint16([[3276, 0, 0, 65535], [0, 0, 0, 0]])
    assert deep(tmp_path, ".png", *pixels) == [204, 255]
    turn = Image.Exif()
    turn[0x0112] = 6  # The left side is the top.
    sideways = Image.fromarray(np.tile(np.uint16([4095, 0]).repeat(4), (8, 1)))
    for name in ("turned.png", "turned.tif"):
        sideways.save(tmp_path / name, exif=turn)
        (upright,) = pictures.decoded([tmp_path / name], SHAPE)
        assert (upright[0, -1, 0], upright[-1, 0, 0]) == (255, 0)


def test_pictures_that_the_sets_scale_leaves_black_are_named(tmp_path, capsys):
    assert deep(tmp_path, ".png", *np.uint16([[65535], [255]])) == [255, 1]
    assert re.search(r"1 of 2 pictures are nearly black, such as .*1\.png", capsys.readouterr().out)


def test_a_picture_with_nan_is_refused(tmp_path):
    with pytest.raises(UsageError, match=r"1\.tif holds NaN"):
        deep(tmp_path, ".tif", *np.float32([[1], [np.nan]]))


def test_hidden_files_and_a_readme_are_no_pictures_and_no_classes(tmp_path):
    two_classes(tmp_path, names=("10", "9"))
    put(tmp_path / ".ipynb_checkpoints" / "0.png")
    for name in ("README.md", "9/._0.png", "9/.DS_Store", "9/Thumbs.db", *LEFT_BY_PROGRAMS):
        (tmp_path / name).write_text("no picture")

    data = folder.read(tmp_path, SHAPE)
    assert data.classes == 2
    for split in (data.train, data.test):
        assert [(image.max(), label) for image, label in examples(split)] == [(0, 0), (255, 1)]


def laid_out(root, entries):
    """A name that ends in a slash is an empty folder, and any other is a picture."""
    for entry in entries.split():
        if entry.endswith("/"):
            (root / entry).mkdir(parents=True)
        else:
            put(root / entry, format="PNG")
    return root


SPLITS = "train/a/0.png train/b/0.png val/a/0.png"


@pytest.mark.parametrize(
    "entries",
    [
        "train/a/0.png train/b/0.bmp testing/a/0.webp",
        "Train/a/0.png Train/b/no_suffix eval/b/0.png",
        "training/a/0.png training/b/0.png validation/a/0.png",
        "bus/0.png car/0.png train/0.png train/1.png",
        "train/caf\u00e9/0.png train/b/0.png test/cafe\u0301/0.png",
        os.fsdecode(b"caf\xe9/Gr\xf6\xdfe.png b/0.png b/1.png"),
    ],
    ids=["testing", "eval", "validation", "a class named train", "accents", "Latin-1"],
)
def test_every_picture_is_used(tmp_path, entries):
    data = folder.read(laid_out(tmp_path, entries), SHAPE)
    assert len(data.train) + len(data.test) == len(entries.split())


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ("bus/0.png car/0.png train/old/0.png train/new/0.png", "class .*train holds another"),
        ("car/day/0.png car/night/0.png train/day/0.png train/night/0.png", "class .*car holds"),
        ("a/0.png b/0.png b/1.png loose.jpg", r"loose\.jpg is not in the folder of a class"),
        (f"{SPLITS} train/loose.heic", r"train/loose\.heic is not in the folder of a class"),
        ("train/a/0.png train/b/0.png test/0.png", r"test/0\.png is not in the folder of a class"),
        (f"{SPLITS} train/c/", "train/c is a class without pictures"),
        ("train/a/0.png train/b/0.png test/", "test is empty"),
        (f"{SPLITS} test/0.png", r"test/0\.png is not in the folder of a class"),
        (f"{SPLITS} valid/a/0.png", "too many splits: train, val, valid"),
        (f"{SPLITS} extra/a/0.png", "too many splits: extra, train, val"),
        (f"{SPLITS} val/B/0.png", "val/B is a class that has no folder to train on"),
        ("a/0.png a/1.png", "at least two classes"),
    ],
)
def test_what_does_not_fit_is_named(tmp_path, entries, message):
    with pytest.raises(UsageError, match=message):
        folder.read(laid_out(tmp_path, entries), SHAPE)


def test_beside_a_test_folder_the_validation_folder_is_left_out(tmp_path, capsys):
    data = folder.read(laid_out(tmp_path, f"{SPLITS} Test/b/0.png Test/b/1.png"), SHAPE)
    assert (len(data.train), [label for _, label in examples(data.test)]) == (2, [1, 1])
    assert "so val is not used" in capsys.readouterr().out


def test_a_huge_photograph_is_refused_with_the_limit_before_any_is_decoded(tmp_path, monkeypatch):
    two_classes(tmp_path)
    put(tmp_path / "b" / "panorama.png", "1", 0, (20_000, 10_000))
    monkeypatch.setattr(pictures, "_fitted", None)
    with pytest.raises(UsageError, match=r"panorama\.png is above the limit of 178 megapixels"):
        folder.read(tmp_path, SHAPE)


@pytest.mark.parametrize("length", [0, 60])
def test_a_broken_picture_is_named(tmp_path, length):
    two_classes(tmp_path)
    path = tmp_path / "b" / "cut off.png"
    Image.effect_noise((32, 32), 50).save(path)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(UsageError, match=r"b/cut off\.png is not a whole picture"):
        folder.read(tmp_path, SHAPE)


def test_a_missing_folder_is_refused(tmp_path):
    with pytest.raises(UsageError, match="is not a folder"):
        folder.read(tmp_path / "missing", SHAPE)


def test_svhn_is_cut_into_squares_and_no_photograph_is_in_both_splits(tmp_path, monkeypatch):
    monkeypatch.setattr(prepare_svhn, "TRAINING_DIGITS", 3)
    box = "<bndbox><xmin>{}</xmin><ymin>0</ymin><xmax>{}</xmax><ymax>20</ymax></bndbox>".format
    boxes = (
        f"<object><name>10</name>{box(-1, 9)}</object><object><name>7</name>{box(35, 45)}</object>"
    )
    photograph = Image.new("RGB", (60, 20))
    photograph.paste("white", (35, 0, 45, 20))
    for number in (1, 2, 10):
        photograph.save(tmp_path / f"{number}.png")
        (tmp_path / f"{number}.xml").write_text(f"<annotation>{boxes}</annotation>")
    prepare_svhn.main([str(tmp_path), str(tmp_path), str(cut := tmp_path / "cut")])

    assert sorted(path.relative_to(cut).as_posix() for path in cut.rglob("*.png")) == [
        *("test/0/10-0.png", "test/7/10-1.png"),
        *("train/0/1-0.png", "train/0/2-0.png", "train/7/1-1.png"),
    ]
    row = np.asarray(Image.open(cut / "train/7/1-1.png"))[16, :, 0]
    assert np.flatnonzero(row > 127).tolist() == list(range(8, 24))
