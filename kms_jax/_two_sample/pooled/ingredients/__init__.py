"""The ingredients of the pooled test, one to a file. `protocol.py` says what an ingredient is."""
