"""Which runs make up a contender's figure on a job, and how the missing ones are made."""

import math
import statistics
from typing import NamedTuple

import keras

from benchmarks.job import Contender, Job, Run, Trial
from benchmarks.store import Key, Store
from benchmarks.tuning import TuningFailed, tune

# A random job is run on one seed, and on all if its ratio is above this.
SUSPICIOUS = 1.10


class Figure(NamedTuple):
    """The runs of all seeds at the chosen rate."""

    runs: list[Run]
    rate: float | None = None

    @property
    def mean(self) -> float:
        return statistics.fmean(run.score for run in self.runs)

    @property
    def spread(self) -> float:
        """The standard deviation of the seeds. It is 0 if there is only one, or if one diverged."""
        scores = [run.score for run in self.runs]
        return statistics.stdev(scores) if len(scores) > 1 and math.isfinite(self.mean) else 0.0

    def mean_of(self, name: str) -> float:
        """The mean of another field over the runs that have it, or NaN."""
        values = [value for run in self.runs if (value := getattr(run, name)) is not None]
        return statistics.fmean(values) if values else math.nan

    def verdict(self, other: "Figure") -> str:
        """Two figures are level if their means are within the pooled spread of the seeds."""
        spread = math.hypot(self.spread, other.spread) / math.sqrt(2)
        if self.mean > other.mean + spread:
            return "behind"
        return "ahead" if self.mean < other.mean - spread else "level"


class Runner:
    """Looks runs up in a store. If it `trains`, it makes and adds those that are missing."""

    def __init__(self, store: Store, *, trains: bool = False) -> None:
        self.store, self._trains = store, trains
        self._job: Job | None = None
        self._compiled: dict[tuple[str, int], keras.Model] = {}

    def run(self, job: Job, contender: Contender, seed: int, rate: float | None = None) -> Run:
        contender = job.stand_in(contender)
        key = Key(contender.name, job.name, seed, rate, epochs := contender.epochs)
        if self._trains and key not in self.store.runs:
            if job is not self._job:
                self._job, self._compiled = job, {}
            run = job.run(Trial(contender, rate, contender.first_seed + seed, self._compiled))
            self.store.add(key, run if math.isfinite(run.score) else run._replace(score=math.inf))
            where = f", rate {rate:g}" if rate else ""
            where += f", {epochs} epochs, seed {seed}" if epochs else f", seed {seed}"
            print(
                f"    {contender.label}{where}: {run.score:.4g} ({run.seconds:.0f} s)", flush=True
            )
        return self.store.runs[key]

    def figure(self, job: Job, contender: Contender) -> Figure | None:
        """None if the job is left out, or if a run that is needed has not been made.

        A search for a rate is replayed on the stored runs, so an unfinished one gives no figure.
        """
        try:
            return self._figure(job, contender) if self.counts(job) else None
        except (KeyError, TuningFailed):
            if self._trains:
                raise
            return None

    def pair(self, job: Job, contender: Contender) -> tuple[Figure, Figure] | None:
        """The contender's figure, and that of the job's first contender on the same seeds."""
        own, unit = self.figure(job, contender), self.figure(job, job.contenders[0])
        if own and job.constant_loss:
            unit = self.at(job, job.contenders[0], job.seeds[: len(own.runs)])
        return (own, unit) if own and unit else None

    def ratio(self, job: Job, contender: Contender) -> float | None:
        return pair[0].mean / pair[1].mean if (pair := self.pair(job, contender)) else None

    def counts(self, job: Job) -> bool:
        """A random job is left out if its script does not beat a constant answer."""
        return (
            not job.constant_loss or self.run(job, job.contenders[0], 0).score < job.constant_loss()
        )

    def _figure(self, job: Job, contender: Contender) -> Figure:
        if job.constant_loss:
            first, unit = (self.at(job, c, job.seeds[:1]) for c in (contender, job.contenders[0]))
            if first.mean <= SUSPICIOUS * unit.mean:
                return first
            self.at(job, job.contenders[0], job.seeds)
        if contender.guess is None:
            return self.at(job, contender, job.seeds)

        def loss(rate: float, seed: int) -> float:
            return self.run(job, contender, seed, rate).validation or 0.0

        guess, radius = contender.guess(job), contender.radius
        rate = tune(loss, guess, job.seeds, on_all_seeds=job.tunes_on_all_seeds, radius=radius)
        return self.at(job, contender, job.seeds, rate)

    def at(self, job: Job, contender: Contender, seeds: range, rate: float | None = None) -> Figure:
        return Figure([self.run(job, contender, seed, rate) for seed in seeds], rate)
