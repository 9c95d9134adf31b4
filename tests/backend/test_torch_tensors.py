"""What an eager step needs of PyTorch's tensors and devices."""

from types import SimpleNamespace

import keras
import numpy as np
import pytest

from keras_adasgd import backend
from tests.support import BACKEND

pytestmark = pytest.mark.skipif(BACKEND != "torch", reason="PyTorch's tensors")


def test_a_gradient_has_the_layout_of_its_weight():
    """Otherwise each view of it as a matrix or a vector would be a copy."""
    weight = keras.Variable(np.zeros((2, 3, 4), "float32"))
    factors = keras.ops.reshape(keras.ops.arange(24.0), (4, 3, 2))

    def loss(values):
        return (values[0].permute(2, 1, 0) * factors).sum(), None

    _, (gradient,) = backend.differentiate(loss, [weight])
    gradient = backend.standardize_gradient(gradient, weight)
    assert gradient.stride() == weight.value.stride()
    assert gradient.equal(factors.permute(2, 1, 0))


@pytest.mark.parametrize(("function", "expected"), [(backend.maximum, 2), (backend.minimum, 1)])
def test_a_python_number_takes_the_dtype_of_a_scalar_on_the_host_and_nan_wins(function, expected):
    one, nan = np.float32(1), np.float32("nan")
    for result in (function(one, 2), function(2, one)):
        assert (result, result.dtype) == (expected, np.float32)
    assert np.isnan([function(nan, 2), function(2, nan)]).all()


@pytest.mark.parametrize("library", ["cuda", "mkldnn"])
def test_a_product_keeps_its_precision_under_any_setting(library):
    import torch

    matrix, settings = torch.rand(64, 64), getattr(torch.backends, library).matmul
    settings.fp32_precision = {"cuda": "tf32", "mkldnn": "bf16"}[library]
    try:
        product = backend.product("ij,jk->ik", matrix, matrix)
    finally:
        settings.fp32_precision = "none"
    np.testing.assert_allclose(product, matrix.double() @ matrix.double(), rtol=1e-5)


@pytest.mark.parametrize("name", ["cuda:1", "xpu:0"])
def test_noise_is_replayed_on_the_device_of_the_weights(name, monkeypatch):
    import torch

    device = torch.device(name)
    module, states = getattr(torch, device.type), {device: "before the first pass"}
    monkeypatch.setattr(module, "get_rng_state", lambda device: states[device])
    monkeypatch.setattr(module, "set_rng_state", lambda new, device: states.update({device: new}))
    replay = backend.noise_replay([SimpleNamespace(value=SimpleNamespace(device=device))])
    states[device] = "after it"
    with replay():
        assert states == {device: "before the first pass"}
    assert states == {device: "after it"}
