"""Our extension of the paper's method, with momentum and diagonal scaling."""

from typing import Any

import keras

from keras_adasgd.descents.adam import Adam
from keras_adasgd.optimizers.base import AdaptiveOptimizer
from keras_adasgd.step.drivers.adaadam import AdaAdamDriver


@keras.saving.register_keras_serializable(package="keras_adasgd")
class AdaAdam(AdaptiveOptimizer):
    """Adam that measures its own step size. The one to choose for neural networks.

    Its step size starts from the size of the weights and the length of the run. What the gradients
    show moves it up or down, and so does the curvature that an occasional trial of the batch
    reveals. It falls to 0 towards the end of the run. `apply` and `apply_gradients` work as with
    any optimizer, without trials. This rule is not in the paper of Köhne, Kreis, Schiela and
    Herzog, whose trials it uses.

    ```python
    model.compile(optimizer=AdaAdam(), loss="mse")
    model.fit(x, y, epochs=10)
    ```

    Args:
        learning_rate: Only the first guess of the initial search. From gradients alone it matters
            only if the weights are all zero, as their scale. Defaults to 0.001.
        smoothing_exponent: η in the discount factor γ_k = 1 − k^−η of the curvatures and of the
            squared gradients, in [0.5, 1). Defaults to 0.8.
        shrink_factor: η_α, by which the line search shrinks a trial, in (0, 1). Defaults to 0.5.
        local_phase_start: The share of the run after which the step size falls linearly to 0.
            0 means from the start, and 1 means never. Defaults to 0.6.
        total_steps: The length of the run, in updates. Defaults to None, which takes it from `fit`.
            Outside `fit` there is then no local phase, unless `local_phase_start` is 0.
        min_learning_rate: A lower bound on the step size. Defaults to None.
        max_learning_rate: An upper bound on the step size. Defaults to None.
        **kwargs: The options of `keras.optimizers.Optimizer`. `weight_decay` is decoupled,
            as in `AdamW`.
    """

    def __init__(
        self,
        learning_rate: float = 0.001,
        *,
        smoothing_exponent: float = 0.8,
        shrink_factor: float = 0.5,
        local_phase_start: float = 0.6,
        total_steps: int | None = None,
        min_learning_rate: float | None = None,
        max_learning_rate: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            lambda settings: Adam(settings.smoothing_exponent),
            AdaAdamDriver,
            learning_rate=learning_rate,
            smoothing_exponent=smoothing_exponent,
            shrink_factor=shrink_factor,
            local_phase_start=local_phase_start,
            total_steps=total_steps,
            min_learning_rate=min_learning_rate,
            max_learning_rate=max_learning_rate,
            **kwargs,
        )
