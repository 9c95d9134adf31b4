"""The quadratic problems, the loop that runs them, the fits and the command."""

import json
from functools import partial

import numpy as np
import pytest
import tensorflow as tf

from examples.quadratic import fits
from examples.quadratic.experiments import CAUTIOUS, CONSTANT, EXACT, GLOBAL
from examples.quadratic.problems import NoisyQuadratic, TwoByTwo
from examples.quadratics import SCENARIOS, main
from keras_adasgd import AdaSGD
from tests.support import tensorflow_only

pytestmark = tensorflow_only


def sampled_gradients(problem, w, count):
    def gradient(k):
        with tf.GradientTape() as tape:
            tape.watch(w)
            loss = problem.draw(tf.stack([0, k]))(w)
        return tape.gradient(loss, w)

    def everything():
        return tf.map_fn(gradient, tf.range(count), fn_output_signature=tf.float64)

    return tf.function(everything, jit_compile=True, autograph=False)().numpy()


def test_noisy_quadratic_has_the_spectrum_mean_and_variance_that_it_states():
    problem = NoisyQuadratic(vector_noise=1, matrix_noise=1, size=3)
    problem.choose(convexity=1, smoothness=9, seed=0)
    w = tf.constant([1, -1, 0.5], tf.float64)
    gradients = sampled_gradients(problem, w, 40_000)

    np.testing.assert_allclose(np.linalg.eigvalsh(problem.hessian), [1, 3, 9])
    np.testing.assert_allclose(gradients.mean(axis=0), problem.hessian.numpy() @ w.numpy(), 0, 0.02)
    assert float(problem.variance(w)) == pytest.approx(gradients.var(axis=0).sum(), rel=0.02)


def test_two_by_two_has_the_papers_variance():
    problem, mu = TwoByTwo(), 0.1
    problem.choose(mu)
    w = tf.constant([1 / mu, 0], tf.float64)
    gradients = sampled_gradients(problem, w, 2000)

    assert float(problem.variance(w)) == pytest.approx((1 - mu) ** 3 / mu)
    assert gradients.var(axis=0).sum() == pytest.approx((1 - mu) ** 3 / mu, rel=0.01)
    np.testing.assert_allclose(gradients[:, 0], 2 - mu)


def test_the_safeguards_leave_the_two_by_two_example_alone():
    problem = TwoByTwo()
    problem.choose(1e-3)

    def end(safeguards):
        w, optimizer = tf.Variable(problem.start), AdaSGD(safeguards=safeguards)
        optimizer.build([w])
        step = tf.function(lambda key: optimizer.minimize(partial(problem.draw(key), w), [w]))
        for number in range(100):
            step(tf.constant([0, number]))
        return w.numpy()

    np.testing.assert_array_equal(end(True), end(False))


def test_fits_recover_the_rates_of_the_last_decade():
    steps = np.array([1, 10, 100, 300, 1000])
    early = np.where(steps < 100, 7, 1)
    assert fits.slopes(steps, np.stack([early / steps, steps**-0.5])) == pytest.approx([-1, -0.5])
    assert fits.linear_rates(steps, np.stack([early * np.exp(-steps / 50)])) == pytest.approx(0.02)


def test_scenarios_fix_either_constant():
    assert {name: scenario.spectrum(100) for name, scenario in SCENARIOS.items()} == {
        "noisy-L": (1, 100),
        "noisy-mu": (0.01, 1),
        "interpolating-L": (1, 100),
        "interpolating-mu": (0.01, 1),
    }


def quick_run(figure, folder):
    """The result at L/μ = 10, and that at 100."""
    main([figure, "--quick", "--output", str(folder)])
    assert (folder / f"quadratic-{figure}.png").read_bytes().startswith(b"\x89PNG")
    return json.loads((folder / f"quadratic-{figure}.json").read_text())["results"]


def test_with_noise_the_steps_shrink_and_the_variance_is_found(tmp_path, capsys):
    result, _ = quick_run("noisy-L", tmp_path)
    steps, curves = np.array(result["steps"]), {k: np.array(v) for k, v in result["curves"].items()}

    exact = fits.slopes(steps, curves[f"{EXACT}/gap"])
    assert exact.mean() == pytest.approx(-1, abs=0.2)
    assert f"| 10 | {EXACT} | {exact.mean():.2f} ± " in capsys.readouterr().out
    assert (curves["AdaSGD/gap"][:, -1] < 0.03).all()
    assert fits.slopes(steps, curves["AdaSGD/step_size"]).mean() < -0.4
    assert curves["AdaSGD/variance"][:, -1] == pytest.approx(50 / 3, rel=0.1)
    # Each seed starts anew: the variance of one sample is 0.
    assert (curves["AdaSGD/variance"][:, 0] == 0).all()


def test_without_noise_at_the_minimizer_convergence_is_linear(tmp_path):
    result, _ = quick_run("interpolating-L", tmp_path)

    assert result["steps"][-1] == 300
    assert np.array(result["curves"]["AdaSGD/gap"])[:, -1].max() < 1e-20
    # A step of 1/L shrinks the flattest direction by 1 − μ/L, and F by the square of that.
    rates = fits.linear_rates(np.array(result["steps"]), np.array(result["curves"][f"{EXACT}/gap"]))
    assert rates == pytest.approx(-2 * np.log(0.9), rel=0.1)


def test_a_step_in_proportion_to_mu_is_too_cautious(tmp_path):
    _, result = quick_run("two-by-two", tmp_path)

    def progress(method):
        gaps = np.array(result["curves"][f"{method}/gap"])[:, -1]
        return np.log(result["first_gaps"] / gaps).mean() / result["steps"][-1]

    # F falls by 2 α λ a step, where λ = μ (2 − μ) is the smaller eigenvalue of A.
    assert progress(CAUTIOUS) == pytest.approx(0.01 * 0.0199, rel=0.05)
    assert progress(CONSTANT) == pytest.approx(0.0199, rel=0.1)
    assert progress(GLOBAL) > 50 * progress(CAUTIOUS)


@pytest.mark.parametrize(
    ("flag", "value"), [("--seeds", "0"), ("--steps", "9"), ("--smoothing-exponent", "1")]
)
def test_refuses_a_flag_out_of_range(flag, value, capsys):
    with pytest.raises(SystemExit):
        main(["noisy-L", flag, value])
    assert f"{flag} must be" in capsys.readouterr().err
