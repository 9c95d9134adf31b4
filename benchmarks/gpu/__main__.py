"""Entry point. Keras fixes its backend on import, so that comes first."""

import importlib.util
import os
import sys

if __name__ == "__main__":
    os.environ.setdefault("KERAS_BACKEND", "jax" if importlib.util.find_spec("jax") else "torch")
    if os.environ["KERAS_BACKEND"] not in ("jax", "torch"):
        sys.exit("This benchmark runs on JAX and PyTorch. Set KERAS_BACKEND to jax or torch.")

    from benchmarks.gpu.cli import main

    sys.exit(main())
