"""How often a step on PyTorch reads a tensor. On a GPU each read waits for the device."""

import sys
from functools import partial
from pathlib import Path

import keras
import numpy as np
import pytest

import keras_adasgd
from benchmarks.cost.device import reads_in
from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP, TrainingWarning, backend
from tests.contract.tools import (
    assert_close,
    compiled,
    fit,
    network,
    regression,
    rounding,
    stateful_network,
)
from tests.support import BACKEND

pytestmark = [
    pytest.mark.skipif(BACKEND != "torch", reason="a compiled step cannot read at all"),
    pytest.mark.usefixtures("as_on_an_accelerator"),
]

OPTIONS = [{}, {"global_clipnorm": 0.1, "use_ema": True, "loss_scale_factor": 8.0}]


def stepper(optimizer):
    model = compiled(network(), optimizer)
    batch = tuple(map(keras.ops.convert_to_tensor, regression(16)))
    model.train_step(batch)  # The initial search.
    return lambda: model.train_step(batch)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(("kind", "reads"), [(AdaAdam, 0), (AdaSOAP, 1)])
def test_adaadam_reads_nothing_and_adasoap_which_basis_is_due(kind, reads, options):
    step = stepper(kind(total_steps=1000, **options))
    assert {reads_in(step) for _ in range(25)} == {reads}


def test_adam_reads_nothing():
    assert reads_in(stepper(keras.optimizers.Adam())) == 0


def test_adasgd_reads_before_its_trial_and_after_it():
    step = stepper(AdaSGD())
    assert {reads_in(step) for _ in range(10)} == {2}


def test_torch_compile_gets_the_model_for_every_pass_and_nothing_of_the_rules(monkeypatch):
    import torch

    graphs = []

    def compiler(graph, inputs):  # The real one takes a minute.
        graphs.append((torch.is_grad_enabled(), graph.code))
        return graph.forward

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=compiler))
    monkeypatch.setattr(backend, "compiled", torch.compile)
    losses = [fit(compiled(network(), AdaSGD(), jit_compile=jit))["loss"] for jit in (False, True)]
    assert losses[1] == pytest.approx(losses[0], rel=1e-4)
    assert {with_gradient for with_gradient, code in graphs if "tanh" in code} == {False, True}


@pytest.mark.parametrize("constraint", [None, keras.constraints.NonNeg()])
def test_on_an_accelerator_apply_looks_for_warnings_only_now_and_then(constraint):
    w, optimizer = keras.Variable([1.0, 2.0]), AdaAdam()
    w.constraint = constraint
    optimizer.build([w])
    reads = [reads_in(lambda: optimizer.apply([1 * w.value], [w])) for _ in range(100)]
    assert [step for step, count in enumerate(reads, 1) if count] == [100]


@pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])
def test_the_scalars_of_an_accelerator_give_the_steps_of_a_cpu(kind, monkeypatch):
    def trained():
        model = compiled(stateful_network(), kind(0.002, average_weights=True, local_phase_start=1))
        x, y = regression()
        x[20], y[40] = np.nan, 1e9
        with pytest.warns(TrainingWarning, match="with NaN"):
            return [fit(model, x, y, epochs=2)["loss"], *model.get_weights()]

    on_device = trained()
    monkeypatch.undo()
    assert_close(on_device, trained(), 10 * rounding(kind))


@pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])
def test_under_torch_compile_the_steps_are_the_same(kind, monkeypatch):
    import torch

    monkeypatch.undo()
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager"))
    runs = [
        fit(compiled(stateful_network(), kind(), jit_compile=jit), epochs=2)
        for jit in (False, True)
    ]
    assert runs[1]["loss"] == pytest.approx(runs[0]["loss"], rel=1e-3)


def test_a_step_of_adaadam_runs_nothing_of_adasgd_or_soap(monkeypatch):
    monkeypatch.undo()
    step, files = stepper(AdaAdam()), set()
    monkeypatch.setattr(AdaAdam, "report", lambda self: None)  # `fit` does that between epochs.
    sys.setprofile(lambda frame, *_: files.add(Path(frame.f_code.co_filename)))
    try:
        step()
    finally:
        sys.setprofile(None)
    ours = {file for file in files if Path(keras_adasgd.__file__).parent in file.parents}
    assert {"update.py", "adam.py"} <= {file.name for file in ours}
    assert not [file for file in ours if file.parent.name == "adasgd" or "soap" in file.name]
