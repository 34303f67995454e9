"""Another name for `experiments.benchmarks.reading`."""

from experiments.benchmarks.reading import EXPERIMENT

if __name__ == "__main__":
    EXPERIMENT.main()
