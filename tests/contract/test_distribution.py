"""On several devices, the run is that of one device."""

import functools
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
from keras import layers

from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP, TrainingWarning
from tests.contract.tools import (
    assert_close,
    assert_identical,
    compiled,
    fit,
    learned,
    mean_squared_error,
    network,
    regression,
    rounding,
)
from tests.support import BACKEND, OPTIMIZERS, tensorflow_only

ROOT = Path(__file__).parents[2]
SHARDS_ON_PYTORCH = keras.__version__ >= "3.16"


@functools.cache  # The collective operations of two strategies in one process would collide.
def mirrored():
    import tensorflow as tf

    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])


def ragged_batches(x, y, even=False):
    """Even, uneven between two replicas, and too small for the second to get anything."""
    import tensorflow as tf

    ends = [16, 32, 44, 58, 60] if even else [16, 32, 43, 59, 60]
    data = tf.data.Dataset.from_tensor_slices(([0, *ends[:-1]], ends))
    return data.map(lambda start, end: (tf.constant(x)[start:end], tf.constant(y)[start:end]))


def embedded():
    keras.utils.set_random_seed(0)
    stack = [layers.Embedding(5, 2), layers.Flatten(), layers.Dense(1)]
    return keras.Sequential([keras.Input((4,), dtype="int32"), *stack])


@tensorflow_only
@pytest.mark.parametrize("problem", ["dense", "embedding"])
def test_mirrored_replicas_follow_the_one_device_run(optimizer_class, problem):
    import tensorflow as tf

    x, y = regression()
    if problem == "embedding":
        x = (abs(x) * 2).astype("int32").clip(0, 4)
    runs, strategy = [], mirrored()
    for scope in (tf.distribute.get_strategy().scope(), strategy.scope()):
        with scope:
            if problem == "dense":
                model = network(kernel_regularizer="l2")
                compiled(
                    model, optimizer_class(global_clipnorm=2.0, use_ema=True, ema_momentum=0.5)
                )
            else:
                model = compiled(embedded(), optimizer_class())
        # Keras's own step weights all replicas alike, however many examples each has.
        batches = ragged_batches(x, y, even=optimizer_class is not AdaSGD)
        history = fit(model, batches, epochs=3, shuffle=False)
        runs.append([*model.get_weights(), learned(model.optimizer), history["loss"]])
    assert_close(*runs, max(2e-3, 3 * rounding(optimizer_class)))
    for variable in [*model.trainable_variables, *model.optimizer.variables]:
        first, second = strategy.experimental_local_results(variable.value)
        assert_identical([first.numpy()], [second.numpy()])


@tensorflow_only
def test_one_replicas_bad_batch_is_skipped_by_all_and_an_empty_one_spoils_nothing(optimizer_class):
    x, y = regression()
    x[30] = np.nan
    with mirrored().scope():
        model = network(layers.BatchNormalization(), layers.Dropout(0.1))
        compiled(model, keras.optimizers.LossScaleOptimizer(optimizer_class(), initial_scale=4.0))
    # In Keras's own step, BatchNorm gives the empty replica a gradient of NaN.
    skipped = 1 if optimizer_class is AdaSGD else 2
    with pytest.warns(TrainingWarning, match=f"{skipped} with NaN"):
        history = fit(model, ragged_batches(x, y), shuffle=False)
    assert model.optimizer.inner_optimizer.estimates.skipped_steps == skipped
    assert all(np.isfinite(value).all() for value in [*model.get_weights(), history["loss"]])


@tensorflow_only
def test_mirrored_replicas_train_weights_in_bfloat16(optimizer_class):
    with mirrored().scope():
        model = compiled(network(dtype="bfloat16"), optimizer_class())
    losses = fit(model, epochs=10)["loss"]
    assert losses[-1] < losses[0] / 4


def loop_over_minimize(strategy, optimizer_class, autograph=False):
    """In float64: AdaSOAP's young bases magnify float32's rounding to 1% on some processors."""
    import tensorflow as tf

    with strategy.scope():
        model, optimizer = network(dtype="float64"), optimizer_class(total_steps=8)
        model.set_weights([np.sin(np.arange(w.size)).reshape(w.shape) for w in model.get_weights()])
        optimizer.build(model.trainable_variables)

    def replica_step(x, y):
        def loss():
            return tf.reduce_sum((model(x) - y) ** 2) / 16  # The replicas' losses are summed.

        optimizer.minimize(loss, model.trainable_variables)

    step = tf.function(lambda batch: strategy.run(replica_step, args=batch), autograph=autograph)
    examples = tuple(array.astype("float64") for array in regression())
    data = tf.data.Dataset.from_tensor_slices(examples).batch(16).repeat(2)
    for batch in strategy.experimental_distribute_dataset(data):
        step(batch)
    return model.get_weights()


