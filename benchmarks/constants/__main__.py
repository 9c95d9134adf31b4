"""Entry point. Keras fixes its backend on import, so that comes first."""

import os

if __name__ == "__main__":
    os.environ["KERAS_BACKEND"] = "jax"

    from benchmarks.constants.cli import main
    from benchmarks.quality.runner import configure_jax

    configure_jax()
    main()
