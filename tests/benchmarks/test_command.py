"""`python -m benchmarks`: which runs it makes, and what it refuses."""

import re

import pytest

from benchmarks import cli, contenders, data, suites
from benchmarks.job import Run
from benchmarks.jobs.whole import sources
from benchmarks.store import Key, Store
from tests.benchmarks.toys import job_of

pytestmark = pytest.mark.host_logic


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command on a suite `toy` of one job, and returns its output."""

    monkeypatch.setenv(sources.FOLDER_VARIABLE, "")  # The command sets it.

    def run(job, *arguments, status=0):
        monkeypatch.setitem(suites.SUITES, "toy", [job])
        assert cli.main([*arguments, "--results", str(tmp_path)]) == status
        return "".join(capsys.readouterr())

    return run


def test_it_resumes_and_reruns(command, tmp_path):
    job, other = job_of(lambda trial: Run(1.0)), Key("sgd", "other", 0)
    for key in (other, Key("sgd", "line", 1)):
        Store(tmp_path / "toy").add(key, Run(2.0))

    def seeds_run(*flags):
        return re.findall(r"seed (\d)", command(job, "run", "toy", *flags))

    assert seeds_run() == ["0", "2"]
    assert seeds_run() == []
    assert seeds_run("--rerun", "--contenders", "sgd") == ["0", "1", "2"]
    assert other in Store(tmp_path / "toy").runs


def test_a_recipe_is_run_three_ways(command):
    made = set()

    def script(trial):
        optimizer = trial.optimizer(learning_rate=0.25, beta_1=0.5)
        made.add((type(optimizer).__name__, float(optimizer.learning_rate), optimizer.beta_1))
        return Run(1.0)

    command(job_of(script, *suites.SUITES["recipes"][0].contenders), "run", "toy")
    (bare,) = made - {("Adam", 0.25, 0.5), ("AdaAdam", 0.25, 0.5)}
    assert len(made) == 3
    assert bare == ("AdaAdam", pytest.approx(0.001), None)


def test_a_script_without_arguments_is_not_run_twice(command):
    ours = contenders.CLASS_CHANGED, contenders.ADA_ADAM
    job = job_of(lambda trial: Run(1.0), *ours, is_bare=True)
    assert command(job, "run", "toy").count("seed 0") == 1
    flags = "--rerun", "--contenders", "class_changed", "adaadam"
    assert command(job, "run", "toy", *flags).count("seed 0") == 1


def test_a_sweep_sets_each_variation_against_the_rule(command):
    scores = {"adam": 4.0, "rule": 2.0, "rate=0.06": 1.0, "rate=0.24": 6.0}
    job = job_of(lambda trial: Run(scores[trial.contender.name]))
    output = command(job, "sweep", "toy", "--scale", "rate", "--seeds", "1")
    assert "| rate=0.06 | 0.25 | 0 | 0.50 | 0.5 (line) |\n| rate=0.24 | 1.50 | 1 | 3.00 |" in output


def test_missing_data_says_what_to_install(command, tmp_path, monkeypatch):
    monkeypatch.setattr(data, "WORDNET_FOLDER", tmp_path)
    job = job_of(lambda trial: data.noun_words())
    assert "apt-get install wordnet-base" in command(job, "run", "toy", status=1)


def test_a_missing_folder_says_what_to_clone(command, tmp_path):
    job = job_of(lambda trial: sources.shakespeare())
    output = command(job, "run", "toy", "--data", str(tmp_path / "empty"), status=1)
    assert f"Clone karpathy/char-rnn from GitHub into {tmp_path / 'empty'}" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run recipe", "Choose from whole, recipes"),
        ("run recipes:unet,gpt3", "no job 'gpt3'"),
        ("run recipes --contenders prodigy", "Choose from adam, class_changed"),
        ("run recipes --rerun", "Name the --contenders"),
        ("sweep recipes", "recipes:unet is set aside"),
        ("sweep random --set rates=1", "no constant 'rates'"),
        ("sweep random --scale rates", "no constant 'rates'"),
        ("sweep whole", "whole:glosses is set aside"),
        ("clock whole ladder", "Only the suite `whole`"),
        ("report --rerun", "unrecognized"),
    ],
)
def test_what_cannot_be_honoured_is_refused(arguments, message, command, capsys):
    with pytest.raises(SystemExit):
        command(job_of(None), *arguments.split())
    assert message in capsys.readouterr().err
