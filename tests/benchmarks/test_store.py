"""The stored runs."""

import math

import pytest

from benchmarks.job import Run
from benchmarks.store import Key, Store


def test_every_field_and_a_diverged_run_survive_as_strict_json(tmp_path):
    runs = {
        Key("sgd", "line", 2, 0.1): Run(math.inf, math.inf, seconds=1.5),
        Key("sgd", "line", 0): Run(0.0, None, 12.5, 40, 1e-3, ("uneasy",)),
        Key("sgd", "line", 0, epochs=3): Run(0.5),
        Key("rate=0.06", "line", 0): Run(1.0),
    }
    for key, run in runs.items():
        Store(tmp_path).add(key, run)
    assert Store(tmp_path).runs == runs
    assert "Infinity" not in (tmp_path / "sgd.jsonl").read_text()


def test_two_processes_keep_each_others_runs(tmp_path):
    processes = {job: Store(tmp_path) for job in ("line", "curve")}
    for job, store in processes.items():
        store.add(Key("rate=0.06", job, 0), Run(1.0))
    processes["line"].forget(lambda key: key.job == "line")
    assert list(Store(tmp_path).runs) == [Key("rate=0.06", "curve", 0)]


def test_a_damaged_line_is_named(tmp_path):
    (tmp_path / "sgd.jsonl").write_text('{"job": "li')
    with pytest.raises(ValueError, match=r"Line 1 of .*sgd\.jsonl"):
        Store(tmp_path)
