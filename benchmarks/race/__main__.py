"""Finds how soon AdaAdam and AdaSOAP end at tuned Adam's loss. Run it on a quiet machine.

Runs that the results lack are made first. Then the steps are timed, and table.md and curves.png are
written beside the results.
"""

import argparse
import os
from pathlib import Path

if __name__ == "__main__":
    os.environ["KERAS_BACKEND"] = "jax"  # Keras fixes its backend on import.

    import jax

    from benchmarks.quality.contenders import ADA_ADAM, ADA_SOAP, TUNED_ADAM
    from benchmarks.race import clock, report, runs

    parser = argparse.ArgumentParser(prog="python -m benchmarks.race", description=__doc__)
    parser.add_argument("--results", type=Path, default=runs.FOLDER, metavar="FOLDER")
    folder = parser.parse_args().results
    jax.config.update("jax_enable_compilation_cache", False)

    races = {}
    for task in runs.RACES:
        rate, loss = runs.goal(task, folder)
        found = {TUNED_ADAM: runs.Search({task.steps: loss}, task.steps)}
        found |= {ours: runs.shortest(task, ours, loss, folder) for ours in (ADA_ADAM, ADA_SOAP)}
        costs = clock.costs(task, dict.fromkeys(found) | {TUNED_ADAM: rate})
        races[task.name] = {c.label: report.Entry(found[c], costs[c.name]) for c in found}
    print(report.write(races, folder))
