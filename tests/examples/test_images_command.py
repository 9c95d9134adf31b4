"""The command as a user runs it, on mock data."""

import json
from dataclasses import replace

import keras
import numpy as np
import pytest

from examples.image_classification import main
from examples.images.flags import parse_flags
from examples.images.optimizers import KERAS_OPTIMIZERS, make_optimizer
from examples.images.panels import draw_panels
from examples.images.problems import PROBLEMS
from examples.images.recorder import Recorder
from examples.images.run_folder import RunFolder, Settings
from tests.examples.mock_sets import mock_sets


@pytest.fixture(autouse=True)
def one_batch_an_epoch(monkeypatch, tmp_path):
    """With all the data in one batch, the order of the examples does not matter."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(PROBLEMS, "fmnist_mlp", replace(PROBLEMS["fmnist_mlp"], batch_size=8))
    with mock_sets(8):
        yield


def history_in(folder):
    return json.loads((folder / "history.json").read_text())["history"]


def interrupt_while_saving(monkeypatch, flags, epoch):
    save_weights = keras.Model.save_weights

    def save_or_stop(model, path):
        if path.name == f"epoch-{epoch}.weights.h5":
            path.write_bytes(b"half a checkpoint")
            raise KeyboardInterrupt
        save_weights(model, path)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr(keras.Model, "save_weights", save_or_stop)
        main(flags)


def test_default_run_reports_and_records_the_estimates(tmp_path, capsys):
    main([])

    folder = tmp_path / "runs" / "fmnist_mlp-adasgd-epochs5-seed0"
    history = history_in(folder)
    assert [record["epoch"] for record in history] == [1, 2, 3, 4, 5]
    assert {"rejection_rate", "variance", "squared_gradient_norm"} <= history[-1].keys()
    assert history[-1]["curvature"] > 0
    assert history[-1]["learning_rate"] > 0
    assert (folder / "panels.png").read_bytes().startswith(b"\x89PNG")
    output = capsys.readouterr().out
    assert output.count("val_accuracy") == 5
    assert output.endswith(f"Test accuracy after epoch 5: {history[-1]['test_accuracy']:.2%}\n")


def test_step_size_is_also_drawn_between_the_ends_of_epochs(tmp_path, monkeypatch):
    monkeypatch.setitem(PROBLEMS, "fmnist_mlp", replace(PROBLEMS["fmnist_mlp"], batch_size=2))
    monkeypatch.setattr("examples.images.recorder.STEPS_BETWEEN_SAMPLES", 2)
    main(["--epochs", "2", "--output", "run"])

    history = history_in(tmp_path / "run")
    assert [[sample["steps"] for sample in record["samples"]] for record in history] == [[2], [6]]
    lines = {axes.get_title(): axes.lines[0] for axes in draw_panels({"": [history]}, "A run").axes}
    assert list(lines["Test accuracy"].get_xdata()) == [1, 2]
    assert list(lines["Step size"].get_xdata()) == [0.5, 1, 1.5, 2]
    assert lines["Step size"].get_ydata()[2] == history[1]["samples"][0]["learning_rate"]


def test_recent_loss_is_the_mean_since_the_last_sample(tmp_path, monkeypatch):
    monkeypatch.setattr("examples.images.recorder.STEPS_BETWEEN_SAMPLES", 2)
    folder = RunFolder(tmp_path / "run", Settings("fmnist_mlp", "sgd", None, 2, 0, {}, None))
    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1, use_bias=False)])
    model.compile(optimizer="sgd", loss="mae")
    x, losses = np.zeros((5, 1)), np.array([1.0, 3.0, 10.0, 20.0, 100.0])  # The output stays 0.
    model.fit(x, losses, 1, epochs=2, shuffle=False, callbacks=[Recorder(folder)], verbose=0)

    *_, line = draw_panels({"": [folder.history]}, "A run").axes[0].lines
    np.testing.assert_allclose(line.get_xdata(), [0.4, 0.8, 1.4, 1.8])
    np.testing.assert_allclose(line.get_ydata(), [2, 15, 2, 15], rtol=1e-6)


@pytest.mark.parametrize("optimizer", ["adam", "adasgd", "adaadam"])
def test_resumed_run_continues_like_an_unbroken_one(optimizer, tmp_path, monkeypatch, capsys):
    flags = ["--optimizer", optimizer, "--epochs", "5", "--output"]
    main([*flags, "unbroken"])
    interrupt_while_saving(monkeypatch, [*flags, "resumed"], epoch=3)
    before = history_in(tmp_path / "resumed")
    main([*flags, "resumed"])

    assert "Resuming resumed after epoch 2" in capsys.readouterr().out
    unbroken, resumed = history_in(tmp_path / "unbroken"), history_in(tmp_path / "resumed")
    assert resumed[:2] == before
    for key in ("epoch", "loss", "test_loss", "learning_rate"):
        np.testing.assert_allclose(
            [record[key] for record in resumed], [record[key] for record in unbroken], rtol=1e-3
        )
    assert [path.name for path in tmp_path.glob("resumed/*.h5")] == ["epoch-5.weights.h5"]


def test_finished_run_is_reported_again_and_never_overwritten(tmp_path, capsys):
    flags = ["--optimizer", "SGD", "--learning-rate", "0.25", "--epochs", "1", "--output", "run"]
    main(flags)
    history = history_in(tmp_path / "run")
    assert history[0]["learning_rate"] == 0.25

    main(flags)
    assert "run holds this run, finished" in capsys.readouterr().out
    for flag, old, new in [
        ("--problem", "fmnist_mlp", "fmnist_2c2d"),
        ("--optimizer", "sgd", "adam"),
        ("--learning-rate", "0.25", "0.5"),
        ("--epochs", "1", "2"),
        ("--seed", "0", "1"),
    ]:
        with pytest.raises(SystemExit, match=f"{flag} was {old}, now {new}.*another --output"):
            main([*flags, flag, new])
    assert history_in(tmp_path / "run") == history


def test_options_reach_the_optimizer_and_belong_to_the_run(tmp_path):
    flags = ["--epochs", "1", "--option", "preconditioner=rms", "--option"]
    main([*flags, "max_learning_rate=1e-9"])
    (folder,) = tmp_path.glob("runs/*-max_learning_rate=1e-09-preconditioner=rms-*")
    assert history_in(folder)[0]["learning_rate"] == pytest.approx(1e-9)
    with pytest.raises(SystemExit, match=r"--option was .*1e-09.*, now .*0.5"):
        main([*flags, "max_learning_rate=0.5", "--output", str(folder)])


@pytest.mark.parametrize("damaged", ["history.json", "epoch-1.weights.h5"])
def test_damaged_run_is_refused(damaged, tmp_path, monkeypatch):
    flags = ["--optimizer", "sgd", "--output", "run"]
    interrupt_while_saving(monkeypatch, flags, epoch=2)
    (tmp_path / "run" / damaged).write_text("{")
    with pytest.raises(SystemExit, match="delete that folder to start again"):
        main(flags)


def test_diverged_run_still_gets_its_history_and_panels(tmp_path):
    main(["--optimizer", "sgd", "--learning-rate", "1e30", "--epochs", "2", "--output", "run"])
    assert history_in(tmp_path / "run")[-1]["test_loss"] is None
    assert (tmp_path / "run" / "panels.png").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--epochs 0", "--epochs: must be at least 1"),
        ("--output gs://b", "Only --data-dir may be remote"),
        ("--images a --downloads b", "leave out --dataset, --data-dir and --downloads"),
        ("--seed -1", "--seed: must be at least 0"),
        ("--optimizer sgd --learning-rate nan", "--learning-rate: must be positive"),
        ("--versus sgd:-1", "--versus: must be positive"),
        ("--versus adasgd:0.1", "adasgd finds its own learning rate"),
        ("--versus sdg", "must be NAME or NAME:RATE"),
        ("--optimizer adsgd", "invalid choice"),
        ("--learning-rate 0.1", "adasgd finds its own learning rate"),
        ("--option momentum", "must be NAME=VALUE"),
        ("--option learning_rate=0.1", "any argument but learning_rate"),
        ("--option shrink_factor=2", "adasgd refuses an --option: `shrink_factor`"),
        ("--optimizer sgd --option nonsense=1", "sgd refuses an --option"),
    ],
)
def test_wrong_flags_are_refused_before_anything_is_written(flags, message, tmp_path, capsys):
    with pytest.raises(SystemExit) as refusal:
        main(flags.split())
    assert message in f"{refusal.value} {capsys.readouterr().err}"
    assert not list(tmp_path.iterdir())


def test_every_keras_optimizer_on_offer_takes_the_learning_rate():
    assert {"sgd", "adam", "adamw", "rmsprop"} <= KERAS_OPTIMIZERS.keys()
    for name in KERAS_OPTIMIZERS:
        assert float(make_optimizer(name, 0.25).learning_rate) == 0.25


def test_panels_leave_out_what_the_optimizer_does_not_estimate():
    record = {"epoch": 1, "loss": 2.0, "learning_rate": 0.1, "curvature": 3.0, "variance": None}
    figure = draw_panels({"": [[record, record | {"epoch": 2, "curvature": 300.0}]]}, "A run")
    assert [(axes.get_title(), axes.get_yscale()) for axes in figure.axes] == [
        ("Loss, with any penalty", "linear"),
        ("Step size", "linear"),
        ("Curvature L", "log"),
    ]


def test_one_figure_holds_the_seeds_of_several_optimizers(tmp_path, capsys):
    flags = ["--optimizer", "sgd", "--epochs", "1", "--seed", "3"]
    main([*flags, "--seeds", "2", "--versus", "SGD:0.5", "sgd"])
    first = history_in(tmp_path / "runs/fmnist_mlp-sgd-epochs1-seed3")
    seeds = [history_in(tmp_path / f"runs/fmnist_mlp-sgd-lr0.5-epochs1-seed{n}") for n in (3, 4)]
    assert first[0]["loss"] == pytest.approx(seeds[0][0]["loss"]) != seeds[1][0]["loss"]
    assert len(list(tmp_path.glob("runs/*-comparison.png"))) == 1
    scores = [history[0]["test_accuracy"] for history in seeds]
    summary = f"{np.mean(scores):.2%} ± {np.std(scores, ddof=1):.2%}"
    assert capsys.readouterr().out.endswith(f"SGD(0.5): Test accuracy after epoch 1: {summary}\n")


def test_seeds_give_the_mean_and_the_spread_of_log10_and_the_local_phase_is_marked(tmp_path):
    def history(*values):
        return [{"epoch": n, "variance": v, "local_phase": n > 2} for n, v in enumerate(values, 1)]

    runs = {"$a^$": [history(1, -5, 7), history(100, 3, None)], "b": [history(2, 2)] * 2}
    (axes,) = (figure := draw_panels(runs, "$b^$")).axes
    mean, mark, other = axes.lines
    np.testing.assert_allclose(mean.get_ydata(), [10, 3, np.nan])
    band = axes.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 1, 1].round(6)) == {1, 100}
    assert (list(mark.get_xdata()), list(other.get_xdata())) == ([2, 2], [1, 2])
    figure.savefig(tmp_path / "figure.png")  # As a formula, those labels would be malformed.


def test_a_tilde_is_expanded_and_an_address_keeps_its_slashes(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    flags = parse_flags(["--downloads=~/x", "--output=~/y", "--data-dir=~/z"])
    assert (flags.downloads, flags.output) == (tmp_path / "x", tmp_path / "y")
    assert flags.data_dir == str(tmp_path / "z")
    assert parse_flags(["--data-dir", "gs://b"]).data_dir == "gs://b"
