"""What the benchmark is made of: a job, a contender, and a run of the one by the other."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import keras

from keras_adasgd import TrainingWarning


class Run(NamedTuple):
    """The figures of the weights that a script ends with. They are infinite if it diverged.

    Attributes:
        score: The figure by which the job is judged. Lower is better.
        validation: The figure by which a peer's rate is chosen, if the job has tuned peers.
        beside: The job's metric if its score is a loss, and its loss if that is a metric.
        steps: The steps that it took, if the job records them.
        peak_rate: The highest step size of our optimizers, if the job records it.
        warnings: The first sentence of each `TrainingWarning`.
        seconds: How long the run took, for planning. It is no measurement.
    """

    score: float
    validation: float | None = None
    beside: float | None = None
    steps: int | None = None
    peak_rate: float | None = None
    warnings: tuple[str, ...] = ()
    seconds: float | None = None


class Request(NamedTuple):
    """What a contender is told when a script needs an optimizer.

    Attributes:
        steps: The most steps that the script takes, on jobs with a peer that has a schedule.
        rate: The rate to try, if the contender is tuned.
        kind: The class that the script itself names. It passes `arguments` to it.
    """

    steps: int
    rate: float | None
    kind: type
    arguments: dict[str, Any]


@dataclass(frozen=True)
class Contender:
    """An optimizer, and the way in which its rate is chosen.

    Attributes:
        name: Its name on the command line, and that of its files of results.
        guess: Gives the middle of a job's first grid of rates. None if it is not tuned.
        radius: The rates of that grid on each side of its middle. The grid extends itself.
        epochs: The length of its run on a whole job, if that is not the recipe's.
        first_seed: Is added to each seed.
        if_bare: The contender whose runs it would repeat on a script that passes no argument.
        compiled_as: A name that it shares with contenders that differ only in their variables.
    """

    name: str
    label: str
    make: Callable[[Request], keras.Optimizer]
    guess: "Callable[[Job], float] | None" = None
    radius: int = 1
    epochs: int | None = None
    first_seed: int = 0
    if_bare: "Contender | None" = None
    compiled_as: str | None = None


@dataclass
class Trial:
    """What a script is given in one run. Keras's global seed has been set to `seed`.

    Attributes:
        compiled: The models of earlier runs of the same job, whose compiled steps are reused.
    """

    contender: Contender
    rate: float | None = None
    seed: int = 0
    compiled: dict[tuple[str, int], keras.Model] = field(default_factory=dict)
    _stage: int = 0

    def optimizer(
        self, kind: type = keras.optimizers.Adam, *, steps: int = 0, **arguments: Any
    ) -> keras.Optimizer:
        """Stands where the script says `kind(**arguments)`."""
        return self.contender.make(Request(steps, self.rate, kind, arguments))

    def compile(self, model: keras.Model, *args: Any, **kwargs: Any) -> None:
        """Stands for `model.compile`.

        On JAX a step is a pure function of the variables. All seeds and rates can therefore use the
        first run's step, and save its tracing, which often takes longer than the training. Only a
        schedule is a constant of the step.
        """
        model.compile(*args, **kwargs)
        self._stage += 1
        if keras.backend.backend() == "jax":
            rate = model.optimizer.get_config().get("learning_rate")
            schedule = str(rate) if isinstance(rate, dict) else ""
            # Our optimizers have fewer variables in a run of one epoch, which needs no anchors.
            kind = schedule + "once" * (self.contender.epochs == 1)
            key = (self.contender.compiled_as or self.contender.name) + kind, self._stage
            first = self.compiled.setdefault(key, model)
            if first is not model:  # `fit` would drop a step that was only assigned.
                step = first.train_function
                model.make_train_function = lambda: setattr(model, "train_function", step)
            model.test_function = first.test_function
            model.predict_function = first.predict_function


@dataclass(frozen=True, eq=False)
class Job:
    """A script with its optimizer left open.

    Attributes:
        contenders: Those that the tables compare on it. The first is the unit of their ratios.
        backend: The one that it runs on.
        set_aside: No constant of our optimizers may be chosen on this job. It only confirms.
        guess: The middle of the first grid of Adam's rates. A poor guess only costs time.
        sgd_guess: The same for SGD.
        tunes_on_all_seeds: If false, a peer's rate is chosen on the first seed.
        is_bare: The script passes no argument to its optimizer.
        constant_loss: Only a random job has this. It gives the loss of the best constant answer.
    """

    name: str
    description: str
    train: Callable[[Trial], Run]
    contenders: tuple[Contender, ...]
    backend: str = "jax"
    set_aside: bool = False
    seeds: range = range(3)
    guess: float = 1e-2
    sgd_guess: float = 1e-1
    tunes_on_all_seeds: bool = True
    is_bare: bool = False
    constant_loss: Callable[[], float] | None = None

    def stand_in(self, contender: Contender) -> Contender:
        """The contender whose runs count for this one."""
        return contender.if_bare if self.is_bare and contender.if_bare else contender

    def run(self, trial: Trial) -> Run:
        keras.utils.clear_session(free_memory=False)
        keras.utils.set_random_seed(trial.seed)
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run = self.train(trial)
        ours = (str(w.message).partition(".")[0] for w in caught if w.category is TrainingWarning)
        return run._replace(warnings=tuple(ours), seconds=round(time.perf_counter() - start, 1))
