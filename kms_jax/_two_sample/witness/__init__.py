"""The tests that measure along one witness: split, refit and bound."""
