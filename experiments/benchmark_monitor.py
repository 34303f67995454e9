"""Another name for `experiments.benchmarks.monitor`."""

from experiments.benchmarks.monitor import EXPERIMENT

if __name__ == "__main__":
    EXPERIMENT.main()
