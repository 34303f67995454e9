"""The stream detector, whose public names are in `kms_jax.monitor`."""
