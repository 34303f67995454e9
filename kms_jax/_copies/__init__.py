"""Whether a generative model copies its training rows."""
