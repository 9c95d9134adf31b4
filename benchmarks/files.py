"""Writing the files of results."""

from collections.abc import Iterable
from pathlib import Path


def replace_lines(path: Path, lines: Iterable[str]) -> None:
    """Replace the file in one move, so that an interruption cannot leave half a line."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".tmp")
    draft.write_text("".join(lines), encoding="utf-8")
    draft.replace(path)
