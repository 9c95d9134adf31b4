"""How often a step on PyTorch reads a tensor. On a GPU each read waits for the device."""

from functools import partial

import keras
import pytest

from benchmarks.gpu.device import reads_in
from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP, backend
from tests.contract.tools import compiled, fit, network, regression
from tests.support import BACKEND

pytestmark = pytest.mark.skipif(BACKEND != "torch", reason="a compiled step cannot read at all")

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
def test_on_an_accelerator_apply_looks_for_warnings_only_now_and_then(constraint, monkeypatch):
    monkeypatch.setattr(backend, "makes_host_wait", lambda tensor: True)
    w, optimizer = keras.Variable([1.0, 2.0]), AdaAdam()
    w.constraint = constraint
    optimizer.build([w])
    reads = [reads_in(lambda: optimizer.apply([1 * w.value], [w])) for _ in range(100)]
    assert [step for step, count in enumerate(reads, 1) if count] == [100]
