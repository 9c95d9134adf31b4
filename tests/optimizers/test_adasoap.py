"""AdaSOAP's own arguments, and what it gains."""

import itertools

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam, AdaSOAP
from keras_adasgd.core.layout import SAMPLE
from tests.contract.tools import (
    assert_identical,
    compiled,
    fit,
    mean_squared_error,
    network,
    pinned,
    values,
)
from tests.support import BACKEND, compiled_step


@pytest.mark.long_run
def test_correlated_columns_of_unlike_scales_are_fitted_far_better_than_by_adaadam():
    generator = np.random.default_rng(0)
    causes = generator.normal(size=(1024, 4))
    mixing = np.linalg.qr(generator.normal(size=(4, 4)))[0] * [[10], [1], [0.3], [0.1]]
    x, y = (causes @ mixing).astype("float32"), causes.sum(1, keepdims=True).astype("float32")

    def error(optimizer):
        model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(1, use_bias=False)])
        model.set_weights([np.full((4, 1), 5, "float32")])
        fit(compiled(model, optimizer), x, y, epochs=4)
        return mean_squared_error(model, x, y)

    assert error(AdaSOAP()) < error(AdaAdam()) / 5


@pytest.mark.long_run
def test_without_a_final_decay_the_steps_shrink_with_the_gradients():
    """A memory of 20 steps would keep them at full length, and the loss at their noise."""
    weight = keras.Variable(np.zeros((2, 2), "float32"))
    step = compiled_step(
        pinned(AdaSOAP, total_steps=None), [weight], lambda slope: keras.ops.sum(slope * weight)
    )
    lengths = []
    for size in [1] * 200 + [0.01] * 200:
        before = weight.numpy().copy()
        step(np.full((2, 2), size, "float32"))
        lengths.append(np.linalg.norm(weight.numpy() - before))
    assert 0 < lengths[-1] < 0.1 * lengths[199]


def test_with_no_side_short_enough_it_is_adaadam():
    """XLA rounds two programs differently even in what they share, so on JAX it is left out."""
    pair = AdaSOAP(longest_side=1, restraint=False), AdaAdam(restraint=False)  # Their pulls differ.
    models = [compiled(network(), o, run_eagerly=BACKEND == "jax") for o in pair]
    for model in models:
        fit(model, epochs=2)
    assert_identical(*(model.get_weights() for model in models))


def test_each_side_that_is_short_enough_has_a_factor_and_a_basis():
    optimizer = AdaSOAP(longest_side=5, damping=False)
    optimizer.build([keras.Variable(np.zeros((5, 7), "float32"))])
    shapes = [tuple(v.shape) for v in optimizer.variables if len(v.shape) > 1]
    assert shapes == [(5, 7), (5, 7), (5, 5), (5, 5), (1, SAMPLE)]


@pytest.mark.parametrize("shape", [(768, 3072), (50_000, 10), (768, 8), (257, 1), (3, 3, 512, 512)])
def test_the_state_of_long_sides_is_at_most_two_copies_of_the_kernel_for_each(shape):
    optimizer = AdaSOAP()
    optimizer.build([keras.Variable(np.zeros(shape, "float32"))])
    blocks = [v for v in optimizer.variables if v.name.startswith(("factor", "basis"))]
    blocks = [v for v in blocks if len(v.shape) == 3]
    assert bool(blocks) == (shape[-1] > 1)
    assert all(np.prod(v.shape) <= np.prod(shape) and v.shape[-1] <= 256 for v in blocks)


@pytest.mark.filterwarnings("error:Skipping variable loading")
@pytest.mark.parametrize("average", [False, True])
def test_a_file_without_blocks_keeps_its_bases_and_begins_the_others_at_the_identity(average):
    """Format 3 has neither the blocks nor the highest rates, which come just before them."""
    first, second = (
        compiled(network(), AdaSOAP(longest_side=4, average_weights=average)) for _ in range(2)
    )
    fit(first)
    fit(second, epochs=2)
    is_new = [len(v.shape) == 3 or "highest_rates" in v.name for v in first.optimizer.variables]
    saved = values(itertools.compress(first.optimizer.variables, np.logical_not(is_new)))
    second.optimizer.set_weights(saved)
    kept = itertools.compress(second.optimizer.variables, np.logical_not(is_new))
    assert_identical(values(kept), saved)
    _, factor, basis = values(itertools.compress(second.optimizer.variables, is_new))
    assert not factor.any()
    assert_identical([basis], [np.stack([np.eye(4, dtype="float32")] * 2)])


def test_its_arguments_are_in_the_config():
    given = {"longest_side": 9, "refresh_every": 4, "damping": False, "average_weights": True}
    assert given.items() <= AdaSOAP.from_config(AdaSOAP(**given).get_config()).get_config().items()


@pytest.mark.parametrize("value", [0, 2.5, "9", True])
@pytest.mark.parametrize("name", ["longest_side", "refresh_every"])
def test_its_arguments_are_checked(name, value):
    with pytest.raises(ValueError, match=f"`{name}` must be .*an integer"):
        AdaSOAP(**{name: value})
