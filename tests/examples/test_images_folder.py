"""A user's own pictures, in a folder with a subfolder for each class."""

import json

import numpy as np
import pytest
from PIL import Image

from examples import prepare_svhn
from examples.image_classification import main
from examples.images import folder
from examples.images.errors import UsageError

SHAPE = 8, 8, 3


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


def test_stray_files_are_no_pictures_and_no_classes(tmp_path, capsys):
    two_classes(tmp_path, names=("10", "9"))
    put(tmp_path / ".ipynb_checkpoints" / "0.png")
    put(tmp_path / "9" / "other.bmp")
    (tmp_path / "9" / "folder.png").mkdir()
    (tmp_path / "empty").mkdir()
    for name in ("README.md", "9/._0.png", "9/.DS_Store", "9/notes.txt"):
        (tmp_path / name).write_text("no picture")

    data = folder.read(tmp_path, SHAPE)
    assert data.classes == 2
    for split in (data.train, data.test):
        assert [(image.max(), label) for image, label in examples(split)] == [(0, 0), (255, 1)]
    assert f"3 entries that are no readable PNG or JPEG files, such as {tmp_path}/9/folder.png" in (
        capsys.readouterr().err
    )


@pytest.mark.parametrize("length", [0, 60])
def test_a_broken_picture_is_named(tmp_path, length):
    two_classes(tmp_path)
    path = tmp_path / "b" / "cut off.png"
    Image.effect_noise((32, 32), 50).save(path)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(UsageError, match=r"b/cut off\.png is not a whole image"):
        folder.read(tmp_path, SHAPE)


def test_a_folder_that_cannot_serve_is_refused(tmp_path):
    with pytest.raises(UsageError, match="is not a folder"):
        folder.read(tmp_path / "missing", SHAPE)
    put(tmp_path / "loose.png")
    with pytest.raises(UsageError, match="a subfolder for each of at least two classes"):
        folder.read(tmp_path, SHAPE)
    two_classes(tmp_path / "train")
    two_classes(tmp_path / "test", names=("a", "B"))
    with pytest.raises(UsageError, match="lacks: B"):
        folder.read(tmp_path, SHAPE)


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
