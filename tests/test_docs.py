"""The manual's Python blocks run, and its links and commands lead somewhere."""

import contextlib
import importlib.util
import inspect
import re
from pathlib import Path

import pytest

import keras_adasgd
from tests.support import BACKEND

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
JAX_MARK = "# Needs KERAS_BACKEND=jax."
HUB_MARK = "# Needs KerasHub."


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def runnable(page):
    """A block without a mark is written for TensorFlow, the default backend."""
    return [
        code
        for code in blocks(page, "python")
        if HUB_MARK not in code and ("jax" if JAX_MARK in code else "tensorflow") == BACKEND
    ]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)], ids=name_of)
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in runnable(page):
        with mock_data() if "tfds.load" in code else contextlib.nullcontext():
            exec(compile(code, page.name, "exec"), namespace)


def mock_data():
    import tensorflow_datasets as tfds

    return tfds.testing.mock_data(num_examples=128)


def test_the_short_guide_shows_the_short_example():
    (code,) = blocks(ROOT / "docs/guides/tfds.md", "python")
    assert (ROOT / "examples/tfds_adasgd.py").read_text("utf-8").partition("\n\n")[2] == code


@pytest.mark.skipif(not importlib.util.find_spec("keras_hub"), reason="needs the pretrained extra")
@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(blocks(page, "python"))
        if HUB_MARK in code
    ],
)
def test_scripts_with_pretrained_models_run(code):
    exec(code, {"__name__": "__main__"})


def test_troubleshooting_quotes_messages_that_exist():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("keras_adasgd/**/*.py"))
    source = re.sub(r'"\n +f?"', "", source)  # Joins a message's lines.
    page = (ROOT / "docs/reference/troubleshooting.md").read_text("utf-8")
    cells = re.findall(r'^\| (".*?) \|', page, re.M)
    quotes = [quote for cell in cells for quote in re.findall(r'"(.*?)"', cell)]
    of_keras = ["Could not locate class", "Could not interpret optimizer identifier"]
    assert [quote for quote in quotes if quote not in source] == of_keras


@pytest.mark.parametrize("name", ["AdaAdam", "AdaSOAP", "AdaSGD", "Monitor"])
def test_the_reference_shows_and_explains_every_argument(name):
    page = " ".join((ROOT / "docs/reference/api.md").read_text("utf-8").split())
    parameters = inspect.signature(getattr(keras_adasgd, name)).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    assert f"{name}{bare}" in page
    assert [each.name for each in parameters if not re.search(f"`{each.name}`(,| \\|)", page)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_commands_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^) ]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
    for commands in blocks(page, "sh|shell|bash"):
        for script in re.findall(r"python (\S+\.py)", commands):
            assert (ROOT / script).exists(), script
        for module in re.findall(r"python -m (benchmarks\S*)", commands):
            path = ROOT / module.replace(".", "/")
            assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), module
