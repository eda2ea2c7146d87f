"""Independent truths and helpers for the tests and the benchmarks."""
