"""Turns picture files into the 8-bit input of a network."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from PIL import Image, ImageOps
from PIL.PngImagePlugin import PngImageFile

from examples.images.errors import UsageError
from examples.images.networks import Shape

# The highest values of fractions, and of 8, 10, 12, 14 and 16 bits.
USUAL_WHITES = 1, 255, 1023, 4095, 16383, 65535
# A picture whose brightest 8-bit value is below this has hardly any detail left.
NEARLY_BLACK = 16


class Scale(NamedTuple):
    black: float
    white: float


def decoded(paths: Sequence[Path], shape: Shape) -> np.ndarray:
    """All pictures, cropped to the shape's proportions and brought to its size and channels."""
    scales = _scales(paths)
    pixels = np.stack([_fitted(path, shape, scales) for path in paths])
    dark = np.flatnonzero(pixels.max(axis=(1, 2, 3)) < NEARLY_BLACK)
    if len(dark):
        example = str(paths[dark[0]])
        print(f"{len(dark)} of {len(paths)} pictures are nearly black, such as {example!a}.")
    return pixels


def _scales(paths: Sequence[Path]) -> dict[bool, Scale]:
    """One scale for the set's deep pictures of floats (True), and one for those of integers.

    A file's depth does not tell how much of it the camera used, and scaling each picture by itself
    would erase its brightness. Of an 8-bit picture this reads only the header, which finds most
    faults before any is decoded.
    """
    spans: dict[bool, Scale] = {}
    for path in paths:
        with _opened(path) as image:
            values = _deep_values(image, path)
        if values is None:
            continue
        if not np.isfinite(values).all():
            raise UsageError(f"{path} holds NaN or infinite values. Replace or remove it.")
        colours, is_float = values[..., :3], values.dtype.kind == "f"
        lowest, highest = spans.get(is_float, (0, 0))
        spans[is_float] = Scale(
            min(lowest, float(colours.min())), max(highest, float(colours.max()))
        )
    kinds = {True: "floats", False: "more than 8 bits"}
    return {is_float: announced(span, kinds[is_float]) for is_float, span in spans.items()}


def announced(span: Scale, kind: str) -> Scale:
    """Take a usual white if the set reaches a quarter of it. Otherwise take the set's own."""
    usual = (white for white in USUAL_WHITES if white / 4 < span.white <= white)
    black, white = span.black, next(usual, span.white or 1)
    print(f"In the pictures of {kind}, {black:g} counts as black and {white:g} as white.")
    return Scale(black, white)


def _deep_values(image: Image.Image, path: Path) -> np.ndarray | None:
    """Rows, columns and channels, if a value has more than 8 bits. A fourth channel is alpha."""
    if image.mode[0] in "IF":
        return np.asarray(image)[..., None]
    # Of a colour PNG with 16 bits, Pillow would keep the upper 8.
    if isinstance(image, PngImageFile) and ";16" in str(image.tile):
        image.load()  # It gives the better message for a broken file.
        return tf.io.decode_png(path.read_bytes(), 3 + ("A" in image.mode), tf.uint16).numpy()
    return None


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path) as image:
            yield image
    except Image.DecompressionBombError as error:
        limit = 2 * (Image.MAX_IMAGE_PIXELS or 0) // 10**6
        raise UsageError(f"{path} is above the limit of {limit} megapixels. Shrink it.") from error
    except (OSError, SyntaxError, ValueError) as error:
        raise UsageError(
            f"{path} is not a whole picture that Pillow can read ({error}). Replace or remove it."
        ) from error


def _fitted(path: Path, shape: Shape, scales: dict[bool, Scale]) -> np.ndarray:
    height, width, channels = shape
    with _opened(path) as image:
        if (values := _deep_values(image, path)) is not None:
            exif, image = image.getexif(), _in_8_bits(values, scales[values.dtype.kind == "f"])
            image.info["exif"] = exif.tobytes()
        image = ImageOps.exif_transpose(image)
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        image = ImageOps.fit(image.convert("RGB" if channels == 3 else "L"), (width, height))
    return np.asarray(image).reshape(shape)


def _in_8_bits(values: np.ndarray, scale: Scale) -> Image.Image:
    shares = (values.astype("float64") - scale.black) / (scale.white - scale.black)
    shares[..., 3:] = values[..., 3:] / USUAL_WHITES[-1]
    levels = np.round(255 * shares).astype("uint8")
    return Image.fromarray(levels[..., 0] if levels.shape[-1] == 1 else levels)
