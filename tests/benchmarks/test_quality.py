"""The quality benchmark must be fair to the peers and report what was measured."""

import dataclasses
import math
import os

import numpy as np
import pytest

if os.environ.get("KERAS_BACKEND") != "jax":
    pytest.skip("The quality benchmark runs on JAX.", allow_module_level=True)

import keras

from benchmarks import data
from benchmarks.quality import cli, contenders, peers, runner, table, tasks
from benchmarks.quality.results import Key, Outcome, Results
from benchmarks.quality.scores import Scores
from benchmarks.quality.sweep import sweep
from benchmarks.quality.tuning import TuningFailed, tune

SEEDS = range(3)
STEPS = 20


def line_data():
    x = np.random.default_rng(0).normal(size=(48, 2)).astype("float32")
    return data.shuffle_and_split(x, x @ np.array([[3.0], [-2.0]], "float32"), held_out=8)


def after(*layers):
    """A linear model behind the given layers."""
    return keras.Sequential([keras.Input((2,)), *layers, keras.layers.Dense(1, use_bias=False)])


LINE = tasks.Task("line", "", line_data, after, batch_size=8, steps=STEPS, regression=True)


def trace(task, make_optimizer, seed=0, rate=None):
    """The outcome of a run, and its last layer's kernel after every step."""
    kernels = []
    outcome = runner.Trainer(task, make_optimizer).run(
        seed, rate, lambda step: kernels.append(np.array(step.state.trainable[-1]))
    )
    return outcome, np.array(kernels)


def squared_error(kernel, split):
    return np.mean((split.x @ kernel - split.y) ** 2)


def initial_kernel(seed):
    keras.utils.set_random_seed(seed)
    return after().get_weights()[0]


class TestRunner:
    def test_a_seed_fixes_weights_dropout_and_batches_for_every_optimizer(self):
        task = dataclasses.replace(LINE, build_model=lambda: after(keras.layers.Dropout(0.5)))
        _, by_factory = trace(task, lambda steps: keras.optimizers.SGD(0.05), seed=1)
        trainer = runner.Trainer(task, lambda steps: keras.optimizers.SGD(0.7))
        kernels = []
        for seed in (0, 1):
            kernels.append([])
            trainer.run(seed, 0.05, lambda s: kernels[-1].append(np.array(s.state.trainable[0])))
        np.testing.assert_array_equal(kernels[1], by_factory)
        assert not np.allclose(kernels[0], by_factory)

    def test_rates_and_seeds_share_one_compilation(self):
        traces = []

        class Counted(peers.CosineAdam):
            def update_step(self, *arguments):
                traces.append(None)
                super().update_step(*arguments)

        trainer = runner.Trainer(LINE, Counted)
        slow, fast = trainer.run(0, 0.01), trainer.run(0, 0.3)
        trainer.run(1, 0.3)
        assert fast.test_loss < slow.test_loss / 2
        assert len(traces) == 1

    def test_on_step_reads_the_optimizer(self):
        seen = []

        def on_step(step):
            with step.scope():
                seen.append((step.scalars()["iteration"], int(step.optimizer.iterations.value)))

        runner.run(LINE, peers.CosineAdam, 0, on_step)
        assert seen == [(number, number) for number in range(1, STEPS + 1)]

    def test_overflow_and_a_loss_above_the_start_are_divergence(self):
        trainer = runner.Trainer(LINE, lambda steps: keras.optimizers.SGD())
        assert [trainer.run(0, rate).diverged for rate in (1e9, -0.01, 0.01)] == [True, True, False]

    def test_an_epoch_visits_each_example_once_in_a_new_order(self):
        split = data.Split(np.arange(12), np.arange(12))
        first, second = np.reshape([x for x, _ in runner.batches(split, 4, 6, seed=0)], (2, 12))
        assert sorted(first) == sorted(second) == list(range(12))
        assert list(first) != list(second)


