"""The command for a GPU, in its small setting. No test judges a time."""

import math

import pytest

from benchmarks.cost import contract, device, gpu, workloads
from benchmarks.cost.__main__ import main
from tests.support import BACKEND

pytestmark = pytest.mark.skipif(BACKEND == "tensorflow", reason="it runs on JAX and PyTorch")


def rows_of(report):
    return [line.strip("| ").split(" | ") for line in report.splitlines() if line.startswith("|")]


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_the_small_setting_writes_a_whole_report(tmp_path, monkeypatch):
    monkeypatch.setattr(gpu, "SECONDS", 0)
    monkeypatch.setattr(gpu, "WARM_UP_SECONDS", 0)
    monkeypatch.setattr(gpu, "ROUNDS", 4)
    # JAX would spend minutes on compiling the other parts.
    parts = ["--parts", "deep_mlp"] if BACKEND == "jax" else []
    assert main(["gpu", "--small", "--output", str(tmp_path / "report.md"), *parts]) == 0

    report = (tmp_path / "report.md").read_text()
    assert gpu.NOT_MEASURED not in report
    timed = [row for row in rows_of(report) if row[0] in gpu.POLICIES]
    assert len(timed) == (8 if parts else 24)
    assert all(0 < float(cell.split()[0]) < math.inf for row in timed for cell in row[2:5])
    waits = {row[1]: int(row[5]) for row in timed[:4]}
    assert waits["Adam"] == waits["AdaAdam"] == waits["AdaSOAP"] - 1
    if not parts:
        assert report.count("Passed") == 12
        assert float(rows_of(report)[-1][1]) < math.log(workloads.BYTES)


def test_a_part_that_fails_is_reported_and_the_next_one_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(contract, "report", lambda: 1 / 0)
    monkeypatch.setattr(gpu, "costs", lambda workload: "A table")
    path = tmp_path / "report.md"
    assert main(["gpu", "--small", "--output", str(path), "--parts", "contract", "resnet"]) == 1
    assert "FAILED: ZeroDivisionError: division by zero\n\n## resnet\n\nA table" in path.read_text()


def test_the_full_size_is_refused_on_a_cpu(monkeypatch, capsys):
    monkeypatch.setattr(device, "is_accelerator", lambda: False)
    with pytest.raises(SystemExit):
        main(["gpu"])
    assert "add --small" in capsys.readouterr().err
