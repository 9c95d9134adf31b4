"""Trains one model with one optimizer, through the model's own `train_step` on JAX.

    trainer = Trainer(TASKS["softmax"], lambda steps: AdaAdam(total_steps=steps))
    losses = [trainer.run(seed).test_loss for seed in range(3)]  # Compiles once.

A seed fixes the initial weights, the dropout masks and the batches, whatever the optimizer.
"""

import functools
import math
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import keras
import numpy as np

from benchmarks.data import Split, Splits
from benchmarks.quality.peers import ScheduleFree
from benchmarks.quality.results import Outcome
from benchmarks.quality.tasks import Task

EVALUATION_BATCH = 500
BATCH_NORM_REFRESH_BATCHES = 100
STEPS_BETWEEN_FINITE_CHECKS = 200

# Takes the number of steps of the run.
OptimizerFactory = Callable[[int], keras.optimizers.Optimizer]


class State(NamedTuple):
    """The values of all variables, in the order that `train_step` takes them."""

    trainable: list[Any]
    non_trainable: list[Any]
    optimizer: list[Any]
    metrics: list[Any]


@dataclass(frozen=True)
class Step:
    """What `on_step` sees. The next step reuses the memory of `state`: copy what you keep.

    Attributes:
        number: The steps taken so far, from 1.
        logs: As `train_step` returns them, so "loss" is the mean since the start of the run.
    """

    number: int
    logs: dict[str, Any]
    state: State
    optimizer: keras.optimizers.Optimizer

    def scalars(self) -> dict[str, float]:
        """The optimizer's scalar variables by name."""
        return {
            variable.name: float(value)
            for variable, value in zip(self.optimizer.variables, self.state.optimizer, strict=True)
            if variable.shape == ()
        }

    def scope(self) -> keras.StatelessScope:
        """A context in which the optimizer's attributes read as they are at this step."""
        return keras.StatelessScope(
            list(zip(self.optimizer.variables, self.state.optimizer, strict=True))
        )


def configure_jax() -> None:
    """Keep compiled steps between processes. Call it before anything is computed."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(cache / "keras-adasgd" / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Handing a step to another thread costs more than most of these steps do.
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def batches(split: Split, batch_size: int, steps: int, seed: int) -> Iterator[tuple[Any, Any]]:
    """Full batches, reshuffled for every epoch."""
    per_epoch = len(split.x) // batch_size
    if per_epoch == 0:
        raise ValueError(f"A batch of {batch_size} exceeds the {len(split.x)} training examples.")
    generator = np.random.default_rng(seed)
    for step in range(steps):
        start = step % per_epoch * batch_size
        if start == 0:
            order = generator.permutation(len(split.x))
        rows = order[start : start + batch_size]
        yield split.x.take(rows, axis=0), split.y.take(rows, axis=0)


class _Start(NamedTuple):
    trainable: list[np.ndarray]
    non_trainable: list[np.ndarray]
    validation_loss: float


class _Problem:
    """What all optimizers share on a task: the data, each seed's start, and the evaluation."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.splits: Splits = task.load_data()
        self._starts: dict[int, _Start] = {}
        model, loss = task.build_model(), task.make_loss()
        self._has_batch_norm = any(v.name == "moving_mean" for v in model.non_trainable_variables)

        def batch_loss(trainable: list[Any], non_trainable: list[Any], x: Any, y: Any) -> Any:
            return loss(y, model.stateless_call(trainable, non_trainable, x, training=False)[0])

        def observe(trainable: list[Any], non_trainable: list[Any], x: Any) -> Any:
            return model.stateless_call(trainable, non_trainable, x, training=True)[1]

        self._batch_loss, self._observe = jax.jit(batch_loss), jax.jit(observe)

    def start(self, seed: int) -> _Start:
        if seed not in self._starts:
            keras.utils.set_random_seed(seed)
            model = self.task.build_model()
            trainable = [v.numpy() for v in model.trainable_variables]
            non_trainable = [v.numpy() for v in model.non_trainable_variables]
            loss = self.loss(trainable, non_trainable, self.splits.validation)
            self._starts[seed] = _Start(trainable, non_trainable, loss)
        return self._starts[seed]

    def loss(self, trainable: list[Any], non_trainable: list[Any], split: Split) -> float:
        total = 0.0
        for start in range(0, len(split.x), EVALUATION_BATCH):
            x, y = (array[start : start + EVALUATION_BATCH] for array in split)
            total += len(x) * float(self._batch_loss(trainable, non_trainable, x, y))
        return total / len(split.x)

    def refresh_batch_norm(
        self, trainable: list[Any], non_trainable: list[Any], seed: int
    ) -> list[Any]:
        """The non-trainable values, with BatchNorm's statistics measured at these weights."""
        if self._has_batch_norm:
            train, size = self.splits.train, self.task.batch_size
            for x, _ in batches(train, size, BATCH_NORM_REFRESH_BATCHES, seed):
                non_trainable = self._observe(trainable, non_trainable, x)
        return non_trainable


