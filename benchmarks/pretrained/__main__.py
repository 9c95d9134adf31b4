"""Entry point. Keras fixes its backend on import, so that comes first."""

import os
import sys

if __name__ == "__main__":
    os.environ.setdefault("KERAS_BACKEND", "jax")

    from benchmarks.pretrained.cli import main
    from benchmarks.quality.runner import configure_jax

    configure_jax()
    sys.exit(main())
