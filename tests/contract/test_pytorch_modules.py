"""What scripts do with PyTorch's own modules and gradients works as under Adam."""

import keras
import pytest
from keras import layers

from tests.contract.tools import assert_close, compiled, fit, network, rounding
from tests.support import BACKEND

pytestmark = pytest.mark.skipif(BACKEND != "torch", reason="needs PyTorch")


def around(module):
    return network(layers.TorchModuleWrapper(module))


@pytest.mark.filterwarnings("ignore:Gradients do not exist")
@pytest.mark.parametrize("when", ["before wrapping", "after wrapping"])
def test_a_frozen_parameter_stays_frozen(optimizer_class, when):
    import torch

    module = torch.nn.Linear(8, 8)
    module.weight.requires_grad_(when != "before wrapping")
    model = compiled(around(module), optimizer_class())
    module.weight.requires_grad_(False)
    weight, bias = module.weight.clone(), module.bias.clone()
    fit(model)
    assert not module.weight.requires_grad
    assert module.weight.equal(weight)
    assert not module.bias.equal(bias)


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize("reentrant", [True, False])
def test_activation_checkpoints_change_nothing(optimizer_class, reentrant):
    import torch
    from torch.utils.checkpoint import checkpoint

    class Recomputed(torch.nn.Linear):
        def forward(self, x):
            return checkpoint(super().forward, x, use_reentrant=reentrant)

    runs = []
    for kind in (Recomputed, torch.nn.Linear):
        torch.manual_seed(0)
        model = compiled(around(kind(8, 8)), optimizer_class())
        fit(model, epochs=2)
        runs.append(model.get_weights())
    assert_close(*runs, rounding(optimizer_class))


def test_a_callback_finds_the_gradients_that_it_finds_under_adam(optimizer_class):
    def first_gradients(optimizer):
        found = []
        spy = keras.callbacks.LambdaCallback(
            on_train_batch_end=lambda batch, logs: found.append(
                [w.value.grad.clone() for w in spy.model.weights]
            )
        )
        fit(compiled(network(), optimizer), callbacks=[spy])
        return found[0]

    assert_close(first_gradients(optimizer_class()), first_gradients(keras.optimizers.Adam()))
