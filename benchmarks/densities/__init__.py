"""Benchmarks of the form `fokker-planck`."""
