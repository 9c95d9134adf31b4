"""AdaAdam and AdaSOAP from gradients alone: what Keras's base optimizer promises of `apply`."""

import keras
import numpy as np
import pytest
from keras import ops

from keras_adasgd import AdaAdam, AdaSOAP, TrainingWarning
from keras_adasgd.core.constants import Constants
from tests.contract.tools import assert_close, assert_identical, pinned, stock, values
from tests.support import BACKEND, tensorflow_only, to_numpy

START = np.array([[1.0, 2.0], [3.0, 4.0]], "float32")
GRADIENTS = np.random.default_rng(0).normal(size=(6, 2, 2)).astype("float32")
both = pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])


def after(optimizer, gradients=GRADIENTS, constraint=None):
    w = keras.Variable(START)
    w.constraint = constraint
    for gradient in gradients:
        optimizer.apply_gradients([(ops.convert_to_tensor(gradient), w)])
    return to_numpy(w)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clipnorm": 0.5},
        {"clipvalue": 0.3},
        {"global_clipnorm": 0.5},
        {"loss_scale_factor": 1024.0, "clipvalue": 1e-3},
        {"weight_decay": 0.01},
        {"use_ema": True, "ema_momentum": 0.9, "ema_overwrite_frequency": 3},
        {"gradient_accumulation_steps": 3, "clipnorm": 0.5},
    ],
    ids=lambda options: ",".join(options),
)
@both
def test_options_act_as_under_keras_own_apply(kind, options):
    ours, theirs = pinned(kind, 0.1, **options), stock(kind, 0.1, **options)
    assert_close([after(ours)], [after(theirs)])
    assert to_numpy(ours.iterations) == to_numpy(theirs.iterations) > 0


def test_the_first_step_by_hand_and_the_estimate_of_each_step():
    w, optimizer = keras.Variable([3.0, -4.0]), AdaAdam(total_steps=50)
    assert np.isnan(optimizer.estimates.learning_rate)
    optimizer.apply([np.array([1.0, -2.0])], [w])
    # A tenth of the smaller entry is the tensor's size, and the warm-up has five steps.
    first = Constants().rate * 0.3 / 5
    assert to_numpy(w) == pytest.approx([3 - first, -4 + first])
    before = to_numpy(w)
    optimizer.apply([np.array([1.0, -2.0])])
    taken = optimizer.estimates.learning_rate
    assert before - to_numpy(w) == pytest.approx([taken, -taken], rel=1e-3)


@pytest.mark.parametrize(("start", "scale"), [(1.0, 1.0), (1.0, 1e-8), (1.0, 1e8), (0.0, 1.0)])
@pytest.mark.long_run
def test_it_finds_a_far_minimum_at_any_scale_of_the_loss(start, scale):
    w, optimizer = keras.Variable(np.full(3, start, "float32")), AdaAdam(total_steps=200)
    target = np.float32([5, -3, 2]) * (start or 0.2)
    optimizer.build([w])
    for _ in range(200):
        optimizer.apply([scale * (to_numpy(w) - target)])
    assert to_numpy(w) == pytest.approx(target, abs=0.02)


def test_a_constraint_holds_even_after_a_zero_gradient():
    assert after(AdaAdam(), constraint=keras.constraints.MaxNorm(1.0)).max() < 1
    w = keras.Variable([-1.0, 1.0])
    w.constraint = keras.constraints.NonNeg()
    AdaAdam().apply([ops.zeros(2)], [w])
    assert to_numpy(w).tolist() == [0, 1]


def test_missing_gradients():
    left_out, w, optimizer = keras.Variable(START), keras.Variable(START), AdaAdam()
    optimizer.apply([], [])
    with pytest.raises(ValueError, match="No gradients provided for any variable"):
        optimizer.apply([None, None], [left_out, w])
    with pytest.warns(UserWarning, match="Gradients do not exist"):
        optimizer.apply([None, GRADIENTS[0]], [left_out, w])
    assert_identical(values([left_out]), [START])
    # The one that is left out still counts as a kernel, so the step is half as long.
    assert_close([2 * (to_numpy(w) - START)], [after(AdaAdam(), GRADIENTS[:1]) - START])


