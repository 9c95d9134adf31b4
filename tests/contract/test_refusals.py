"""What cannot work is refused at once, with the cause and the way out."""

import sys

import keras
import numpy as np
import pytest
from keras import ops

from keras_adasgd import AdaSGD
from tests.contract.tools import assert_identical, compiled, fit, network

WRONG_ARGUMENTS = [
    ({"learning_rate": -1.0}, r"`learning_rate` must be a number in \[.*, 1e\+30\]"),
    ({"learning_rate": float("nan")}, "`learning_rate` must be"),
    ({"learning_rate": "0.1"}, "`learning_rate` must be"),
    ({"smoothing_exponent": 1}, r"`smoothing_exponent` must be a number in \[0.5, 1\)"),
    ({"smoothing_exponent": 0.4}, "`smoothing_exponent`"),
    ({"shrink_factor": 1}, r"`shrink_factor` must be a number in \(0, 1\)|not recognized.*shrink"),
    ({"local_phase_start": 60}, r"`local_phase_start` must be a number in \[0, 1\]"),
    ({"total_steps": 0}, r"`total_steps` must be None or an integer in \[1,"),
    ({"total_steps": 2.5}, "`total_steps`"),
    ({"total_steps": True}, "`total_steps`"),
    ({"min_learning_rate": -1}, "`min_learning_rate`"),
    ({"min_learning_rate": 2, "max_learning_rate": 1}, r"`max_learning_rate` .* in \[2,"),
    ({"gradient_accumulation_steps": 2.5}, "`gradient_accumulation_steps`"),
    ({"clipnorm": 0}, r"`clipnorm` must be a number in \(0, inf\)"),
    ({"clipnorm": 1, "clipvalue": 1}, "Only one of"),
    ({"weight_decay": -1}, "`weight_decay`"),
    ({"ema_overwrite_frequency": 5}, "without `use_ema=True`"),
    ({"decay": 0.1}, "use `weight_decay`"),
    ({"momentum": 0.9}, "momentum"),
]


@pytest.mark.parametrize(("arguments", "message"), WRONG_ARGUMENTS)
def test_a_wrong_argument(optimizer_class, arguments, message):
    with pytest.raises(ValueError, match=message):
        optimizer_class(**arguments)


@pytest.mark.parametrize("rate", [-1.0, np.nan])
def test_a_wrong_rate_written_later(optimizer_class, rate):
    with pytest.raises(ValueError, match="`learning_rate`"):
        optimizer_class().learning_rate = rate


def test_adasgd_refuses_gradients_without_a_loss():
    w = keras.Variable([1.0])
    with pytest.raises(ValueError, match=r"AdaAdam.*optimizer\.minimize\(loss_fn, variables\)"):
        AdaSGD().apply_gradients([(ops.ones(1), w)])
    assert w.numpy() == 1
    with pytest.raises(ValueError, match=r"earlier batches are gone.*AdaAdam"):
        AdaSGD(gradient_accumulation_steps=2)


def test_wrong_arguments_of_minimize(optimizer_class):
    w = keras.Variable([1.0])
    with pytest.raises(ValueError, match="`loss_fn` must be a function"):
        optimizer_class().minimize(ops.sum(w), [w])
    for variables in ([], w, [np.ones(1)]):
        with pytest.raises(ValueError, match="`variables` must be a list"):
            optimizer_class().minimize(lambda: ops.sum(w), variables)
    with pytest.raises(ValueError, match="must be a tensor"):
        optimizer_class().minimize(lambda: 1.0, [w])


def test_a_wrapper_that_hides_adasgd():
    class Wrapper(keras.optimizers.Optimizer):
        def __init__(self, inner):
            super().__init__(learning_rate=1.0)
            self.inner = inner

        def apply(self, grads, trainable_variables=None):
            self.inner.apply(grads, trainable_variables)

    model = compiled(network(), Wrapper(AdaSGD()))
    before = model.get_weights()
    with pytest.raises(ValueError, match="itself to `compile`"):
        fit(model)
    assert_identical(model.get_weights(), before)


@pytest.mark.skipif(not hasattr(keras.optimizers, "MultiOptimizer"), reason="needs a later Keras")
def test_keras_own_wrapper_for_several_optimizers_around_adasgd():
    both = keras.optimizers.OptimizerMap(AdaSGD(), {".*bias": keras.optimizers.SGD()})
    model = compiled(network(), keras.optimizers.MultiOptimizer(both))
    with pytest.raises(ValueError, match="itself to `compile`"):
        fit(model)
    assert all(np.isfinite(weight).all() for weight in model.get_weights())


def test_what_tf_keras_prints_of_the_optimizer_names_the_fix(optimizer_class, monkeypatch):
    assert "Keras 3" not in f"{optimizer_class()}"
    monkeypatch.setitem(sys.modules, "tf_keras", sys)
    assert "needs a Keras 3 model" in f"{optimizer_class()}"
