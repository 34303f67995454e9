"""What `compare` computes: which columns changed, how, and in what share of the rows."""
