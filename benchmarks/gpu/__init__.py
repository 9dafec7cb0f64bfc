"""The parts of the benchmarks that need a GPU."""
