"""What a step asks of PyTorch's MPS device, checked against PyTorch's own table of kernels."""

import functools
import importlib.resources
import re

import keras
import pytest

from tests.contract.tools import compiled, fit, stateful_network
from tests.support import BACKEND

pytestmark = pytest.mark.skipif(BACKEND != "torch", reason="PyTorch's devices")


@functools.cache
def declarations():
    table = importlib.resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    text = re.sub(r"#.*", "", table.read_text("utf-8"))
    return {entry.partition("(")[0]: entry for entry in text.split("\n- func: ")[1:]}


def runs_on_mps(name):
    """An operator that lists no kernels, or a composite one, is made of others."""
    entry = declarations()[name]
    if delegate := re.search(r"structured_delegate: (\S+)", entry):
        return runs_on_mps(delegate[1])
    return "dispatch:" not in entry or bool(re.search(r"\b(MPS|Composite\w+)[:,]", entry))


def operators_and_dtypes(optimizer):
    from torch.utils._python_dispatch import TorchDispatchMode

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            result = operator(*args, **kwargs or {})
            if operator.namespace == "aten":  # The others are the profiler's.
                operators.add(operator.name().removeprefix("aten::"))
            dtypes.update(str(getattr(part, "dtype", "")) for part in keras.tree.flatten(result))
            return result

    operators, dtypes, model = set(), set(), compiled(stateful_network(), optimizer)
    with Recorder():
        fit(model, callbacks=[keras.callbacks.EarlyStopping("loss")])
    return operators, dtypes


@pytest.mark.every_optimizer
@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("options", [{}, {"global_clipnorm": 1.0, "weight_decay": 0.01}])
def test_every_operator_has_a_kernel_and_none_gives_float64(optimizer_class, options):
    operators, dtypes = operators_and_dtypes(optimizer_class(**options))
    assert "sqrt" in operators or "dot" in operators
    assert [name for name in operators if not runs_on_mps(name)] == []
    assert "torch.float64" not in dtypes


def test_the_table_tells_which_kernels_are_missing():
    assert [runs_on_mps(name) for name in ("add.Tensor", "take")] == [True, False]