_problem = functools.cache(_Problem)


class Trainer:
    """One task with one kind of optimizer, compiled once for all seeds and rates."""

    def __init__(self, task: Task, make_optimizer: OptimizerFactory) -> None:
        if keras.backend.backend() != "jax":
            raise RuntimeError("The quality benchmark runs on JAX: set KERAS_BACKEND=jax.")
        self.task = task
        self._make_optimizer = make_optimizer
        self._problem = _problem(task)
        self.model = task.build_model()
        self.model.compile(optimizer=make_optimizer(task.steps), loss=task.make_loss())
        self.model.optimizer.build(self.model.trainable_variables)
        x, y = (array[:1] for array in self._problem.splits.train)
        self.model.compute_loss(x, y, self.model(x))  # Builds the compiled loss.
        self._train_step = jax.jit(self.model.train_step, donate_argnums=0)

    def run(
        self,
        seed: int,
        rate: float | None = None,
        on_step: Callable[[Step], None] | None = None,
    ) -> Outcome:
        """Train from the seed's start. `rate`, if given, replaces the optimizer's learning rate."""
        problem, steps = self._problem, self.steps(seed, rate)
        started = time.perf_counter()
        for step in steps:
            state = step.state
            if on_step is not None:
                on_step(step)
            if step.number % STEPS_BETWEEN_FINITE_CHECKS == 0 and not all(
                np.isfinite(np.array(weight)).all() for weight in state.trainable
            ):
                break

        trainable, non_trainable = state.trainable, state.non_trainable
        if isinstance(self.model.optimizer, ScheduleFree):
            trainable = self.model.optimizer.averaged_weights(trainable, state.optimizer)
            non_trainable = problem.refresh_batch_norm(trainable, non_trainable, seed)
        validation = problem.loss(trainable, non_trainable, problem.splits.validation)
        test = problem.loss(trainable, non_trainable, problem.splits.test)
        if not (validation <= problem.start(seed).validation_loss and math.isfinite(test)):
            validation = test = math.inf
        return Outcome(validation, test, time.perf_counter() - started)

    def steps(self, seed: int, rate: float | None = None) -> Iterator[Step]:
        """Takes a step of the run whenever it is asked for one."""
        task, train = self.task, self._problem.splits.train

        def from_state(state: State) -> Iterator[Step]:
            for number, batch in enumerate(batches(train, task.batch_size, task.steps, seed), 1):
                logs, values = self._train_step(tuple(state), batch)
                state = State(*values)
                yield Step(number, logs, state, self.model.optimizer)

        return from_state(self._initial_state(seed, rate))

    def _initial_state(self, seed: int, rate: float | None) -> State:
        start = self._problem.start(seed)
        # Some optimizers copy the weights when they are built, so each run builds its own.
        for variable, value in zip(self.model.trainable_variables, start.trainable, strict=True):
            variable.assign(value)
        optimizer = self._make_optimizer(self.task.steps)
        optimizer.build(self.model.trainable_variables)
        if rate is not None:
            optimizer.learning_rate = rate
        state = State(
            start.trainable,
            start.non_trainable,
            [v.numpy() for v in optimizer.variables],
            [np.zeros(v.shape, v.dtype) for v in self.model.metrics_variables],
        )
        return jax.tree.map(jax.numpy.array, state)  # Copies, which the step may overwrite.


_trainer = functools.lru_cache(maxsize=32)(Trainer)


def run(
    task: Task,
    make_optimizer: OptimizerFactory,
    seed: int,
    on_step: Callable[[Step], None] | None = None,
) -> Outcome:
    """Train once. Calls with the same task and factory object share the compiled step."""
    return _trainer(task, make_optimizer).run(seed, on_step=on_step)
