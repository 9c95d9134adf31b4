"""The search for a peer's best learning rate, on a half-decade grid that extends itself."""

import math
from collections.abc import Callable, Sequence
from statistics import fmean

# Position p of the grid is the rate 10^(p/2).
LOWEST_POSITION, HIGHEST_POSITION = -28, 8


class TuningFailed(RuntimeError):
    """No rate is better than both of its neighbours."""


def grid_rate(position: int) -> float:
    """The rate at a position, to three digits so that it reads well and is an exact key."""
    if not LOWEST_POSITION <= position <= HIGHEST_POSITION:
        raise TuningFailed(f"The search for a rate ran off the grid at {10 ** (position / 2):.0e}.")
    return float(f"{10 ** (position / 2):.3g}")


def tune(
    validation_loss: Callable[[float, int], float],
    guess: float,
    seeds: Sequence[int],
    *,
    on_all_seeds: bool,
    radius: int = 2,
) -> float:
    """Return the best rate. It has been run on every seed, and both its neighbours have been tried.

    The grid is searched on the first seed. A winner that diverges on another seed is passed over.

    Args:
        validation_loss: Takes a rate and a seed, and is infinite for a diverged run. It is asked
            for the same run many times, so it should remember its answers.
        guess: The middle of the first grid.
        on_all_seeds: Go on from the winner until it beats both neighbours in the mean of all seeds.
        radius: The rates of the first grid on each side of its middle.
    """

    def mean_loss(position: int) -> float:
        return fmean(validation_loss(grid_rate(position), seed) for seed in seeds)

    middle = round(2 * math.log10(guess))
    grid = set(range(middle - radius, middle + radius + 1))
    unstable: set[int] = set()
    while True:
        losses = {p: validation_loss(grid_rate(p), seeds[0]) for p in sorted(grid - unstable)}
        # A tie goes to the lower rate, which leads out of a range where every run diverges.
        best = min(losses, key=losses.__getitem__, default=None)
        if best is None or math.isinf(losses[best]):
            grid.add(min(grid) - 1)
        elif not {best - 1, best + 1} <= grid:
            grid |= {best - 1, best + 1}
        elif math.isinf(mean_loss(best)):
            unstable.add(best)
        else:
            break

    while on_all_seeds and (better := min(best, best - 1, best + 1, key=mean_loss)) != best:
        best = better
    return grid_rate(best)
