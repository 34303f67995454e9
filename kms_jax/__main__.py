"""`python -m kms_jax` is the `kms-jax` command."""

from kms_jax.cli import run

if __name__ == "__main__":
    run()
