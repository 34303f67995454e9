"""Another name for `experiments.benchmarks.power`."""

from experiments.benchmarks.power import EXPERIMENT

if __name__ == "__main__":
    EXPERIMENT.main()
