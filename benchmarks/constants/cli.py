"""Trains the development jobs under variations of AdaAdam's rule, and prints a table."""

import argparse
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import keras
import numpy as np

from benchmarks import markdown
from benchmarks.constants import settings, traced
from benchmarks.constants.settings import Setting
from benchmarks.everyday import generator, named
from benchmarks.everyday.contenders import SUSPICIOUS
from benchmarks.everyday.wgan import Wgan, adam_for_games
from benchmarks.quality.tasks import TASKS
from keras_adasgd import AdaAdam
from keras_adasgd.core.constants import Constants

WRITERS: dict[str, Callable[[], Any]] = {
    **{job.name: job.write for job in named.JOBS if job.development},
    **{job.name: job.write for job in generator.jobs(generator.DEVELOPMENT)},
    **{
        f"quality:{name}": functools.partial(traced.as_script, task)
        for name, task in TASKS.items()
        if not task.set_aside
    },
}
# The default jobs, which take seconds. `--jobs` chooses others.
QUICK = """sorted_digits two_scalars radial_basis grid_world wgan_ring canvas rare_class
    quality:autoencoder quality:tabular quality:smooth_fit quality:noiseless quality:deep_plain
    2006 2007 2016 2027 2051 2053 2058 2059 2063 2069 2081 2091"""


def losses(job: str, variations: Sequence[Setting], seed: int) -> list[float]:
    """Return the loss of `Adam()`, and then those of the variations, which compile only once."""

    def prepared(make: Callable[[Any, int | None], Any]) -> tuple[Callable[[Any], Any], Any]:
        keras.utils.set_random_seed(seed)
        script = WRITERS[job]()
        return traced.whole_run(script, functools.partial(make, script))

    adam, arrays = prepared(
        lambda script, _: adam_for_games() if isinstance(script, Wgan) else keras.optimizers.Adam()
    )
    found = [jax.jit(adam)(arrays)]
    made: list[AdaAdam] = []

    def make_ours(_: Any, steps: int | None) -> AdaAdam:
        made.append(AdaAdam(total_steps=steps))
        return made[-1]

    ours, arrays = prepared(make_ours)

    @jax.jit
    def run(values: Any, arrays: Any) -> Any:
        for optimizer in made:  # It hands them to `update`.
            optimizer._constants = Constants(**values)  # noqa: SLF001
        return ours(arrays)

    for variation in variations:
        found.append(run(jax.tree.map(np.float32, settings.DEFAULTS | variation), arrays))
    return [float(loss) for loss in np.nan_to_num(found, nan=np.inf, posinf=np.inf)]


def table(jobs: Sequence[str], labels: Sequence[str], found: np.ndarray) -> str:
    """`found` has the `losses` of each job. The first variation is the rule as it is."""
    rows = []
    for column, label in enumerate(labels, 1):
        over_adam, over_rule = (found[:, column] / found[:, unit] for unit in (0, 1))
        worst = int(np.argmax(over_rule))
        rows.append(
            [
                *(label, f"{np.median(over_adam):.2f}", str(np.sum(over_adam > SUSPICIOUS))),
                f"{np.exp(np.log(np.clip(over_rule, 0.1, 10)).mean()):.2f}",
                f"{over_rule[worst]:.3g} ({jobs[worst]})" if column > 1 else "",
            ]
        )
    against_adam = ["Median over `Adam()`", f"Jobs above {SUSPICIOUS} of it"]
    return markdown.table(["Variation", *against_adam, "Mean over the rule", "Worst"], rows)


def _setting(text: str) -> Setting:
    pairs = [part.partition("=") for part in text.split(",")]
    if unknown := {name for name, _, _ in pairs} - settings.DEFAULTS.keys():
        raise argparse.ArgumentTypeError(f"{unknown} is none of {', '.join(settings.DEFAULTS)}")
    return {name: float(value) for name, _, value in pairs}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.constants", description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=WRITERS, default=QUICK.split(), metavar="JOB")
    parser.add_argument("--ablate", action="store_true", help="leave out each mechanism in turn")
    parser.add_argument(
        "--sweep", nargs="*", metavar="NAME", help="halve and double these constants, or all"
    )
    parser.add_argument("--set", nargs="+", type=_setting, default=[], metavar="NAME=VALUE,...")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if unknown := set(options.sweep or ()) - settings.DEFAULTS.keys():
        parser.error(f"{unknown} is none of {', '.join(settings.DEFAULTS)}")
    variations: dict[str, Setting] = {"The rule": {}}
    variations |= settings.ABLATIONS if options.ablate else {}
    if options.sweep is not None:
        variations |= settings.sweep(options.sweep or list(settings.DEFAULTS))
    variations |= {", ".join(f"{k} = {v:g}" for k, v in s.items()): s for s in options.set}

    found = []
    for job in options.jobs:
        adam, *ours = losses(job, list(variations.values()), options.seed)
        found.append([adam, *ours])
        print(job, *(f"{loss / adam:.3g}" for loss in ours), file=sys.stderr, flush=True)
    print(table(options.jobs, list(variations), np.array(found)))
