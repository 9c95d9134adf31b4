"""The tables of the whole jobs: the final figures, and the times to two targets."""

import contextlib
import itertools
import math
import statistics

from benchmarks import clock, targets
from benchmarks.contenders import ADA_SOAP, RECIPE, SCHEDULED_ADAMW
from benchmarks.job import Contender, Job
from benchmarks.jobs import whole
from benchmarks.markdown import table
from benchmarks.report import cells
from benchmarks.runner import Runner

LABELS = [contender.label for contender in whole.CONTENDERS]


def sections(runner: Runner) -> dict[str, str]:
    def row(job: Job) -> list[str]:
        recipe, adamw = whole.RECIPES[job.name], runner.figure(job, SCHEDULED_ADAMW)
        figures = (runner.figure(job, contender) for contender in whole.CONTENDERS)
        scores = (cells.score(own) + cells.verdict(own, adamw) for own in figures)
        facts = job.description, str(len(job.seeds)), recipe.figure, recipe.published
        return [cells.name(job), *facts, *scores]

    header = ["Job", "What it is", "Seeds", "Figure", "Published", *LABELS]
    return {
        "Final figures, with verdicts against AdamW": table(header, map(row, whole.JOBS)),
        "Seconds to the recipe's figure": _times(runner, RECIPE),
        "Seconds to tuned AdamW's figure": _times(runner, SCHEDULED_ADAMW),
        "The search for AdamW's rate": _searches(runner),
        "AdaSOAP() beside SOAP and Muon at their best rates": _matrix_peers(runner),
    }


def _matrix_peers(runner: Runner) -> str:
    rows = []
    for job in (job for job in whole.JOBS if job.name in whole.TRANSFORMERS):
        own, *peers = (runner.figure(job, each) for each in (ADA_SOAP, *whole.MATRIX_PEERS))
        shown = (cells.score(peer) + (f" at {peer.rate:g}" if peer else "") for peer in peers)
        means = [figure.mean for figure in (own, *peers) if figure]
        ratio = cells.number(means[0] / min(means[1:])) if own and all(peers) else cells.MISSING
        rows.append([cells.name(job), cells.score(own), *shown, ratio])
    labels = (contender.label for contender in (ADA_SOAP, *whole.MATRIX_PEERS))
    return table(["Job", *labels, "Ours over the better"], rows)


def _times(runner: Runner, peer: Contender) -> str:
    """Beside each time stands its ratio to that of the peer who set the target."""
    paces, rows, ratios = clock.stored(runner.store.folder), [], {}
    for job, backend in itertools.product(whole.JOBS, ("jax", "tensorflow", "torch")):
        with contextlib.suppress(KeyError):  # A job that is not complete gets no row.
            runs = {c: targets.shortened(runner, job, c) for c in whole.CONTENDERS}
            target, own = runs[peer][0].mean, paces[clock.key(job.name, backend)]
            times = {c: targets.seconds_to(target, runs[c], own[c.name]) for c in runs}
            if is_own := backend == job.backend:
                ratios[job] = [seconds / times[peer] for seconds in times.values()]
            shown = (
                f"{seconds:.0f} ({seconds / times[peer]:.2f})"
                if seconds < math.inf
                else f"not in {own[c.name].seconds(runs[c][0]):.0f}"
                for c, seconds in times.items()
            )
            rows.append([cells.name(job) + f", on {backend}" * (not is_own), *shown])
    for group, jobs in cells.by_purpose(list(ratios)).items():
        medians = map(statistics.median, zip(*(ratios[job] for job in jobs), strict=True))
        shown = (f"({ratio:.2f})" if ratio < math.inf else "not reached" for ratio in medians)
        rows += [[f"{group}: the median", *shown]] * bool(jobs)
    return table(["Job", *LABELS], rows)


def _searches(runner: Runner) -> str:
    paces, rows = clock.stored(runner.store.folder), []
    for job in whole.JOBS:
        if job.name in paces and (best := runner.figure(job, SCHEDULED_ADAMW)):
            pace = paces[job.name][SCHEDULED_ADAMW.name]
            tried = targets.rates_tried(runner, job, SCHEDULED_ADAMW)
            # A run that diverged has no count of steps, but was as long as the others.
            seconds = sum(pace.seconds(run if run.mean < math.inf else best) for run in tried)
            rows.append([cells.name(job), f"{best.rate:g}", str(len(tried)), f"{seconds:.0f}"])
    return table(["Job", "The best rate", "Rates tried", "Seconds for one run at each"], rows)
