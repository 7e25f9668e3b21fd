"""Environments: true weights for each run, and a context for each round."""