@tensorflow_only
def test_autograph_leaves_the_search_of_adasgds_replicas_alone(caplog):
    converted, plain = (loop_over_minimize(mirrored(), AdaSGD, each) for each in (True, False))
    assert "AutoGraph could not transform" not in caplog.text
    assert_identical(converted, plain)


def work(folder):
    """Runs in each worker's process."""
    import tensorflow as tf

    strategy = tf.distribute.MultiWorkerMirroredStrategy()
    for kind in OPTIMIZERS:
        name = f"{kind.__name__}{strategy.cluster_resolver.task_id}.npz"
        np.savez(Path(folder) / name, *loop_over_minimize(strategy, kind))


def wait_for(workers):
    workers = list(workers)
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [server.getsockname()[1] for server in sockets]
    for server in sockets:
        server.close()
    return ports


@tensorflow_only
def test_two_worker_processes_follow_the_one_device_run(tmp_path):
    import tensorflow as tf

    cluster = {"worker": [f"127.0.0.1:{port}" for port in free_ports(2)]}
    program = f"import sys, {__name__} as t; t.work(sys.argv[1])"
    workers = []
    for index in range(2):
        config = json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})
        environment = os.environ | {"TF_CONFIG": config, "no_grpc_proxy": "127.0.0.1"}
        command = [sys.executable, "-c", program, tmp_path]
        workers.append(subprocess.Popen(command, cwd=ROOT, env=environment))
    wait_for(workers)
    for kind in OPTIMIZERS:
        first, second = (
            list(np.load(tmp_path / f"{kind.__name__}{i}.npz").values()) for i in (0, 1)
        )
        assert_identical(first, second)
        assert_close(first, loop_over_minimize(tf.distribute.get_strategy(), kind), 1e-6)


@tensorflow_only
def test_adasgds_replicas_ask_for_a_built_optimizer():
    strategy = mirrored()
    with strategy.scope():
        w, optimizer = keras.Variable(1.0), AdaSGD()
    with pytest.raises(ValueError, match=r"inside `strategy\.scope"):
        strategy.run(lambda: optimizer.minimize(lambda: w * w, [w]))


def step_under(name, optimizer, monkeypatch):
    import tensorflow as tf

    w = tf.Variable(1.0)
    optimizer.build([w])
    # Never initialized, so that it contacts no cluster.
    strategy = object.__new__(getattr(tf.distribute, name))
    monkeypatch.setattr(tf.distribute, "get_strategy", lambda: strategy)
    monkeypatch.setattr(type(strategy), "num_replicas_in_sync", 1)
    optimizer.minimize(lambda: w * w, [w])
    return w


@tensorflow_only
def test_parameter_servers_are_refused_for_the_optimizers_own_reason(optimizer_class, monkeypatch):
    reason = "its trial" if optimizer_class is AdaSGD else "undo each other's steps"
    with pytest.raises(ValueError, match=f"ParameterServerStrategy.*{reason}.*Use a synchronous"):
        step_under("ParameterServerStrategy", optimizer_class(), monkeypatch)


@tensorflow_only
def test_only_adasgd_refuses_a_tpu(optimizer_class, monkeypatch):
    if optimizer_class is AdaSGD:
        with pytest.raises(ValueError, match=r"TPUStrategy.*use AdaAdam"):
            step_under("TPUStrategy", AdaSGD(), monkeypatch)
    else:
        assert step_under("TPUStrategy", optimizer_class(), monkeypatch).numpy() < 1


@pytest.mark.skipif(BACKEND != "jax", reason="needs JAX")
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_slots_are_sharded_like_their_weight(dtype):
    mesh = keras.distribution.DeviceMesh((1, 4), ["batch", "model"])
    layouts = keras.distribution.LayoutMap(mesh)
    layouts["hidden/kernel"] = (None, "model")
    with keras.distribution.ModelParallel(layout_map=layouts, batch_dim_name="batch").scope():
        layer = layers.Dense(8, name="hidden", dtype=dtype)
        layer.build((None, 3))
        optimizer = AdaAdam(amsgrad=True, average_weights=True)
        optimizer.build(layer.weights)
    slots = [v.value for v in optimizer.variables if v.shape == (3, 8)]
    assert [slot.addressable_shards[0].data.shape for slot in slots] == [(3, 2)] * 4