class TestPeers:
    def test_the_schedule_rises_to_the_peak_then_follows_a_cosine(self):
        shares = [float(peers.warm_up_cosine(step, 100)) for step in (0, 4, 10, 40, 100)]
        assert shares == pytest.approx([0.1, 0.5, 1, 0.75, 0], abs=1e-6)

    @pytest.mark.parametrize(
        ("peer", "stock"),
        [
            (peers.CosineAdam, keras.optimizers.Adam),
            (peers.CosineSGD, lambda rate: keras.optimizers.SGD(rate, momentum=0.9)),
        ],
    )
    def test_a_scheduled_peer_is_the_stock_optimizer_with_a_schedule(self, peer, stock):
        class Schedule(keras.optimizers.schedules.LearningRateSchedule):
            def __call__(self, step):
                return 0.05 * peers.warm_up_cosine(step, STEPS)

        _, expected = trace(LINE, lambda steps: stock(Schedule()))
        np.testing.assert_allclose(trace(LINE, peer, rate=0.05)[1], expected, atol=1e-5)

    def test_prodigy_follows_optax(self):
        optax = pytest.importorskip("optax")
        import jax

        transform = optax.contrib.prodigy(optax.cosine_decay_schedule(1.0, STEPS))
        update = jax.jit(transform.update)
        start = kernel = initial_kernel(2)
        state = transform.init(kernel)
        for x, y in runner.batches(line_data().train, 8, STEPS, seed=2):
            change, state = update(2 * x.T @ (x @ kernel - y) / len(x), state, kernel)
            kernel = kernel + np.asarray(change)
        _, kernels = trace(LINE, peers.prodigy, seed=2)
        np.testing.assert_allclose(kernels[-1] - start, kernel - start, rtol=0.02)

    def test_schedule_free_is_judged_at_the_mean_of_its_iterates(self):
        iterates = []
        outcome = runner.Trainer(LINE, peers.ScheduleFree).run(
            0, 0.1, lambda step: iterates.append(np.array(step.state.optimizer[2]))
        )
        expected = squared_error(np.mean(iterates, axis=0), line_data().test)
        assert outcome.test_loss == pytest.approx(expected, rel=1e-4)

    def test_schedule_free_gets_fresh_batch_norm_statistics(self, monkeypatch):
        def build_model():
            normalize = keras.layers.BatchNormalization(center=False, scale=False)
            return after(keras.layers.Rescaling(30.0), normalize)

        trainer = runner.Trainer(
            dataclasses.replace(LINE, build_model=build_model), peers.ScheduleFree
        )
        refreshed = trainer.run(0, 0.5)
        monkeypatch.setattr(runner, "BATCH_NORM_REFRESH_BATCHES", 0)
        assert refreshed.test_loss < trainer.run(0, 0.5).test_loss / 2


def valley(rate, best):
    return 1 + math.log10(rate / best) ** 2


class TestTuning:
    @pytest.mark.parametrize("best", [1e-7, 3.16e-3, 100.0])
    def test_the_grid_extends_past_the_winner(self, best):
        tried = set()

        def loss(rate, seed):
            tried.add(rate)
            return valley(rate, best) if rate < 20 * best else math.inf

        assert tune(loss, 1e-2, SEEDS, on_all_seeds=False) == best
        assert min(tried) < best < max(tried)

    @pytest.mark.parametrize(("on_all_seeds", "expected"), [(False, 1e-2), (True, 1e-4)])
    def test_other_seeds_can_overrule_the_first(self, on_all_seeds, expected):
        def loss(rate, seed):
            return valley(rate, 1e-5 if seed else 1e-2)

        assert tune(loss, 1e-2, SEEDS, on_all_seeds=on_all_seeds) == expected

    def test_a_winner_that_diverges_on_another_seed_is_passed_over(self):
        def loss(rate, seed):
            return math.inf if seed == 2 and rate > 2e-4 else valley(rate, 1e-2)

        assert tune(loss, 1e-2, SEEDS, on_all_seeds=False) == 1e-4

    def test_the_search_ends_when_everything_diverges(self):
        with pytest.raises(TuningFailed):
            tune(lambda rate, seed: math.inf, 1e-2, SEEDS, on_all_seeds=True)


class TestResults:
    def test_a_diverged_run_survives_as_strict_json(self, tmp_path):
        key, outcome = Key("line", 0.1, 2), Outcome(math.inf, math.inf, 1.5)
        Results(tmp_path, "sgd").add(key, outcome)
        assert Results(tmp_path, "sgd").outcomes == {key: outcome}
        assert "Infinity" not in (tmp_path / "sgd.jsonl").read_text()

    def test_two_processes_keep_each_others_runs(self, tmp_path):
        processes = {task: Results(tmp_path, "sgd") for task in ("line", "curve")}
        for task, results in processes.items():
            results.add(Key(task, None, 0), Outcome(1.0, 1.0, 1.0))
        processes["line"].forget(["line"])
        assert list(Results(tmp_path, "sgd").outcomes) == [("curve", None, 0)]

    def test_a_damaged_line_is_named(self, tmp_path):
        (tmp_path / "sgd.jsonl").write_text('{"task": "li')
        with pytest.raises(ValueError, match=r"Line 1 of .*sgd\.jsonl"):
            Results(tmp_path, "sgd")


