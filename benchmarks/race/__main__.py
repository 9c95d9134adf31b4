"""Times tuned Adam, AdaAdam and AdaSOAP on one seed. Run it on a quiet machine.

Runs that the results lack are made first. Then table.md and curves.png are written beside them.
"""

import argparse
import os
from pathlib import Path

if __name__ == "__main__":
    os.environ["KERAS_BACKEND"] = "jax"  # Keras fixes its backend on import.

    from benchmarks.quality.runner import configure_jax
    from benchmarks.race import report, runs

    parser = argparse.ArgumentParser(prog="python -m benchmarks.race", description=__doc__)
    parser.add_argument("--results", type=Path, default=runs.FOLDER, metavar="FOLDER")
    folder = parser.parse_args().results
    configure_jax()
    print(report.write({task.name: runs.race(task, folder) for task in runs.RACES}, folder))
