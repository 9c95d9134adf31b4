"""The paper's optimizer."""

from collections.abc import Sequence
from typing import Any, Literal

import keras

from keras_adasgd import backend, keras_private, preconditioners, vectors
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.objective.line import Direction, Line
from keras_adasgd.optimizers import arguments, options
from keras_adasgd.optimizers.base import Step, TrialOptimizer
from keras_adasgd.preconditioners import Preconditioner
from keras_adasgd.rules import paper
from keras_adasgd.rules.health import Outcome


@keras.saving.register_keras_serializable(package="keras_adasgd")
class AdaSGD(TrialOptimizer):
    """Stochastic gradient descent that measures its own step size.

    The method of Köhne, Kreis, Schiela and Herzog (arXiv 2311.16956). After each step the same
    batch is evaluated again, and a step that raised its loss is rejected. The loss differences
    give the curvature L and the variance σ². With g the mean squared norm of the gradient, the
    step size follows 1/L in the global phase and (1 − σ²/g)/L in the local phase.

    ```python
    model.compile(optimizer=AdaSGD(), loss="mse")
    model.fit(x, y, epochs=10)
    ```

    Args:
        learning_rate: Only the first guess of the initial search. Defaults to 0.1.
        smoothing_exponent: η in the discount factor γ_k = 1 − k^−η, in [0.5, 1). Defaults to 0.8.
        shrink_factor: η_α, by which the line search shrinks a step, in (0, 1). Defaults to 0.5.
        local_phase_start: The share of the run after which the local phase begins. 0 means from
            the start, as in the paper's quadratics, and 1 means never. Defaults to 0.6.
        total_steps: The length of the run. Defaults to None, which takes it from `fit`. Outside
            `fit` the run then stays in the global phase, unless `local_phase_start` is 0.
        min_learning_rate: A lower bound on the step size. Defaults to None.
        max_learning_rate: An upper bound on the step size. Defaults to None.
        preconditioner: "rms", or a callable that maps the list of derivatives, one for each
            variable, to H⁻¹ times them, for a symmetric, positive definite H. All norms and
            estimates are then in H's inner product. Defaults to None, the Euclidean one.
        **kwargs: The options of `keras.optimizers.Optimizer`, but for
            `gradient_accumulation_steps`. `weight_decay` λ is the term ½λ‖w‖² in the objective.
    """

    def __init__(
        self,
        learning_rate: float = 0.1,
        *,
        smoothing_exponent: float = 0.8,
        shrink_factor: float = 0.5,
        local_phase_start: float = 0.6,
        total_steps: int | None = None,
        min_learning_rate: float | None = None,
        max_learning_rate: float | None = None,
        preconditioner: Literal["rms"] | Preconditioner | None = None,
        **kwargs: Any,
    ) -> None:
        is_object = callable(preconditioner) and not isinstance(preconditioner, type)
        is_rms = isinstance(preconditioner, str) and preconditioner == "rms"
        if not (preconditioner is None or is_rms or is_object):
            raise ValueError(
                '`preconditioner` must be None, "rms", or a callable that maps the list of '
                f"derivatives to H⁻¹ times them, not {preconditioner!r}."
            )
        super().__init__(
            learning_rate=learning_rate,
            smoothing_exponent=smoothing_exponent,
            shrink_factor=shrink_factor,
            local_phase_start=local_phase_start,
            total_steps=total_steps,
            min_learning_rate=min_learning_rate,
            max_learning_rate=max_learning_rate,
            **kwargs,
        )
        self._preconditioner = preconditioner
        self._settings = paper.Settings(self._smoothing_exponent, self._shrink_factor, self._bounds)

    def build(self, variables: Sequence[Variable]) -> None:
        if not self.built and callable(self._preconditioner):
            with backend.outside_graph():
                preconditioners.check_positive(self._preconditioner, variables)
        super().build(variables)

    def get_config(self) -> dict[str, Any]:
        preconditioner = arguments.serialized_preconditioner(self._preconditioner)
        return super().get_config() | {"preconditioner": preconditioner}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "AdaSGD":
        if isinstance(saved := config.get("preconditioner"), dict):
            loaded = keras.saving.deserialize_keras_object(saved, custom_objects)
            config = config | {"preconditioner": loaded}
        return super().from_config(config, custom_objects)

    def _initial_state(self, step_size: float) -> paper.State:
        return paper.State(step_size=step_size, curvature=1 / step_size)

    def _add_slots(self, variables: Sequence[Variable]) -> None:
        if self._preconditioner == "rms":
            self._mean_squares = self._wide_slots(variables, "mean_square")

    def _describe(self, state: paper.State) -> dict[str, float]:
        names = ("curvature", "variance", "squared_gradient_norm")
        return {name: getattr(state, name) for name in names}

    def _after_overwrite(self, state: paper.State, overwritten: Tensor) -> paper.State:
        return state._replace(last_step_size=backend.where(overwritten, 0, state.last_step_size))

    def _update(self, step: Step, state: paper.State) -> tuple[paper.State, Outcome]:
        line, squared_norm = self._line(step, backend.where(step.restart, 0, state.count))
        used = step.usable & (squared_norm > 0) & backend.isfinite(squared_norm)
        restart = step.restart & used

        found = line.search(restart, state.step_size, self._shrink_factor, self._bounds)
        state = paper.restarted(state, restart, found.step_size)
        trial, destination = line.trial(step.honoured(state.step_size))
        line.keep_if(used & trial.succeeded, destination)

        new_state = paper.advance(state, trial, step.local, self._settings)
        return new_state, Outcome(
            used=used,
            rejected=~trial.succeeded,
            visible=trial.decrease > trial.tolerance,
            noisy=found.noisy,
            step_size=state.step_size,
            next_step_size=new_state.step_size,
        )

    def _line(self, step: Step, count: Tensor) -> tuple[Line, Tensor]:
        """The line along H⁻¹f′, and that direction's squared norm."""
        batch = step.batch
        decayed = [
            bool(self.weight_decay) and keras_private.uses_weight_decay(self, variable)
            for variable in batch.variables
        ]

        def with_decay(parts: vectors.Vector) -> vectors.Vector:
            return [
                vectors.added(self.weight_decay * weight, part) if decays else part
                for part, weight, decays in zip(parts, batch.weights, decayed, strict=True)
            ]

        def penalty(weights: Sequence[Tensor]) -> Tensor:
            chosen = [weight for weight, decays in zip(weights, decayed, strict=True) if decays]
            return self.weight_decay / 2 * vectors.squared_norm(chosen, batch.dtype)

        gradients = with_decay(batch.gradients)
        # As in Keras, clipping comes first and leaves the decay alone.
        clips = options.clips(self)
        pull = gradients
        if clips:
            pull = with_decay(options.clipped(self, batch.gradients, step.squared_norm))
        squared_norm = step.squared_norm
        if clips or any(decayed):
            squared_norm = vectors.squared_norm(pull, batch.dtype)

        parts = pull
        if self._preconditioner is not None:
            parts = self._preconditioned(step, pull, squared_norm, count)
            squared_norm = vectors.inner(pull, parts, batch.dtype)
        slope = vectors.inner(gradients, parts, batch.dtype) if clips else squared_norm
        direction = Direction(parts, slope, squared_norm)
        return Line(batch, direction, gradients, penalty if any(decayed) else None), squared_norm

    def _preconditioned(
        self, step: Step, pull: vectors.Vector, squared_norm: Tensor, count: Tensor
    ) -> vectors.Vector:
        if callable(self._preconditioner):
            # It is given a derivative for every variable: zeros where the loss has none.
            known = keras_private.built_variables(self)
            given = dict(zip(step.slots, map(vectors.dense, pull, step.batch.weights), strict=True))
            derivatives = [
                given[slot] if slot in given else backend.zeros_like(backend.read(variable))
                for slot, variable in enumerate(known)
            ]
            directions = preconditioners.apply(self._preconditioner, derivatives)
            return [directions[slot] for slot in step.slots]

        slots = [self._mean_squares[slot] for slot in step.slots]
        mean_squares, directions = preconditioners.rms(
            [backend.read(slot) for slot in slots],
            pull,
            squared_norm,
            backend.cast(count, step.batch.dtype) + 1,
        )
        backend.assign_if(step.usable, slots, lambda index: mean_squares[index])
        return directions
