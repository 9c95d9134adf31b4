"""The ways in for models that train in their own way, as docs/guides/own-loop.md gives them."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP
from tests.contract.tools import assert_close, compiled, fit, network, regression
from tests.support import BACKEND, to_numpy

X, Y = regression(256)
not_on_jax = pytest.mark.skipif(BACKEND == "jax", reason="JAX's train_step passes its state")


def test_a_variational_autoencoder_overrides_compute_loss(optimizer_class):
    class Variational(keras.Model):
        def __init__(self):
            super().__init__()
            # A random start can put the deviations, and the loss, in the thousands.
            self.encode, self.decode = layers.Dense(4, kernel_initializer="zeros"), layers.Dense(4)
            self.seeds = keras.random.SeedGenerator(1)

        def call(self, x):
            mean, log_deviation = ops.split(self.encode(x), 2, axis=1)
            noise = keras.random.normal(ops.shape(mean), seed=self.seeds)
            self.add_loss(ops.mean(mean**2 + ops.exp(2 * log_deviation) - 2 * log_deviation) / 100)
            return self.decode(mean + ops.exp(log_deviation) * noise)

        def compute_loss(self, x, y, y_pred, sample_weight=None):
            return ops.mean((x - y_pred) ** 2) + sum(self.losses)

    model = compiled(Variational(), optimizer_class(), loss=None)
    history = fit(model, X[:, :2] @ np.ones((2, 4), "float32"), epochs=20)
    assert history["loss"][-1] < 0.1
    assert to_numpy(model.seeds.state)[1] == 320


def test_a_train_step_that_calls_minimize_equals_the_stock_one(optimizer_class):
    class Own(keras.Sequential):
        def step(self, x, y):
            def loss():
                return ops.mean((self(x, training=True) - y) ** 2)

            return {"loss": self.optimizer.minimize(loss, self.trainable_variables)}

        def train_step(self, *arguments):
            if BACKEND != "jax":
                return self.step(*arguments[0][:2])
            state, data = arguments
            groups = [self.trainable_variables, self.non_trainable_variables]
            groups += [self.optimizer.variables, self.metrics_variables]
            mapping = zip(keras.tree.flatten(groups), keras.tree.flatten(state), strict=True)
            with keras.StatelessScope(list(mapping)) as scope:
                logs = self.step(*data[:2])
            return logs, tuple([scope.get_current_value(v) for v in group] for group in groups)

    plain = network(layers.BatchNormalization())
    own = Own([keras.Input((4,)), *network(layers.BatchNormalization()).layers])
    histories = [fit(compiled(model, optimizer_class()), epochs=3) for model in (own, plain)]
    assert_close(own.get_weights(), plain.get_weights(), 1e-3)
    assert_close(*([history["learning_rate"]] for history in histories), 1e-3)


@pytest.mark.skipif(BACKEND != "torch", reason="it needs PyTorch's layers")
@pytest.mark.parametrize("ours", [AdaAdam, AdaSOAP])
def test_pytorchs_own_layers_end_below_adam_although_their_kernels_are_transposed(ours):
    from sklearn.datasets import load_digits
    from torch import nn

    x, y = load_digits(return_X_y=True)

    def validation_loss(optimizer):
        keras.utils.set_random_seed(0)
        convolution = nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Flatten()
        module = nn.Sequential(*convolution, nn.Linear(576, 32), nn.ReLU(), nn.Linear(32, 10))
        model = keras.Sequential([keras.Input((64,)), layers.TorchModuleWrapper(module)])
        model.compile(optimizer, keras.losses.SparseCategoricalCrossentropy(from_logits=True))
        return fit(model, x / 16, y, batch_size=32, epochs=4, validation_split=0.25)["val_loss"][-1]

    assert validation_loss(ours()) < validation_loss(keras.optimizers.Adam())


@pytest.mark.skipif(BACKEND != "torch", reason="it needs PyTorch's layers")
def test_adasgd_does_not_depend_on_the_layout_of_a_pytorch_layer():
    import torch

    plain, linear = network(), torch.nn.Linear(4, 8)
    kernel, bias = plain.layers[0].get_weights()
    linear.load_state_dict({"weight": torch.tensor(kernel.T), "bias": torch.tensor(bias)})
    foreign = layers.TorchModuleWrapper(torch.nn.Sequential(linear, torch.nn.Tanh()))
    model = keras.Sequential([keras.Input((4,)), foreign, network().layers[1]])
    histories = [fit(compiled(m, AdaSGD()), epochs=2) for m in (model, plain)]
    assert_close(*([history["loss"], history["learning_rate"]] for history in histories), 1e-3)


@not_on_jax
def test_a_gan_with_two_optimizers(optimizer_class):
    class Gan(keras.Model):
        def __init__(self):
            super().__init__()
            self.generator = keras.Sequential([keras.Input((1,)), layers.Dense(1)])
            hidden = layers.Dense(8, "tanh", kernel_regularizer="l2")
            self.critic = keras.Sequential([keras.Input((1,)), hidden, layers.Dense(1)])
            self.for_generator = optimizer_class(max_learning_rate=0.01)
            self.for_critic = optimizer_class()
            self.seeds = keras.random.SeedGenerator(1)

        def call(self, x):
            return self.generator(keras.random.normal(ops.shape(x), seed=self.seeds))

        def train_step(self, real):
            real = keras.utils.unpack_x_y_sample_weight(real)[0]

            def critic_loss():
                scores = ops.softplus(-self.critic(real)) + ops.softplus(self.critic(self(real)))
                return ops.mean(scores) + sum(self.critic.losses)

            def generator_loss():
                return ops.mean(ops.softplus(-self.critic(self(real))))

            self.for_critic.minimize(critic_loss, self.critic.trainable_variables)
            loss = self.for_generator.minimize(generator_loss, self.generator.trainable_variables)
            return {"loss": loss}

    gan = Gan()
    gan.compile()
    fit(gan, 2 + 0.5 * X[:, :1], epochs=40)
    assert gan.generator.get_weights()[1][0] == pytest.approx(2, abs=0.4)
    assert gan.for_critic.estimates.local_phase  # `fit` told it the run's length.


@not_on_jax
def test_a_layer_that_keeps_its_weights_outside_keras(optimizer_class, tmp_path):
    plain = network(use_bias=BACKEND != "torch")  # A module's bias reaches Keras without its name.
    if BACKEND == "torch":
        import torch

        class InKerasLayout(torch.nn.Module):
            def __init__(self, kernel):
                super().__init__()
                self.kernel = torch.nn.Parameter(torch.tensor(kernel))

            def forward(self, x):
                return torch.tanh(x @ self.kernel)

        foreign = layers.TorchModuleWrapper(InKerasLayout(*plain.layers[0].get_weights()))
    else:
        keras.Sequential([keras.Input((4,)), network().layers[0]]).export(tmp_path, verbose=False)
        foreign = layers.TFSMLayer(str(tmp_path))
    model = keras.Sequential([keras.Input((4,)), foreign, network().layers[1]])
    histories = [fit(compiled(m, optimizer_class()), epochs=2) for m in (model, plain)]
    assert_close(*([history["loss"], history["learning_rate"]] for history in histories), 1e-3)
