"""Another name for `experiments.benchmarks.speed`."""

from experiments.benchmarks.speed import EXPERIMENT

if __name__ == "__main__":
    EXPERIMENT.main()
