"""Files that earlier releases saved open whole, and training goes on from them.

Never change a fixture. For a new format, write new ones beside them, on the oldest supported Keras:
`python -m tests.test_fixtures tests/fixtures/format6`.
"""

import json
import sys
from pathlib import Path

import h5py
import keras
import numpy as np
import pytest

import keras_adasgd
from keras_adasgd import formats
from tests.contract.tools import assert_close, assert_identical, compiled, fit, values
from tests.support import tensorflow_only

FOLDER = Path(__file__).parent / "fixtures"
# From this format on, the variables have the same order, and a run goes on at the same step size.
LATER_FORMATS = "format3", "format4", "format5"
SCHEDULE = keras.optimizers.schedules.CosineDecay(0.001, 40)
WITH_SLOTS_OF_KERAS = {"use_ema": True, "ema_momentum": 0.5, "gradient_accumulation_steps": 3}
CASES = {
    "adasgd": ("AdaSGD", {}),
    "adasgd_rms_ema": ("AdaSGD", {"preconditioner": "rms", "use_ema": True, "ema_momentum": 0.5}),
    "adaadam": ("AdaAdam", {"weight_decay": 0.01}),
    "adasoap": ("AdaSOAP", {"refresh_every": 5}),
    "adaadam_ema_groups": ("AdaAdam", WITH_SLOTS_OF_KERAS),
    "adasoap_ema_groups": ("AdaSOAP", WITH_SLOTS_OF_KERAS),
    "adaadam_average_amsgrad": ("AdaAdam", {"average_weights": True, "amsgrad": True}),
    "adaadam_schedule_undamped": ("AdaAdam", {"learning_rate": SCHEDULE, "damping": False}),
    "adasoap_average": ("AdaSOAP", {"average_weights": True, "beta_1": 0.8}),
    "adasoap_blocks": ("AdaSOAP", {"longest_side": 2}),
}
SAVED = [
    pytest.param(file.parent, file.stem, id=f"{file.parent.name}-{file.stem}")
    for file in sorted(FOLDER.glob("*/*.keras"))
]
X = np.sin(np.arange(256, dtype="float32") ** 2).reshape(64, 4)
Y = X[:, :1] * X[:, 1:2] + X[:, 2:3]


def untrained(case):
    stack = [
        keras.layers.Dense(3, "tanh"),
        keras.layers.BatchNormalization(),
        keras.layers.Dense(1),
    ]
    name, options = CASES[case]
    optimizer = getattr(keras_adasgd, name)(total_steps=20, **options)
    return compiled(keras.Sequential([keras.Input((4,)), *stack]), optimizer)


def numbers(model):
    """The estimates that exist, by name."""
    return {k: v for k, v in model.optimizer.estimates._asdict().items() if not np.isnan(v)}


@pytest.mark.filterwarnings("error:Skipping variable loading")
@pytest.mark.parametrize(("folder", "case"), SAVED)
def test_opens_whole_and_goes_on(folder, case):
    expected = json.loads((folder / f"{case}.json").read_text())
    from_weights = untrained(case)
    from_weights.load_weights(folder / f"{case}.weights.h5")
    from_weights.optimizer.build(from_weights.trainable_variables)
    model = keras.saving.load_model(folder / f"{case}.keras")
    same_rule = CASES[case][0] == "AdaSGD" or folder.name in LATER_FORMATS
    # Its release did not damp one of its kernels, whose output was too large.
    same_rule &= (folder.name, case) != ("format3", "adasoap_ema_groups")
    if CASES[case][0] != "AdaSGD":  # Only trials give these.
        for name in ("curvature", "rejected_steps"):
            expected["estimates"].pop(name, None)
    for loaded in (model, from_weights):
        assert expected["estimates"].items() <= numbers(loaded).items()
    before, later = model.get_weights(), expected["weights_an_epoch_later"]
    fit(model, X, Y)
    if same_rule:
        assert_close(model.get_weights(), later, 1e-3)
        return
    # The moments go on as they would have, at today's step size.
    ours, theirs = (
        np.concatenate([np.ravel(new - old) for new, old in zip(weights[:2], before, strict=False)])
        for weights in (model.get_weights(), later)
    )
    assert ours @ theirs > 0.95 * np.linalg.norm(ours) * np.linalg.norm(theirs)
    assert 0.1 < np.linalg.norm(ours) / np.linalg.norm(theirs) < 3


def next_step(optimizer, model):
    optimizer.minimize(
        lambda: keras.losses.MeanSquaredError()(Y, model(X)), model.trainable_variables
    )
    return optimizer.estimates.learning_rate


