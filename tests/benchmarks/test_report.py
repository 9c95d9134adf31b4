"""The tables must say what was measured."""

import math

import pytest

from benchmarks import contenders as c
from benchmarks import report, store, suites
from benchmarks.job import Run
from benchmarks.jobs import ladder, quality, recipes
from benchmarks.report import tables
from benchmarks.runner import Figure, Runner
from benchmarks.store import Key, Store
from tests.benchmarks.toys import invent

pytestmark = pytest.mark.host_logic


def text_of(sections, folder):
    return "\n".join(sections(Runner(Store(folder))).values())


@pytest.fixture
def folder(tmp_path):
    invent(tmp_path, quality.JOBS, [c.TUNED_ADAM], lambda job: 2.0)
    invent(tmp_path, quality.JOBS, [c.ADAM, c.PRODIGY], lambda job: 2.4)
    return tmp_path


def test_missing_diverged_and_warned_runs_are_shown_as_such(folder):
    invent(folder, quality.JOBS[:13], [c.ADA_ADAM], lambda job: 1.0, warnings=("uneasy",))
    invent(folder, quality.JOBS, [c.ADA_SGD], lambda job: math.nan)
    text = text_of(tables.of_quality, folder)
    assert "| softmax | 2.000 ± 0.020 | 0.500 ± 0.005 † | 3 diverged | 1.200 ± 0.012 |" in text
    assert "| lstm (set aside) | 2.000 ± 0.020 | – |" in text
    assert "| All | AdaAdam() | 13 of 17 | 0.500 | 0.500 | 0 | 0 | 0 | 13 |" in text
    assert "| All | AdaSGD() | 17 of 17 | diverged |" in text


def test_the_metric_stands_beside_the_loss(tmp_path):
    invent(tmp_path, quality.JOBS, [c.TUNED_ADAM], lambda job: 2.0, beside=12.0)
    invent(tmp_path, quality.JOBS, [c.ADA_ADAM], lambda job: 1.0, beside=13.5)
    text = text_of(tables.of_quality, tmp_path)
    assert "| softmax | 2.000 ± 0.020 (12.00) | 0.500 ± 0.005 (13.50) |" in text
    assert "| 0.500 | 0.500 | 0 | 0 | 0 | 0 | 13.50, 12.00 |" in text


def test_an_unfinished_search_gives_no_figure(folder):
    Store(folder).forget(Key("adam_tuned", "softmax", 2, 0.0316).__eq__)
    runner, (softmax, other, *_) = Runner(Store(folder)), quality.JOBS
    assert runner.ratio(softmax, c.PRODIGY) is None
    assert runner.ratio(other, c.PRODIGY) == pytest.approx(1.2)


@pytest.mark.parametrize(
    ("scores", "word"),
    [
        ((2, 3, 4), "level"),
        ((2.1, 3.1, 4.1), "behind"),
        ((0, 0, 0), "ahead"),
        ((0, 0, math.inf), "behind"),
    ],
)
def test_a_verdict_needs_more_than_the_spread_of_the_seeds(scores, word):
    assert Figure(list(map(Run, scores))).verdict(Figure(list(map(Run, (1, 2, 3))))) == word


def test_the_recipes_are_counted_by_their_verdicts(tmp_path):
    invent(tmp_path, recipes.JOBS, [c.ADAM], lambda job: 2.0)
    invent(
        tmp_path, recipes.JOBS, [c.CLASS_CHANGED], lambda job: {"gnn": 3, "dcgan": 2}.get(job, 1)
    )
    text = text_of(tables.of_recipes, tmp_path)
    assert "| Set aside | Only the class changed | 6 of 6 | 4 | 1 | 1 |" in text
    assert "| 2.000 ± 0.020 | 3.000 ± 0.030, **behind** | – |" in text


def test_the_trend_shows_both_rates_and_the_ratio(tmp_path):
    pytest.importorskip("matplotlib")
    invent(tmp_path, ladder.JOBS, [c.TUNED_ADAMW], lambda job: 2.0)
    invent(tmp_path, ladder.JOBS, [c.ADA_ADAM], lambda job: 2.5, peak_rate=3e-4)
    rates, losses = report.pictures.trend(Runner(Store(tmp_path))).axes
    shown = [line.get_ydata() for line in (*rates.lines[:2], losses.lines[0])]
    assert shown == [pytest.approx([value] * len(ladder.SIZES)) for value in (1e-2, 3e-4, 1.25)]


@pytest.mark.parametrize("suite", ["whole", "recipes", "ladder", "pretrained", "quality"])
def test_the_stored_runs_are_complete_and_give_the_stored_table(suite):
    """The everyday suite would need its data sets, to tell which random jobs count."""
    runner = Runner(Store(store.FOLDER / suite))
    assert all(runner.figure(job, one) for job in suites.SUITES[suite] for one in job.contenders)
    written = (store.FOLDER / suite / "table.md").read_text("utf-8")
    assert all(text in written for text in report.REPORTS[suite](runner).values())
