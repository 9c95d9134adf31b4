"""The manual's Python blocks run, and its links and commands lead somewhere."""

import re
from pathlib import Path

import pytest

from tests.support import BACKEND

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
JAX_MARK = "# Needs KERAS_BACKEND=jax."


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def runnable(page):
    return [code for code in blocks(page, "python") if (JAX_MARK in code) == (BACKEND == "jax")]


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)], ids=lambda p: p.name)
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in runnable(page):
        exec(compile(code, page.name, "exec"), namespace)


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^) ]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
    for commands in blocks(page, "sh|shell|bash"):
        for script in re.findall(r"python (\S+\.py)", commands):
            assert (ROOT / script).exists(), script
        for module in re.findall(r"python -m (benchmarks\S+)", commands):
            path = ROOT / module.replace(".", "/")
            assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), module
