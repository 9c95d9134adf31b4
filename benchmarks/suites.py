"""The suites, and the words that choose jobs from them."""

from collections.abc import Iterable

from benchmarks.job import Job
from benchmarks.jobs import everyday, ladder, pretrained, quality, recipes, whole

SUITES = {
    "whole": whole.JOBS,
    "recipes": recipes.JOBS,
    "ladder": ladder.JOBS,
    "pretrained": pretrained.JOBS,
    "quality": quality.JOBS,
    "everyday": everyday.NAMED + everyday.FRESH,
}
# The random jobs on which constants may be chosen. No table reports them.
FOR_SWEEPS = {"random": everyday.DEVELOPMENT}


def chosen(words: Iterable[str]) -> list[tuple[str, Job]]:
    """Each word is a suite, or a suite and a colon and then jobs that commas separate.

    `development` and `set_aside` stand for those of a suite's jobs.
    """
    suites, found = SUITES | FOR_SWEEPS, []
    for word in words:
        suite, _, names = word.partition(":")
        if suite not in suites:
            raise ValueError(f"There is no suite {suite!r}. Choose from {', '.join(suites)}.")
        for name in names.split(","):
            jobs = [
                (suite, job)
                for job in suites[suite]
                if name in ("", job.name, "set_aside" if job.set_aside else "development")
            ]
            if not jobs:
                known = ", ".join(job.name for job in suites[suite])
                raise ValueError(f"{suite} has no job {name!r}. Choose from {known}.")
            found += jobs
    return list(dict.fromkeys(found))