@pytest.mark.parametrize(("written", "scripts"), [(1, 0.001), (1, 1e-5), (0.25, 0.001)])
def test_a_run_of_format_3_goes_on_at_its_step_size_whatever_the_script_gives(written, scripts):
    """`written` stands for a callback that had scaled the rate just before the file was saved."""
    saved = saved_state(FOLDER / "format3", "adaadam")
    model, twin = (keras.saving.load_model(FOLDER / "format3/adaadam.keras") for _ in range(2))
    optimizer, saved[1] = keras_adasgd.AdaAdam(scripts, total_steps=20), written * saved[1]
    optimizer.set_weights(saved)
    assert next_step(optimizer, model) == pytest.approx(
        written * next_step(twin.optimizer, twin), rel=1e-4
    )
    assert optimizer.learning_rate.numpy() == np.float32(scripts)


NO_LIMIT = 2, 11, 1  # The script's rate would otherwise decide the step size.


def step_after_loading(folder, case, changes=(), **arguments):
    """The next step size, from a file whose `changes` are (variable, cell, value)."""
    model, saved = (
        keras.saving.load_model(FOLDER / folder / f"{case}.keras"),
        saved_state(FOLDER / folder, case),
    )
    for position, cell, value in changes:
        saved[position][cell] = value
    optimizer = type(model.optimizer).from_config(model.optimizer.get_config() | arguments)
    optimizer.set_weights(saved)
    return next_step(optimizer, model)


@pytest.mark.host_logic
@pytest.mark.parametrize("case", ["adaadam", "adasgd"])
@pytest.mark.parametrize("factor", [0.25, 3])
def test_a_factor_that_format_4_took_over_from_a_written_rate_is_kept(case, factor):
    scaled, plain = (
        step_after_loading("format4", case, [NO_LIMIT, (6, 0, value)]) for value in (factor, 1)
    )
    assert scaled / plain == pytest.approx(factor, rel=1e-4 if case == "adaadam" else 0.2)


@pytest.mark.host_logic
@pytest.mark.parametrize("case", ["adaadam", "adasgd"])
def test_a_run_that_was_held_under_a_ceiling_goes_on_there(case):
    ceiling = step_after_loading("format4", case) / 4
    step = step_after_loading("format4", case, [(6, 2, ceiling)])
    assert step == pytest.approx(ceiling, rel=1e-4 if case == "adaadam" else 0.5)


@pytest.mark.host_logic
def test_a_run_that_had_no_limit_goes_on_without_one():
    limited, free = (step_after_loading("format4", "adaadam", [(2, 11, n)]) for n in (0, 1))
    assert limited == pytest.approx(10 * 0.0005 * 4 / 8)  # Half of the decay is left.
    assert free > 3 * limited


@pytest.mark.host_logic
def test_a_run_that_had_no_warm_up_does_not_begin_one():
    early, late = (
        step_after_loading("format3", "adaadam_schedule_undamped", total_steps=steps)
        for steps in (2000, 20)
    )
    assert early == pytest.approx(late, rel=1e-4)


@pytest.mark.host_logic
@pytest.mark.parametrize(("had_no_limit", "share"), [(0, 1), (1, 0)])
def test_a_deep_model_goes_on_at_the_depth_that_it_had(had_no_limit, share):
    model = untrained("adaadam")
    saved = saved_state(FOLDER / "format4", "adaadam")
    saved[2][11] = had_no_limit
    model.optimizer.build(model.trainable_variables)
    model.optimizer.set_weights(saved)
    assert model.optimizer.stored.scalars.read_on_host().untrained == share


@pytest.mark.filterwarnings("error:Skipping variable loading")
@pytest.mark.parametrize("folder", ["format1", "format2", "format3"])
def test_a_loss_scale_around_an_earlier_format_is_kept(folder):
    own = [np.array(value) for value in (0, 0.0, 7, 64.0)]
    saved = dict(enumerate(own + saved_state(FOLDER / folder, "adaadam")))
    wrapper = keras.optimizers.LossScaleOptimizer(keras_adasgd.AdaAdam())
    wrapper.build(untrained("adaadam").trainable_variables)
    wrapper.load_own_variables({str(position): value for position, value in saved.items()})
    assert_close(values([wrapper.step_counter, wrapper.dynamic_scale]), own[2:])


def saved_state(folder, case):
    with h5py.File(folder / f"{case}.weights.h5") as file:
        stored = file["optimizer/vars"]
        return [np.array(stored[str(position)]) for position in range(len(stored))]


