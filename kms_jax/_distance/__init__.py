"""The witness, the search for it, and the gradient of the distance."""
