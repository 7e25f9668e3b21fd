"""Runs of an agent in an environment: the compiled scan, its batches, and `simulate`."""