@pytest.mark.skipif(BACKEND != "jax", reason="needs JAX")
@pytest.mark.parametrize("kind", ["data", "model"])
@pytest.mark.usefixtures("float64")  # AdaSOAP's young bases magnify float32's rounding.
def test_jax_distributions_follow_the_one_device_run(optimizer_class, kind):
    def trained():
        model = network(layers.BatchNormalization(dtype="float64"), name="hidden", dtype="float64")
        compiled(model, optimizer_class())
        history = fit(model, epochs=3)
        return model, [*model.get_weights(), learned(model.optimizer), history["loss"]]

    _, expected = trained()
    distribution = keras.distribution.DataParallel()
    if kind == "model":
        mesh = keras.distribution.DeviceMesh(
            (2, 2), ["batch", "model"], keras.distribution.list_devices()
        )
        layouts = keras.distribution.LayoutMap(mesh)
        layouts[".*hidden/kernel"] = (None, "model")
        distribution = keras.distribution.ModelParallel(layout_map=layouts, batch_dim_name="batch")
    with distribution.scope():
        model, got = trained()
    sharding = model.weights[0].value.sharding
    assert (len(sharding.device_set), sharding.is_fully_replicated) == (4, kind == "data")
    assert_close(got, expected, 2e-3)


@pytest.mark.skipif(BACKEND != "jax", reason="needs JAX")
@pytest.mark.parametrize("layout", [(None, "model"), ("model", None)], ids=["columns", "rows"])
def test_adaadam_moves_no_weight_between_devices(layout):
    import jax

    side, mesh = 512, keras.distribution.DeviceMesh((1, 4), ["batch", "model"])
    layouts = keras.distribution.LayoutMap(mesh)
    layouts[".*kernel"] = layout
    with keras.distribution.ModelParallel(layout_map=layouts, batch_dim_name="batch").scope():
        layer, optimizer = layers.Dense(side), AdaAdam()
        layer.build((None, side))
        optimizer.build(layer.weights)
    weights, state = ([v.value for v in group] for group in (layer.weights, optimizer.variables))
    program = jax.jit(optimizer.stateless_apply).lower(state, weights, weights).compile().as_text()
    results = re.findall(r"= (.*?) (?:all-\w+|all-to-all|collective-\w+|reduce-scatter)\(", program)
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(results))
    moved = sum(np.prod([int(n) for n in shape.split(",") if n]) for shape in shapes)
    assert 0 < moved < 8 * side


@pytest.mark.skipif(BACKEND != "jax", reason="needs JAX")
@pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])
@pytest.mark.usefixtures("float64")
def test_stateless_apply_takes_a_kernel_that_is_sharded_over_explicit_axes(kind):
    import jax

    mesh = jax.make_mesh((4,), ("model",))
    variables = [keras.Variable(np.random.normal(size=s), dtype="float64") for s in [(8, 8), (8,)]]
    (optimizer := kind()).build(variables)
    state, weights = ([v.value for v in group] for group in (optimizer.variables, variables))
    step = jax.jit(optimizer.stateless_apply)
    expected, _ = step(state, weights, weights)
    weights[0] = jax.device_put(weights[0], jax.NamedSharding(mesh, jax.P(None, "model")))
    got, _ = step(state, weights, weights)
    assert got[0].sharding == weights[0].sharding
    assert_close(got, expected, 1e-6)


def test_a_layout_for_a_kernel_matches_no_state_of_another_shape(optimizer_class):
    """Keras 3.12 and 3.13 look up every variable of an optimizer by its path."""
    layer, optimizer = layers.Conv2D(4, 3, name="conv2d"), optimizer_class()
    layer.build((None, 8, 8, 2))
    optimizer.build(layer.weights)
    matched = {v.shape for v in optimizer.variables if re.search("conv2d.*kernel", v.path)}
    assert matched <= {layer.kernel.shape}


@pytest.mark.skipif(BACKEND != "torch", reason="needs PyTorch")
def test_trials_in_several_pytorch_processes_are_refused(monkeypatch):
    import torch

    w = keras.Variable(1.0)
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda: 2)
    with pytest.raises(ValueError, match="Train on one device"):
        AdaSGD().minimize(lambda: w * w, [w])


