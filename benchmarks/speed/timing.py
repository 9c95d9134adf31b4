"""The steady-state time of a step."""

import statistics
from collections import defaultdict
from collections.abc import Sequence

from benchmarks.speed.steps import WITH_RARE_TRIALS, Contender, share_of_trials

# TensorFlow hands every operation to a thread pool until many runs have shown it to be cheap.
# Only a short step notices.
WARM_UP_STEPS, WARM_UP_SECONDS = 200, 1.0
# From this step on, AdaAdam's pairs of trials have two plain steps between them.
SPARSE_TRIALS_FROM = 64


def step_seconds(contenders: Sequence[Contender], seconds: float, rounds: int) -> dict[str, float]:
    """Median times from at least so many rounds and seconds, a round being one step of each.

    AdaAdam's steps with and without a trial are timed apart, and weighted as in a whole run.
    So are AdaSOAP's, but by their means, since a median would leave out the refreshes.
    """
    for contender in contenders:
        spent = 0.0
        for _ in range(WARM_UP_STEPS):
            if spent < WARM_UP_SECONDS:
                spent += contender.timed_step()
        if contender.name in WITH_RARE_TRIALS:
            record = contender.engine.rule_record
            record.write_on_host(record.read_on_host()._replace(steps=SPARSE_TRIALS_FROM, wait=0))

    times: dict[tuple[str, bool], list[float]] = defaultdict(list)
    done, spent = 0, 0.0
    while done < rounds or spent < seconds:
        first = done % len(contenders)
        for contender in [*contenders[first:], *contenders[:first]]:
            before, took = contender.trials_so_far(), contender.timed_step()
            times[contender.name, contender.trials_so_far() != before].append(took)
            spent += took
        done += 1

    for contender in contenders:
        contender.check_trained()

    def typical(name: str, with_trial: bool) -> float:
        average = statistics.fmean if name == "AdaSOAP" else statistics.median
        return average(times[name, with_trial])

    result = {contender.name: typical(contender.name, False) for contender in contenders}
    for name in result.keys() & WITH_RARE_TRIALS:
        result[name] += share_of_trials() * (typical(name, True) - result[name])
    return result