def test_wrong_calls_are_refused_and_cost_nothing():
    w, optimizer = keras.Variable(START), AdaAdam()
    with pytest.raises(ValueError, match="must already be built"):
        optimizer.apply([START])
    optimizer.build([w])
    for arguments, message in [
        (([START, START], [w]), "one gradient for each variable"),
        (([START, START], [w, w]), "no variable twice"),
        (([START[0]], [w]), r"shape \(2,\), not \(2, 2\)"),
        (([START], [keras.Variable(START)]), "Unknown variable"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.apply(*arguments)
    assert_identical(values([w]), [START])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    "options", [{}, {"clipvalue": 0.5}, {"gradient_accumulation_steps": 2}], ids=",".join
)
@both
def test_a_gradient_that_is_not_finite_counts_as_zeros(kind, bad, options):
    optimizer = kind(**options)
    with pytest.warns(TrainingWarning, match="skipped batches: 1"):
        got = after(optimizer, [*GRADIENTS[:3], bad * START, *GRADIENTS[3:5]])
    zeros = [0 * START] * ("gradient_accumulation_steps" in options)  # The group goes on.
    assert_close([got], [after(kind(**options), [*GRADIENTS[:3], *zeros, *GRADIENTS[3:5]])])
    assert (optimizer.estimates.steps, optimizer.estimates.skipped_steps) == (6, 1)


@pytest.mark.filterwarnings("ignore:AdaAdam skipped")
def test_a_group_without_a_finite_gradient_takes_no_step_but_decays():
    options = {"gradient_accumulation_steps": 2, "weight_decay": 10.0}
    before = after(AdaAdam(**options), GRADIENTS[:2])
    got = after(AdaAdam(**options), [*GRADIENTS[:2], *np.nan * GRADIENTS[:2]])
    assert_close([got], [0.99 * before], 1e-6)


@pytest.mark.parametrize(("group", "expected"), [(None, [1, 2, 1.5, 1]), (2, [0, 2, 2, 1.5])])
def test_a_variable_that_is_overwritten_by_its_gradient(group, expected):
    scale, w, optimizer = (
        keras.Variable(0.0),
        keras.Variable(1.0),
        AdaAdam(gradient_accumulation_steps=group),
    )
    scale.overwrite_with_gradient = True
    seen = []
    for gradient in (1.0, 2.0, 1.5, 1.0):
        optimizer.apply([gradient, 1.0], [scale, w])
        seen.append(float(to_numpy(scale)))
    assert seen == expected
    assert to_numpy(w) < 1


@both
def test_set_weights_hands_the_whole_state_over(kind):
    first, second, w = kind(), kind(), keras.Variable(START)
    first.apply([GRADIENTS[0]], [w])
    twin = keras.Variable(to_numpy(w))
    second.build([twin])
    second.set_weights(values(first.variables))
    for optimizer, variable in ((first, w), (second, twin)):
        optimizer.apply([GRADIENTS[1]], [variable])
    assert_identical(values([w]), values([twin]))


@both
def test_stateless_apply_returns_the_step_and_changes_nothing(kind):
    w, optimizer = keras.Variable(START), kind()
    optimizer.build([w])
    blank, step = values(optimizer.variables), optimizer.stateless_apply
    if BACKEND == "jax":
        import jax

        step = jax.jit(step)
    weights, state = ([ops.convert_to_tensor(v) for v in group] for group in ([START], blank))
    for gradient in GRADIENTS:
        weights, state = step(state, [ops.convert_to_tensor(gradient)], weights)
    assert_close(values(weights), [after(kind())])
    assert_identical(values([w, *optimizer.variables]), [START, *blank])


@pytest.mark.skipif(BACKEND == "torch", reason="Keras has no sparse tensors on PyTorch")
@both
def test_a_sparse_gradient_takes_the_dense_ones_steps(kind):
    shape, rows = (50, 3, 2), np.array([0, 2, 2, 41], "int32")
    sparse, dense = (keras.Variable(np.ones(shape, "float32")) for _ in range(2))
    optimizers = kind(total_steps=8), kind(total_steps=8)
    for entries in np.random.default_rng(0).random((8, 4, 3, 2), "float32"):
        full = np.zeros(shape, "float32")
        np.add.at(full, rows, entries)
        if BACKEND == "jax":
            from jax.experimental.sparse import BCOO

            gradient = BCOO((ops.array(entries), ops.array(rows[:, None])), shape=shape)
        else:
            import tensorflow as tf

            gradient = tf.IndexedSlices(tf.constant(entries), tuple(rows.tolist()), shape)
        optimizers[0].apply([gradient], [sparse])
        optimizers[1].apply([full], [dense])
    assert_close(
        *(values([w, *o.variables]) for w, o in zip((sparse, dense), optimizers, strict=True))
    )


@tensorflow_only
@pytest.mark.parametrize("xla", [False, True], ids=["graph", "XLA"])
@both
def test_it_builds_inside_a_function_on_tensorflows_own_variables(kind, xla):
    import tensorflow as tf

    w, optimizer = tf.Variable(START), kind()
    step = tf.function(lambda gradient: optimizer.apply([gradient], [w]), jit_compile=xla)
    for gradient in GRADIENTS:
        step(gradient)
    assert_close([w.numpy()], [after(kind())])