@tensorflow_only
@pytest.mark.parametrize("wrapped", [False, True], ids=["plain", "scaled and accumulated"])
def test_apply_sums_the_replicas_gradients(wrapped):
    import tensorflow as tf

    def trained(strategy):
        with strategy.scope():
            model, optimizer = embedded(), AdaAdam(total_steps=8)
            if wrapped:
                inner = AdaAdam(total_steps=4, gradient_accumulation_steps=2, weight_decay=5.0)
                optimizer = keras.optimizers.LossScaleOptimizer(inner, 4.0)

        def replica_step(x, y):
            with tf.GradientTape() as tape:
                loss = optimizer.scale_loss(tf.reduce_sum((model(x) - y) ** 2) / 16)
            optimizer.apply(tape.gradient(loss, model.trainable_weights), model.trainable_weights)

        step = tf.function(lambda batch: strategy.run(replica_step, args=batch), autograph=False)
        x, y = regression()
        data = tf.data.Dataset.from_tensor_slices(((abs(x) * 2).astype("int32").clip(0, 4), y))
        for batch in strategy.experimental_distribute_dataset(data.batch(16).repeat(2)):
            step(batch)
        return model

    model = trained(mirrored())
    assert_close(model.get_weights(), trained(tf.distribute.get_strategy()).get_weights(), 1e-3)
    for variable in model.trainable_variables:
        first, second = mirrored().experimental_local_results(variable.value)
        assert_identical([first.numpy()], [second.numpy()])


def loop_over_backward(model, forward, share):
    import torch

    optimizer, (x, y) = AdaAdam(total_steps=12), map(torch.as_tensor, regression())
    for _ in range(12):
        model.zero_grad()
        ((forward(x[share]) - y[share]) ** 2).mean().backward()
        weights = model.trainable_weights
        optimizer.apply([weight.value.grad for weight in weights], weights)
    return model.get_weights()


def weights_of_both():
    models = [compiled(network(name="hidden"), kind()) for kind in (AdaAdam, AdaSOAP)]
    for model in models:
        fit(model, epochs=2)
    return [weight for model in models for weight in model.get_weights()]


def work_in_pytorch(folder, rank):
    """Runs in each of two processes, which meet through a file."""
    import torch

    rank, model = int(rank), network()
    torch.distributed.init_process_group(
        "gloo", f"file://{folder}/meeting", rank=rank, world_size=2
    )
    half = slice(rank, None, 2)
    by_loop = loop_over_backward(model, torch.nn.parallel.DistributedDataParallel(model), half)
    np.savez(Path(folder) / f"loop{rank}.npz", *by_loop)
    model, (x, y) = compiled(network(), AdaAdam()), regression()
    fit(model, x[half], y[half], epochs=20)
    np.savez(Path(folder) / f"fit{rank}.npz", *model.get_weights())
    if SHARDS_ON_PYTORCH:
        mesh = keras.distribution.DeviceMesh((1, 2), ["batch", "model"], ["cpu:0", "cpu:1"])
        layouts = keras.distribution.LayoutMap(mesh)
        layouts[".*hidden/kernel"] = (None, "model")
        sharded = keras.distribution.ModelParallel(layout_map=layouts, batch_dim_name="batch")
        sharded.auto_shard_dataset = False
        with sharded.scope():
            np.savez(Path(folder) / f"sharded{rank}.npz", *weights_of_both())
    torch.distributed.destroy_process_group()


@pytest.mark.skipif(BACKEND != "torch", reason="needs PyTorch")
def test_two_pytorch_processes_keep_equal_weights(tmp_path):
    program = f"import sys, {__name__} as t; t.work_in_pytorch(*sys.argv[1:])"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else None
    wait_for(
        subprocess.Popen([sys.executable, "-c", program, tmp_path, rank], cwd=ROOT, env=environment)
        for rank in "01"
    )
    loop, fitted = (
        [list(np.load(tmp_path / f"{way}{rank}.npz").values()) for rank in (0, 1)]
        for way in ("loop", "fit")
    )
    assert_identical(*loop)
    model = network()
    assert_close(loop[0], loop_over_backward(model, model, slice(None)), 1e-3)
    assert_identical(*fitted)
    if SHARDS_ON_PYTORCH:
        assert_close(np.load(tmp_path / "sharded0.npz").values(), weights_of_both(), 2e-2)
    model.set_weights(fitted[0])
    assert (
        mean_squared_error(model, *regression()) < mean_squared_error(network(), *regression()) / 4
    )


@tensorflow_only
def test_an_average_can_begin_outside_the_scope_of_the_strategy():
    import tensorflow as tf

    runs = []
    for scope in (tf.distribute.get_strategy().scope(), mirrored().scope()):
        with scope:
            model = compiled(network(), AdaAdam(local_phase_start=1))
            model.optimizer.build(model.trainable_variables)
        fit(model, epochs=2, callbacks=[keras.callbacks.EarlyStopping("loss", patience=9)])
        runs.append(model.get_weights() + [slot.numpy() for slot in model.optimizer.variables[-4:]])
    assert_close(*runs)
    assert not np.allclose(runs[1][0], runs[1][4], atol=1e-4)
