"""The paper's figures and tables, and the benchmarks. Run each as `python -m experiments.NAME`."""
