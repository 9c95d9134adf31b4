"""Makes Fashion-MNIST's original files from Debian's package, for use without a network.

    sudo apt-get install dataset-fashion-mnist
    python examples/prepare_fashion_mnist.py FOLDER
    python examples/image_classification.py --downloads FOLDER

TensorFlow Datasets accepts only files with the original checksums. Debian's differ in their
gzip headers alone, which have lost the file name and the time. This puts both back.
"""

import argparse
import struct
from collections.abc import Sequence
from pathlib import Path

DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")
ORIGINAL_TIMES = {
    "train-images-idx3-ubyte.gz": 1504176606,
    "train-labels-idx1-ubyte.gz": 1504176606,
    "t10k-images-idx3-ubyte.gz": 1504176627,
    "t10k-labels-idx1-ubyte.gz": 1504176627,
}

# A gzip header: the magic number and method, the flags, the time, the level and system.
_HEADER = struct.Struct("<3sBI2s")
_MAGIC = b"\x1f\x8b\x08"
_HAS_NAME = 0x08


def with_original_header(path: Path) -> bytes:
    """Returns the content of one of Debian's files, with its name and time in the header."""
    content = path.read_bytes()
    if len(content) < _HEADER.size or not content.startswith(_MAGIC + b"\0"):
        raise ValueError(f"{path} is not a gzip file with a bare header")
    *_, level_and_system = _HEADER.unpack_from(content)
    header = _HEADER.pack(_MAGIC, _HAS_NAME, ORIGINAL_TIMES[path.name], level_and_system)
    return header + path.stem.encode() + b"\0" + content[_HEADER.size :]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="where to write the files")
    folder = parser.parse_args(argv).folder
    if folder.resolve() == DEBIAN_FOLDER.resolve():
        parser.error(f"{folder} holds the package's own files. Give another folder.")
    try:
        files = {name: with_original_header(DEBIAN_FOLDER / name) for name in ORIGINAL_TIMES}
    except (OSError, ValueError) as error:
        raise SystemExit(
            f"error: {error}. Install Debian's files with:\n"
            "  sudo apt-get install --reinstall dataset-fashion-mnist"
        ) from None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).write_bytes(content)
    except OSError as error:
        raise SystemExit(f"error: {error}. Give a folder that you can write to.") from None
    print(f"Wrote {len(files)} files. Now run:")
    print(f"  python examples/image_classification.py --downloads {folder}")


if __name__ == "__main__":
    main()
