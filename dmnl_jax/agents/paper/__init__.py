"""Algorithm 1, its variants and the paper's baselines, with their estimators."""
