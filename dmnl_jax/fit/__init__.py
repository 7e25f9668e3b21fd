"""Fits choice models to a log, and reports whether diversity matters.

Start at `fitting.fit_log`. `design` builds the regressors, `comparison` fits the four models to
them, `evidence` tests for missing terms, and `findings` and `wording` give the verdict.
"""
