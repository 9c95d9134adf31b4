"""Redraws the paper's figures on quadratic problems, and prints the fitted rates.

    python examples/quadratics.py two-by-two
    python examples/quadratics.py noisy-L --quick

two-by-two         a step size in proportion to μ is too cautious
noisy-L            noise at the minimizer; μ = 1 and L grows
noisy-mu           noise at the minimizer; L = 1 and μ falls
interpolating-L    no noise at the minimizer; μ = 1 and L grows
interpolating-mu   no noise at the minimizer; L = 1 and μ falls

The output folder gets the picture, and every seed's curves as JSON. See docs/results/quadratics.md.
"""

import argparse
import json
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib.util import find_spec
from pathlib import Path

import keras

if not __package__:  # Run as a script, which puts examples/ on the path instead of its parent.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from examples.quadratic import experiments, tables
from examples.quadratic.experiments import Result, Scenario, Settings

SCENARIOS = {
    "noisy-L": Scenario(interpolating=False, varies_smoothness=True),
    "noisy-mu": Scenario(interpolating=False, varies_smoothness=False),
    "interpolating-L": Scenario(interpolating=True, varies_smoothness=True),
    "interpolating-mu": Scenario(interpolating=True, varies_smoothness=False),
}
FEWEST_STEPS = 10  # The rates are fitted over a decade.


def run(name: str, settings: Settings, folder: Path) -> None:
    if scenario := SCENARIOS.get(name):
        results = experiments.run_scenario(scenario, settings)
        rates = tables.interpolating if scenario.interpolating else tables.non_interpolating
        print(rates(results), tables.estimates(results), sep="\n\n")
    else:
        results = experiments.run_two_by_two(settings)
        print(tables.two_by_two(results))

    path = folder / f"quadratic-{name}.json"
    path.write_text(json.dumps(asdict(settings) | {"results": list(map(as_json, results))}))
    print(f"\nWrote {path}")
    if find_spec("matplotlib") is None:
        print("The picture needs matplotlib: `pip install matplotlib`, and run this again.")
        return
    from examples.quadratic import figures

    figure = (
        figures.draw_scenario(scenario, results) if scenario else figures.draw_two_by_two(results)
    )
    figures.save(figure, path.with_suffix(".png"))
    print(f"Wrote {path.with_suffix('.png')}")


def as_json(result: Result) -> dict[str, object]:
    return {
        "condition": result.condition,
        "steps": result.steps.tolist(),
        "first_gaps": result.first_gaps.tolist(),
        "curves": {"/".join(key): runs.tolist() for key, runs in result.curves.items()},
    }


def parse_flags(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    full, quick = Settings(), experiments.QUICK
    parser.add_argument("figure", choices=["two-by-two", *SCENARIOS], metavar="FIGURE")
    parser.add_argument(
        "--quick",
        action="store_true",
        help=f"L/μ up to {quick.conditions[-1]}, {quick.seeds} seeds and {quick.steps} steps",
    )
    parser.add_argument("--seeds", type=int, metavar="N", help=f"default: {full.seeds}")
    parser.add_argument(
        "--steps", type=int, metavar="N", help=f"the most of any run (default: {full.steps})"
    )
    parser.add_argument(
        "--smoothing-exponent",
        type=float,
        metavar="ETA",
        help=f"AdaSGD's (default: {full.smoothing_exponent}, as in the paper)",
    )
    parser.add_argument(
        "--output", type=Path, default=Path("runs"), metavar="FOLDER", help="default: %(default)s"
    )
    flags = parser.parse_args(argv)
    if flags.seeds is not None and flags.seeds < 1:
        parser.error(f"--seeds must be at least 1, not {flags.seeds}")
    if flags.steps is not None and not FEWEST_STEPS <= flags.steps < 2**31:
        parser.error(f"--steps must be in [{FEWEST_STEPS}, 2**31), not {flags.steps}")
    if flags.smoothing_exponent is not None and not 0.5 <= flags.smoothing_exponent < 1:
        parser.error(f"--smoothing-exponent must be in [0.5, 1), not {flags.smoothing_exponent}")
    if keras.backend.backend() != "tensorflow":
        parser.error("the loop is compiled by TensorFlow: set KERAS_BACKEND=tensorflow")
    try:
        flags.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--output must be a folder that can be made: {error}")
    return flags


def main(argv: Sequence[str] | None = None) -> None:
    flags = parse_flags(argv)
    given = {
        name: value
        for name in ("seeds", "steps", "smoothing_exponent")
        if (value := getattr(flags, name)) is not None
    }
    settings = replace(experiments.QUICK if flags.quick else Settings(), **given)
    run(flags.figure, settings, flags.output)


if __name__ == "__main__":
    main()
