"""What `compare_groups` computes: who is in which group, their tests, and their distances."""
