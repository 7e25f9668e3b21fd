"""Estimators of the weights: each has `init` and `update` and a small named state."""
