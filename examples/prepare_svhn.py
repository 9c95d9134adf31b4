"""Cuts SVHN's digits out of its training photographs, into a folder for `--images`.

    python examples/prepare_svhn.py PHOTOGRAPHS BOXES FOLDER
    python examples/image_classification.py --problem svhn_wrn164 --images FOLDER

PHOTOGRAPHS has 1.png, 2.png and so on, and BOXES has 1.xml, 2.xml in the format of PASCAL VOC. As
in DeepOBS, the first 64,000 digits are for training. The remaining photographs are for the test, so
the accuracy does not compare with one on SVHN's official test set.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree

from PIL import Image

TRAINING_DIGITS, SIDE = 64_000, 32


def digits(photograph: Path, boxes: Path) -> Iterator[tuple[int, Image.Image]]:
    """Each box is widened to a square, as in SVHN's own crops, as far as the photograph reaches."""
    image = Image.open(photograph).convert("RGB")
    for digit in ElementTree.parse(boxes).iter("object"):
        left, top, right, bottom = (
            float(digit.findtext(f"bndbox/{edge}", "")) for edge in ("xmin", "ymin", "xmax", "ymax")
        )
        x, y, half = (left + right) / 2, (top + bottom) / 2, max(right - left, bottom - top) / 2
        start = max(x - half, 0), max(y - half, 0)
        square = (*start, min(x + half, image.width), min(y + half, image.height))
        # SVHN calls the digit 0 the class 10.
        yield int(digit.findtext("name", "")) % 10, image.resize((SIDE, SIDE), box=square)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in ("photographs", "boxes", "folder"):
        parser.add_argument(name, type=Path, metavar=name.upper())
    flags = parser.parse_args(argv)
    numbers = sorted(int(path.stem) for path in flags.boxes.glob("*.xml") if path.stem.isdigit())
    if not numbers:
        parser.error(f"{flags.boxes} has no files such as 1.xml. Give the folder that has them.")

    counts = {"train": 0, "test": 0}
    for number in numbers:
        split = "train" if counts["train"] < TRAINING_DIGITS else "test"
        sources = flags.photographs / f"{number}.png", flags.boxes / f"{number}.xml"
        try:
            for place, (label, image) in enumerate(digits(*sources)):
                # The rest of the last training photograph would leak into the test.
                if split == "test" or counts[split] < TRAINING_DIGITS:
                    (parent := flags.folder / split / str(label)).mkdir(parents=True, exist_ok=True)
                    image.save(parent / f"{number}-{place}.png")
                    counts[split] += 1
        except (OSError, ValueError, ElementTree.ParseError) as error:
            raise SystemExit(f"error: cannot cut {sources[0]} by {sources[1]}: {error}") from None
    print(f"Wrote {counts['train']} digits to train on and {counts['test']} to test on.")


if __name__ == "__main__":
    main()