def record(folder, contender, test_loss, on=tasks.DEVELOPMENT + tasks.SET_ASIDE):
    """Invent a contender's runs: the best rate is 0.01, and the seeds differ by 1%."""
    results = Results(folder, contender.name)

    def outcome(key):
        loss = test_loss(key.task) * (1 + (key.seed - 1) / 100)
        validation = valley(key.rate, 1e-2) if key.rate else loss
        results.add(key, Outcome(validation, loss, 0.0))
        return results.outcomes[key]

    for task in on:
        contenders.measure(contender, task, SEEDS, outcome)


class TestReport:
    @pytest.fixture
    def folder(self, tmp_path):
        record(tmp_path, contenders.TUNED_ADAM, lambda task: 2.0)
        for peer in (contenders.DEFAULT_ADAM, contenders.PRODIGY, contenders.SCHEDULE_FREE):
            record(tmp_path, peer, lambda task: 2.2)
        return tmp_path

    def test_missing_and_diverged_runs_are_shown_as_such(self, folder):
        record(folder, contenders.ADA_ADAM, lambda task: 1.0, on=tasks.DEVELOPMENT)
        record(folder, contenders.ADA_SGD, lambda task: math.inf)
        text = table.markdown(Scores(folder, SEEDS))
        assert "| softmax | 2.000 ± 0.020 | 0.01 | 0.500 ± 0.005 | 3 diverged | 1.100 ± " in text
        assert "| All, worst | – | diverged | 1.100 |" in text
        assert "| Development, median | 0.500 | diverged |" in text

    def test_adasoap_is_set_against_the_better_matrix_peer_of_each_task(self, folder):
        record(folder, contenders.ADA_SOAP, lambda task: 1.0)
        record(folder, contenders.TUNED_SOAP, lambda task: 0.8)
        record(folder, contenders.TUNED_MUON, lambda task: 0.5 if task == "cnn" else 3.0)
        record(folder, contenders.SHORT_SOAP, lambda task: 1.9 if task == "gru" else 2.1)
        assert "| All | 1.250 | 2.000 | 1 of 23 |" in table.markdown(Scores(folder, SEEDS))

    def test_an_unfinished_search_gives_no_score(self, folder):
        results = Results(folder, "adam_tuned")
        runs = {key: run for key, run in results.outcomes.items() if key.task == "softmax"}
        del runs[Key("softmax", 0.0316, 2)]
        results.forget(["softmax"])
        for key, run in runs.items():
            results.add(key, run)
        scores = Scores(folder, SEEDS)
        assert scores.ratio(contenders.PRODIGY, tasks.TASKS["softmax"]) is None
        assert scores.ratio(contenders.PRODIGY, tasks.TASKS["cnn"]).mean == pytest.approx(1.1)

    def test_the_command_writes_the_table_and_the_plot(self, folder):
        pytest.importorskip("matplotlib")
        assert cli.main(["--report", "--results", str(folder)]) == 0
        assert "1.100 ± 0.011" in (folder / "table.md").read_text(encoding="utf-8")
        assert (folder / "ratios.png").read_bytes().startswith(b"\x89PNG")


class TestCommand:
    def test_a_short_contender_is_told_its_own_length(self, tmp_path):
        lengths = set()

        def make(steps):
            lengths.add(steps)
            return keras.optimizers.SGD()

        short = contenders.Contender("short", "", make, budget=0.7)
        assert sweep([LINE], [short], [0], tmp_path) == []
        assert lengths == {14}

    def test_it_resumes_and_reruns(self, tmp_path, monkeypatch, capsys):
        monkeypatch.setitem(cli.TASK_CHOICES, "line", (LINE,))
        other = Key("other", None, 0)
        Results(tmp_path, "adam_default").add(other, Outcome(1.0, 1.0, 1.0))

        def seeds_run(flag, seeds):
            arguments = ["--tasks", "line", "--results", str(tmp_path), "--seeds", seeds]
            assert cli.main([*arguments, flag, "adam_default"]) == 0
            output = capsys.readouterr().out
            return [seed for seed in SEEDS if f"seed {seed}:" in output]

        assert seeds_run("--optimizers", "1") == [0]
        assert seeds_run("--optimizers", "2") == [1]
        assert seeds_run("--rerun", "2") == [0, 1]
        assert other in Results(tmp_path, "adam_default").outcomes

    def test_missing_data_says_what_to_install(self, tmp_path, monkeypatch, capsys):
        monkeypatch.setattr(data, "FASHION_MNIST_FOLDER", tmp_path)
        monkeypatch.setattr(data, "WORDNET_FOLDER", tmp_path)
        assert cli.main(["--tasks", "softmax", "gru", "--results", str(tmp_path)]) == 1
        errors = capsys.readouterr().err
        assert "apt-get install dataset-fashion-mnist" in errors
        assert "apt-get install wordnet-base" in errors
