"""What a script gave to `Adam` works for ours."""

import importlib.metadata
import warnings

import keras
import numpy as np
import pytest
from keras import ops
from keras.optimizers import schedules

import keras_adasgd
from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP, TrainingWarning
from keras_adasgd.common.schedule import Shape
from tests.contract.tools import assert_close, assert_identical, compiled, fit, network, rates_of
from tests.support import to_numpy, variable


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (AdaAdam, (0.5, 0.9, 1e-2, False)),
        (AdaAdam, (0.0, 0.7, 1e-7, True)),
        (AdaSOAP, (0.8, 0.999, 1e-3)),
    ],
)
def test_adams_arguments_give_adams_steps(kind, arguments):
    """A vector is neither damped nor rotated."""
    gradients = np.random.default_rng(0).normal(size=(8, 5)) * 0.5 ** np.arange(8)[:, None]
    ours = kind(0.01, *arguments, min_learning_rate=0.01, max_learning_rate=0.01)
    ends = []
    for optimizer in (kind.from_config(ours.get_config()), keras.optimizers.Adam(0.01, *arguments)):
        w = variable(np.zeros(5))
        for gradient in gradients:
            optimizer.apply([ops.convert_to_tensor(gradient, "float32")], [w])
        ends.append([to_numpy(w)])
    assert_close(*ends)


def test_a_bad_batch_leaves_the_maxima_of_amsgrad_alone():
    ends = []
    for gradients in ([1.0, 3.0, 0.1, 0.2], [1.0, 3.0, np.nan, 0.1, 0.2]):
        w, optimizer = variable([1.0]), AdaAdam(amsgrad=True)
        with warnings.catch_warnings(action="ignore", category=TrainingWarning):
            for gradient in gradients:
                optimizer.apply([ops.convert_to_tensor([gradient])], [w])
        ends.append([to_numpy(w)])
    assert_identical(*ends)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: AdaSGD(beta_1=0.9), "no `beta_1`.*AdaAdam"),
        (lambda: AdaSOAP(amsgrad=True), "use AdaAdam"),
        (lambda: AdaAdam(beta_1=1), r"`beta_1` must be a number in \[0, 1\)"),
        (lambda: AdaAdam(epsilon=-1), "`epsilon`"),
        (lambda: AdaAdam(beta_2=0.9, smoothing_exponent=0.6), "Leave one of them out"),
        (lambda: AdaAdam(schedules.CosineDecay(1e-3, 9), local_phase_start=0), "Leave one"),
        (lambda: AdaAdam(schedules.ExponentialDecay(1e-3, 9, 2.0)), "has no peak"),
        (lambda: AdaAdam(schedules.CosineDecay(0.0, 9)), "has no peak"),
    ],
)
def test_what_cannot_apply_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


class Parabola(schedules.LearningRateSchedule):
    """It rises again after its run."""

    def __call__(self, step):
        return 2e-4 * (1 - ops.cast(step, "float32") / 50) ** 2


@pytest.mark.parametrize(
    "schedule",
    [
        schedules.CosineDecay(0.0, 900, warmup_target=2e-4, warmup_steps=137),
        schedules.PiecewiseConstantDecay([10, 20], [1e-5, 2e-4, 1e-5]),
        Parabola(),
    ],
)
def test_the_peak_of_a_schedule_is_found(schedule):
    assert Shape(schedule).peak == pytest.approx(2e-4, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*far above the `learning_rate`")
def test_a_schedule_gives_its_shape_and_not_its_height(optimizer_class, tmp_path):
    def schedule(height):
        return schedules.PiecewiseConstantDecay([0, 5, 8], [0.0, height, height / 1000, height])

    model = compiled(network(), optimizer_class(schedule(1e-5)))
    model.save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    assert model.optimizer.get_config()["learning_rate"] == schedules.serialize(schedule(1e-5))
    rates = np.array(rates_of(model, epochs=4))
    assert max(rates[6:9]) < min(rates[1:6]) / 100
    # There is neither our warm-up nor our decay.
    assert min(rates[1], rates[-1]) > max(max(rates) / 10, 1e-3)


@pytest.mark.long_run
def test_going_far_above_a_given_rate_is_said_once(optimizer_class):
    with pytest.warns(TrainingWarning, match="`max_learning_rate=1e-05`") as caught:
        fit(compiled(network(), optimizer_class(1e-5)), epochs=3)
    assert sum(warning.category is TrainingWarning for warning in caught) == 1


@pytest.mark.long_run
def test_a_weight_decay_that_comes_out_far_stronger_is_pointed_out():
    fit(compiled(network(), AdaAdam(weight_decay=0.004)), epochs=20)
    with pytest.warns(TrainingWarning, match=r"give `weight_decay=0\.0\d+`"):
        fit(compiled(network(), AdaAdam(weight_decay=0.5)), epochs=20)


@pytest.mark.parametrize("spelling", [str, str.lower])
def test_the_name_is_enough(optimizer_class, spelling):
    model = compiled(network(), spelling(optimizer_class.__name__))
    assert type(model.optimizer) is optimizer_class


def test_the_version_is_the_distributions():
    try:
        installed = importlib.metadata.version("keras-adasgd")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("the package is not installed")
    assert keras_adasgd.__version__ == installed


def test_a_checkpoint_in_the_legacy_format_resumes_the_run(optimizer_class, tmp_path):
    model = compiled(network(), optimizer_class(), keras.losses.MeanSquaredError())
    fit(model, epochs=4, callbacks=[keras.callbacks.ModelCheckpoint(tmp_path / "{epoch}.h5")])
    resumed = keras.saving.load_model(tmp_path / "2.h5")
    fit(resumed, initial_epoch=2, epochs=4)
    assert_identical(resumed.get_weights(), model.get_weights())
