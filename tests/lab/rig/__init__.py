"""Drives the built product from outside, for the tests, the benchmarks and the demo."""
