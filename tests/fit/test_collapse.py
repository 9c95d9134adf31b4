"""A model whose answers ignore its inputs gets a warning, as does a loss that rises."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_adasgd import AdaAdam, TrainingWarning
from keras_adasgd.common import diagnosis
from keras_adasgd.common.optimizer import status_of
from keras_adasgd.fit import agreement
from keras_adasgd.fit.run_length import RunLength, statuses_of
from tests.contract.tools import compiled, fit, network, regression
from tests.support import to_numpy, variable

LABELS = np.array([0, 1, 2, 2], "int32")
ONE_HOT = np.eye(3, dtype="float32")[LABELS]
SPARSE = keras.losses.SparseCategoricalCrossentropy()


@pytest.mark.parametrize(
    ("loss", "y", "y_pred", "expected"),
    [
        (SPARSE, LABELS, ONE_HOT, [3, 3]),
        ("sparse_categorical_crossentropy", LABELS[:, None], -ONE_HOT, [-3, 3]),
        (SPARSE, LABELS[:, None].repeat(2, 1), ONE_HOT[:, None].repeat(2, 1), [6, 6]),
        (SPARSE, LABELS, 1 + 1e-6 * ONE_HOT, [0, 3]),
        (keras.losses.categorical_crossentropy, ONE_HOT, ONE_HOT, [3, 3]),
        ("mse", LABELS, 5.0 + LABELS[:, None].astype("float32"), [3, 3]),
        ("binary_crossentropy", LABELS > 1, np.ones((4, 1), "float32"), [0, 2]),
        ("mse", 100 + LABELS, np.ones((4, 1), "float32"), [0, 0]),
        ("mse", LABELS, ONE_HOT, None),
        (lambda y, y_pred: y, ONE_HOT, ONE_HOT, None),
        ("mse", [ONE_HOT], [ONE_HOT], None),
    ],
)
def test_pairs_are_counted_where_the_loss_says_what_the_output_means(loss, y, y_pred, expected):
    counts = agreement.counted(loss, *keras.tree.map_structure(ops.convert_to_tensor, (y, y_pred)))
    assert (counts if counts is None else to_numpy(counts).tolist()) == expected


@pytest.mark.long_run
def test_a_collapsed_model_gets_one_warning_in_spite_of_dropout(optimizer_class):
    x, y = regression(512)
    dead = layers.Dense(8, "relu", kernel_initializer="zeros", bias_initializer="ones")
    dead.trainable = False
    model = compiled(network(dead, layers.Dropout(0.2), layers.Dense(8)), optimizer_class())
    with pytest.warns(TrainingWarning, match="constant answer.*max_learning_rate=") as caught:
        fit(model, x, y, epochs=3)
    assert sum(warning.category is TrainingWarning for warning in caught) == 1


def test_a_step_of_the_users_own_is_judged_by_the_logged_loss():
    w, optimizer = variable([1.0]), AdaAdam()
    for k in range(40):
        optimizer.apply([ops.convert_to_tensor([(-1.0) ** k])], [w])
    model = compiled(network(), optimizer)
    callback = RunLength(status_of(optimizer), "optimizer", epochs=3, steps=1)
    callback.set_model(model)
    for epoch, loss in enumerate([1.0, 1 + diagnosis.RISE / 2]):
        callback.on_epoch_begin(epoch)
        callback.on_epoch_end(epoch, {"loss": loss})
    callback.on_epoch_begin(2)
    with pytest.warns(TrainingWarning, match="far above where it began"):
        callback.on_epoch_end(2, {"loss": 5.0})


def test_each_optimizer_that_a_model_holds_is_logged_under_its_name():
    model = compiled(network(), keras.optimizers.SGD())
    model.critic_optimizer, model._others = AdaAdam(0.002), [AdaAdam(0.003), AdaAdam(0.004)]
    assert list(statuses_of(model).values()) == ["critic_optimizer", "others_0", "others_1"]
    history = fit(model)
    assert history["critic_optimizer_learning_rate"] == pytest.approx([0.002])
    assert history["others_1_learning_rate"] == pytest.approx([0.004])
