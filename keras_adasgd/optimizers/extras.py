"""The average and the anchors, each a copy of the weights that is made only once a run needs it."""

from typing import TYPE_CHECKING

import numpy as np

from keras_adasgd import backend, formats
from keras_adasgd.optimizers import anchors, averaging

if TYPE_CHECKING:
    from keras_adasgd.optimizers.adaadam import AdaAdam


class Extras:
    """`fit` reaches this as `optimizer.extras`. What it asks for before `build` is made there.

    Attributes:
        average_weights: The optimizer's argument, as is `restraint`.
    """

    def __init__(self, optimizer: "AdaAdam", average_weights: bool | None, restraint: bool) -> None:
        self._optimizer = optimizer
        self.average_weights, self.restraint = average_weights, restraint
        self.wants_average, self.wants_anchors = bool(average_weights), False
        self.average: averaging.Average | None = None
        self.anchors: anchors.Anchors | None = None

    def build(self) -> None:
        """Make what is wanted and does not exist yet."""
        if not (optimizer := self._optimizer).built:
            return
        with backend.distribution_scope(optimizer.variables[0]):
            if self.wants_average and not self.average:
                self.average = averaging.Average(optimizer)
            if self.wants_anchors and not self.anchors and optimizer.stored.kernels:
                self.anchors = anchors.Anchors(optimizer, optimizer.stored.kernels)

    def keep_average(self, *, by_default: bool) -> bool:
        """Start averaging if the user, or else the default, asks for it. Say whether it is on."""
        wanted = by_default if self.average_weights is None else self.average_weights
        self.wants_average |= wanted
        self.build()
        return wanted

    def keep_anchors(self) -> None:
        self.wants_anchors = self.restraint
        self.build()

    def rearranged(self, saved: list[np.ndarray]) -> list[np.ndarray]:
        """The average and the anchors come last, in either order. Either side may lack each."""
        stored = self._optimizer.stored
        end, of_average = stored.parts.end, averaging.shapes_for(stored.weights)
        saved, kept = anchors.taken_out(saved, (end, end + len(of_average)), stored.kernels)
        shapes = [tuple(variable.shape) for variable in self._optimizer.variables[:end]]
        if [value.shape for value in saved] not in (shapes, shapes + of_average):
            saved = formats.rearranged(saved, stored.parts, len(of_average))
        if [value.shape for value in saved] == shapes + of_average:
            saved = saved if self.keep_average(by_default=True) else saved[:end]
        elif self.average:
            saved = saved + [np.zeros(shape) for shape in of_average]
        if kept:
            self.keep_anchors()
        if own := self.anchors:
            kept = kept or [np.zeros(variable.shape) for variable in own.variables]
            return saved[: own.position] + kept + saved[own.position :]
        return saved
