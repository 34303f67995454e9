"""Another name for `experiments.benchmarks.certify`."""

from experiments.benchmarks.certify import EXPERIMENT

if __name__ == "__main__":
    EXPERIMENT.main()
