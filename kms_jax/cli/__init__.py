"""The `kms-jax` command."""

import sys

from kms_jax.cli import _main


def run() -> None:
    """The console script."""
    try:
        sys.exit(_main.main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
