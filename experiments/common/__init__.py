"""What the experiments share: the harness, data sets, problems, methods and plot style."""
