"""Our step-size rule under a matrix preconditioner."""

from typing import Any

import keras

from keras_adasgd.core.config import Rotation
from keras_adasgd.core.constants import Constants
from keras_adasgd.optimizers import arguments
from keras_adasgd.optimizers.adaadam import AdaAdam
from keras_adasgd.optimizers.base import LearningRate


@keras.saving.register_keras_serializable(package="keras_adasgd")
class AdaSOAP(AdaAdam):
    """SOAP that finds its own learning rate. It gets further in a step, and the step costs more.

    SOAP (Vyas et al., arXiv 2409.11321) runs Adam on each kernel in the eigenbases of the row and
    column covariances of its gradient. The rate is chosen as in `AdaAdam`. This class has all of
    `AdaAdam`'s methods, and the arguments that are not listed below mean the same as there.

    ```python
    model.compile(optimizer=AdaSOAP(), loss="mse")
    model.fit(x, y, epochs=10)
    ```

    Args:
        learning_rate: The script's rate, as for `AdaAdam`. Defaults to None.
        beta_1: It applies in the rotated bases, as do `beta_2` and `epsilon`. Defaults to None.
        amsgrad: It must be False, because a maximum has no meaning in bases that keep changing.
        longest_side: A kernel with more inputs or outputs than this is rotated in blocks of at
            most this length. A side or a block of length n takes 2n² numbers of memory, and 3n
            multiplications for each entry of the kernel in each step. Defaults to 256.
        refresh_every: The number of steps between two refreshes of the bases. Defaults to None,
            which is 20 for most of the first 400 steps, and then rises to 160.
        **kwargs: The options of `keras.optimizers.Optimizer`. `weight_decay` acts as in `AdamW`.
    """

    # Its direction stays longer on a fit without noise, so there the pull must give way sooner.
    _constants = Constants(too_far=2.4)

    def __init__(
        self,
        learning_rate: LearningRate | None = None,
        beta_1: float | None = None,
        beta_2: float | None = None,
        epsilon: float | None = None,
        amsgrad: bool = False,
        *,
        longest_side: int = 256,
        refresh_every: int | None = None,
        restraint: bool = True,
        damping: bool = True,
        average_weights: bool | None = None,
        smoothing_exponent: float = 0.8,
        local_phase_start: float = 0.6,
        total_steps: int | None = None,
        min_learning_rate: float | None = None,
        max_learning_rate: float | None = None,
        **kwargs: Any,
    ) -> None:
        side = arguments.count("longest_side", longest_side)
        period = arguments.optional_count("refresh_every", refresh_every)
        if arguments.flag("amsgrad", amsgrad):
            raise ValueError(
                "`amsgrad` cannot apply to AdaSOAP: its bases keep turning, so an earlier maximum "
                "belongs to another direction. Leave it out, or use AdaAdam."
            )
        super().__init__(
            learning_rate=learning_rate,
            beta_1=beta_1,
            beta_2=beta_2,
            epsilon=epsilon,
            restraint=restraint,
            damping=damping,
            average_weights=average_weights,
            smoothing_exponent=smoothing_exponent,
            local_phase_start=local_phase_start,
            total_steps=total_steps,
            min_learning_rate=min_learning_rate,
            max_learning_rate=max_learning_rate,
            **kwargs,
        )
        self._rotation: Rotation = Rotation(side, period)

    def get_config(self) -> dict[str, Any]:
        own = {"longest_side": self._rotation.longest_side, "refresh_every": self._rotation.period}
        return super().get_config() | own
