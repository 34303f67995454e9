"""The `kms-jax` command."""

import gc
import os
import sys

from kms_jax._tools.cli.main import main


def run() -> None:
    """The console script."""
    # JAX would take three quarters of a GPU at once, which a training run may be using.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Tracing makes many small objects, and each sweep would walk through all of JAX again.
    gc.freeze()
    gc.set_threshold(100_000)
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)  # The shells' status for an interrupt.
    finally:
        gc.freeze()
