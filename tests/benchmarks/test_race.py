"""The race's arithmetic. No test judges a time."""

import dataclasses
from types import SimpleNamespace

import pytest

from benchmarks import race
from benchmarks.job import Run
from benchmarks.jobs.task import Task
from tests.benchmarks.toys import job_of, valley

pytestmark = pytest.mark.host_logic


class Invented(Task):
    def __call__(self, trial):
        return Run(1 / trial.contender.budget, valley(trial.rate or 1, 1e-2))


def test_adamw_is_shortened_too_and_only_runs_of_a_minute_are_timed(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    job = dataclasses.replace(job_of(Invented(None, None, 8, 100)), contenders=race.RACERS)
    each = {racer.label: s for racer, s in zip(race.RACERS, (1, 0.5, 2), strict=True)}
    monkeypatch.setattr(race, "JOBS", [job])
    monkeypatch.setattr(race, "Stepper", lambda *_: SimpleNamespace(first_step_seconds=21))
    monkeypatch.setattr(race, "step_seconds", lambda *_: each)
    text = race.write(tmp_path)
    assert "| line | AdamW, tuned | 75 | 1.333 | 95 | 0.79 |" in text
    assert "| line | AdaAdam() | 75 | 1.333 | – | – |" in text
    assert "| line | AdaSOAP() | 100 | 1.000 | 219 | 1.82 |" in text
    assert (tmp_path / "ladder" / "race.png").read_bytes().startswith(b"\x89PNG")
