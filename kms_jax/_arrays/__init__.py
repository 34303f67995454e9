"""How the method holds its data: weighted samples, padded sizes, batches and pytrees."""
