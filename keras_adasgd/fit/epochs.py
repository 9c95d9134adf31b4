"""Predicts the length of a run from the epochs so far."""

LONGEST = 2**31 - 1


class Epochs:
    """The steps in each epoch of one call of `fit`.

    Counted steps take precedence over the number that `fit` announced. The data may have no known
    length or run out within an epoch, and a user's `train_step` may step several times. Later
    epochs are assumed to repeat the counted ones.

    Args:
        before: The epochs of the run that precede this call.
        total: All epochs of the run.
        announced: The steps of an epoch, or 0 if they are unknown.
    """

    def __init__(self, before: int, total: int, announced: int) -> None:
        self._before, self._remaining = before, total - before
        self._cycle, self._counts, self._counted = [announced], list[int](), 0

    def add(self, steps: int) -> None:
        """Count an epoch that has ended."""
        foreseen = self._cycle[len(self._counts) % len(self._cycle)]
        self._counts.append(steps)
        self._counted += steps
        self._remaining -= 1
        if steps != foreseen:
            self._cycle = list(self._counts)

    def place(self) -> tuple[int, int]:
        """The position of the next step, and the length of the run."""
        cycle, turn = self._cycle, len(self._counts) % len(self._cycle)
        position = self._before * sum(cycle) // len(cycle) + self._counted
        rounds, rest = divmod(turn + max(self._remaining, 0), len(cycle))
        to_come = rounds * sum(cycle) + sum(cycle[:rest]) - sum(cycle[:turn])
        return min(position, LONGEST), min(position + to_come, LONGEST)
