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
from tests.contract.tools import assert_close, assert_identical, compiled, fit, network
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
    ],
)
def test_what_cannot_apply_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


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
