"""The safeguards leave a healthy run alone."""

from keras_adasgd import AdaSGD
from tests.contract.tools import assert_identical, compiled, fit, network, regression
from tests.support import BACKEND


def test_a_healthy_run_is_the_papers_bit_for_bit():
    # XLA fuses the two steps differently, which changes their last digits.
    mode = {"run_eagerly": True, "jit_compile": False} if BACKEND == "jax" else {}
    models = [compiled(network(), AdaSGD(safeguards=flag), **mode) for flag in (True, False)]
    for model in models:
        fit(model, *regression(256), epochs=10)
    assert_identical(*(model.get_weights() for model in models))
    assert AdaSGD.from_config(models[1].optimizer.get_config()).get_config()["safeguards"] is False
