"""Lets the manual link to files outside docs/, with links that also work in the repository."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
LINKED = ["benchmarks/results/*/*.md", "benchmarks/results/*/*.png"]
LINKED += ["examples/*.ipynb", "examples/*/*.md"]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for pattern in LINKED:
        for path in ROOT.glob(pattern):
            name = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """On the site those files lie inside docs/, so a link to them climbs one level less."""
    markdown = markdown.replace("../docs/", "../")
    return re.sub(r"\.\./(?=(benchmarks|examples)/)", "", markdown)
