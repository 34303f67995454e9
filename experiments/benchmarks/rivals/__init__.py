"""The methods that the benchmarks set beside ours."""
