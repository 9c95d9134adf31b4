"""Entry point. Keras fixes its backend on import, so that comes first."""

import os
import sys

if __name__ == "__main__":
    os.environ.setdefault("KERAS_BACKEND", "jax")

    from benchmarks.cli import main

    sys.exit(main(sys.argv[1:]))
