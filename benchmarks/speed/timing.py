"""The steady-state time of a step."""

import statistics
from collections import defaultdict
from collections.abc import Sequence

from benchmarks.speed.steps import Contender

# TensorFlow hands every operation to a thread pool until many runs have shown it to be cheap.
# Only a short step notices.
WARM_UP_STEPS, WARM_UP_SECONDS = 200, 1.0


def step_seconds(
    contenders: Sequence[Contender],
    seconds: float,
    rounds: int,
    warm_up_seconds: float = WARM_UP_SECONDS,
) -> dict[str, float]:
    """Return median times from at least `rounds` rounds and `seconds`. A round is a step of each.

    AdaSOAP's is the mean, since a median would leave out the refreshes.
    """
    for contender in contenders:
        spent = 0.0
        for _ in range(WARM_UP_STEPS):
            if spent < warm_up_seconds:
                spent += contender.timed_step()

    times: dict[str, list[float]] = defaultdict(list)
    done, spent = 0, 0.0
    while done < rounds or spent < seconds:
        first = done % len(contenders)
        for contender in [*contenders[first:], *contenders[:first]]:
            took = contender.timed_step()
            times[contender.name].append(took)
            spent += took
        done += 1

    for contender in contenders:
        contender.check_trained()

    return {
        name: statistics.fmean(taken) if name == "AdaSOAP" else statistics.median(taken)
        for name, taken in times.items()
    }
