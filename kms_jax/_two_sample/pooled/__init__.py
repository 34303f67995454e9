"""The pooled test, which is the default. Start at `method.py`."""
