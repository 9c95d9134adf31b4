"""The cost benchmark's arithmetic and commands. No test judges a time."""

import math
from functools import partial
from types import SimpleNamespace

import pytest

from benchmarks.cost import memory, turns, whole_run, workloads
from benchmarks.cost.__main__ import main
from benchmarks.cost.compiled import MODES

MODE = next(iter(MODES))
TINY = workloads.Workload(partial(workloads.mlp, 8, 1, inputs=4), 16)


def test_the_models_grow_tenfold_in_one_respect_each():
    base, wide, deep = (workload.build() for workload in workloads.SCALING.values())
    assert wide.count_params() / base.count_params() == pytest.approx(10, rel=0.02)
    assert deep.count_params() / base.count_params() == pytest.approx(1, rel=0.02)
    assert len(deep.weights) == 10 * len(base.weights) == 10 * len(wide.weights)


def test_the_command_prints_a_row_of_figures(monkeypatch, capsys):
    monkeypatch.setitem(workloads.ALL, "tiny", TINY)
    main(["time", "--models", "tiny", "--modes", MODE, "--seconds", "0", "--rounds", "4"])
    header, _, row = (
        line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()
    )
    assert len(row) == len(header)
    assert row[:2] == ["tiny", MODE]
    assert all(0 < float(cell) < math.inf for cell in row[2:])


def test_a_whole_runs_clock_stands_still_while_the_other_has_its_turn(monkeypatch):
    now = [0.0]

    def tick():
        now[0] += 1
        return now[0]

    def pause():
        now[0] += 1000

    monkeypatch.setattr(turns, "time", SimpleNamespace(perf_counter=tick))
    assert whole_run.fit("Adam", TINY, MODE, 21, pause) == (1, 2 * whole_run.EPOCHS)


def test_memory_is_not_measured_by_a_gauge_that_misses_a_tensor(monkeypatch, capsys):
    monkeypatch.setattr(memory, "free_at_once", lambda: None)
    monkeypatch.setattr(memory, "_gauge", lambda: lambda: 4096)
    with pytest.raises(SystemExit, match="TF_ENABLE_ONEDNN_OPTS=0"):
        main(["memory"])
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("scaling --models mlp", "unrecognized arguments: --models"),
        ("time --rounds 0", "at least 1"),
        ("fit --seconds 1", "unrecognized arguments: --seconds"),
        ("memory --seconds 1", "unrecognized arguments: --seconds"),
    ],
)
def test_flags_that_cannot_be_honoured_are_refused(flags, message, capsys):
    with pytest.raises(SystemExit):
        main(flags.split())
    assert message in capsys.readouterr().err
