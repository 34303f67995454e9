"""Another name for `experiments.benchmarks.ablation`."""

from experiments.benchmarks.ablation import EXPERIMENT

if __name__ == "__main__":
    EXPERIMENT.main()
