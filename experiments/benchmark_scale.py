"""Another name for `experiments.benchmarks.scale`."""

from experiments.benchmarks.scale import EXPERIMENT

if __name__ == "__main__":
    EXPERIMENT.main()