@pytest.mark.parametrize(("folder", "case"), [p for p in SAVED if p.id.startswith(LATER_FORMATS)])
def test_every_variable_is_the_one_in_the_file(folder, case):
    optimizer = keras.saving.load_model(folder / f"{case}.keras").optimizer
    variables, saved = optimizer.variables, saved_state(folder, case)
    if folder.name == "format3":  # Its leading variables have been converted, and it lacks one.
        variables, saved = [v for v in variables[9:] if "highest_rates" not in v.name], saved[9:]
        if "ema_groups" in case:  # Its sizes have taken in a ceiling, all by one factor.
            place = [v.name for v in variables].index("tensor_sizes")
            factors = variables.pop(place).numpy() / saved.pop(place)
            assert factors == pytest.approx(factors[0]) and 0.5 < factors[0] < 1
    elif folder.name == "format4":
        saved[2][formats.RUN["format"]], saved[6][0] = formats.CURRENT, 0
        if "adasgd" not in case:
            saved[7][formats.SCALARS["untrained"]] = 1
    assert_close(values(variables), saved, tolerance=0)


@pytest.mark.parametrize(
    ("folder", "case"),
    [p for p in SAVED if "adasgd" not in p.id and not p.id.startswith(LATER_FORMATS)],
)
def test_the_moments_bases_averages_and_accumulators_are_those_in_the_file(folder, case):
    saved, model = saved_state(folder, case), keras.saving.load_model(folder / f"{case}.keras")
    optimizer, weights = model.optimizer, len(model.trainable_variables)
    bases = sum("factor" in v.name or "basis" in v.name for v in optimizer.variables)
    first = 9 + 2 * weights + bases
    of_keras = 2 * weights * optimizer.use_ema
    expected = saved[:first] + saved[first + weights :][:of_keras]
    assert_close(values(optimizer.variables[9 : first + of_keras]), expected[9:], tolerance=0)
    assert all(value.any() for value in expected[9:])


def restored(folder, case, built):
    import tensorflow as tf

    model = untrained(case)
    if built:
        model.optimizer.build(model.trainable_variables)
    checkpoint = tf.train.Checkpoint(model=model, optimizer=model.optimizer)
    checkpoint.read(str(folder / f"{case}.ckpt")).assert_nontrivial_match().expect_partial()
    model.optimizer.build(model.trainable_variables)
    return model


@tensorflow_only
@pytest.mark.parametrize(("folder", "case"), SAVED)
@pytest.mark.parametrize("built", [True, False])
def test_a_checkpoint_holds_what_the_model_file_does(folder, case, built):
    model, expected = (
        restored(folder, case, built),
        keras.saving.load_model(folder / f"{case}.keras"),
    )
    model.optimizer.upgrade()  # As the next step would.
    if folder.name == "format5" and "adasgd" not in case:
        model.optimizer.extras.keep_anchors()  # As the next `fit` would.
    assert_identical(*(values(m.variables + m.optimizer.variables) for m in (model, expected)))


@tensorflow_only
@pytest.mark.parametrize("case", ["adasgd", "adaadam_schedule_undamped"])
@pytest.mark.parametrize("eagerly", [True, False])
def test_a_step_converts_what_tensorflow_has_restored_unseen(case, eagerly):
    folder = FOLDER / "format3"
    model, expected = (
        restored(folder, case, True),
        keras.saving.load_model(folder / f"{case}.keras"),
    )
    for each in (model, expected):
        each.run_eagerly = eagerly
        each.train_on_batch(X[:16], Y[:16])
    assert_identical(*(values(m.variables + m.optimizer.variables) for m in (model, expected)))


def write(folder):
    import tensorflow as tf

    folder.mkdir()
    for case in CASES:
        keras.utils.set_random_seed(0)
        model = untrained(case)
        fit(model, X, Y, epochs=3)
        if "learning_rate" not in CASES[case][1]:
            model.optimizer.learning_rate = model.optimizer.learning_rate / 2
        fit(model, X, Y)
        model.save(folder / f"{case}.keras")
        model.save_weights(folder / f"{case}.weights.h5")
        tf.train.Checkpoint(model=model, optimizer=model.optimizer).write(
            str(folder / f"{case}.ckpt")
        )
        estimates = numbers(model)
        fit(model, X, Y)
        later = [weight.tolist() for weight in model.get_weights()]
        record = {"estimates": estimates, "weights_an_epoch_later": later}
        (folder / f"{case}.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
