"""Fits each rater's taste: a random slope beside θ*, shrunk where they gave few labels."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from dmnl_jax.catalog.dataset import Floats, Integers, standardised

_MOST_FOR_THE_SPREAD = 2000  # raters, taken evenly from the most active to the least


class RaterTastes(NamedTuple):
    """The raters' tastes, with the most active rater first.

    Attributes:
        raters: each rater's number in the input.
        counts: how many labels each gave.
        values: each rater's θ minus θ*, `[raters, d]`.
        spread: the standard deviation of x·taste before shrinking, over items and raters.
        kept: the same, after shrinking.
    """

    raters: Integers
    counts: Integers
    values: Floats
    spread: float
    kept: float


def fit_tastes(
    features: Floats,
    utilities: Floats,
    targets: Floats,
    items: Integers,
    raters: Integers,
    is_binary: bool,
) -> RaterTastes | None:
    """The tastes' posterior modes, where a label is its item's utility + a rater's level + x·taste.

    Levels are free. Tastes for standardised features are from N(0, σ²I), where σ and the noise
    maximise the marginal likelihood. Labels of 0 and 1 get one Newton step on their log odds.
    `raters` is -1 where a label has none. With no rater of two labels or more, there is no fit.
    """
    counts = np.bincount(raters[raters >= 0])
    if len(counts) < 2 or counts.max() < 2:
        return None
    standard, _, unit = standardised(features)
    weights, residuals = _working_labels(utilities[items], targets, is_binary)
    rows = np.split(np.argsort(raters, kind="stable")[(raters < 0).sum() :], counts.cumsum()[:-1])
    order = np.argsort(-counts, kind="stable")

    def decomposed(some: Integers) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
        """Each rater's singular values, right vectors, labels along those, and labels."""
        for own in (rows[rater] for rater in some):
            both = np.c_[standard[items[own]], residuals[own]]
            both = (both - np.average(both, 0, weights[own])) * np.sqrt(weights[own, None])
            left, values, right = np.linalg.svd(both[:, :-1], full_matrices=False)
            yield values, right, both[:, -1] @ left, both[:, -1]

    sample = order[:: math.ceil(len(order) / _MOST_FOR_THE_SPREAD)]
    values, _, along, labels = zip(*decomposed(sample), strict=True)
    total, freedom = sum(y @ y for y in labels), int((counts[sample] - 1).sum())
    if not total > 0:
        return None
    ratio, noise = _signal_and_noise(np.hstack(values) ** 2, np.hstack(along) ** 2, total, freedom)
    tastes = np.array(
        [(ratio * s / (1 + ratio * s**2) * y) @ v for s, v, y, _ in decomposed(order)]
    )
    spread = np.sqrt(ratio * noise * standard.var(0).sum())
    kept = np.sqrt(np.mean(((tastes @ (standard.T @ standard)) * tastes).sum(1)) / len(standard))
    return RaterTastes(order, counts[order], tastes / unit, float(spread), float(kept))


def _working_labels(utilities: Floats, targets: Floats, is_binary: bool) -> tuple[Floats, Floats]:
    """Each label's weight and working residual, as in iteratively reweighted least squares."""
    if not is_binary:
        return np.ones(len(targets)), targets - utilities
    level = optimize.brentq(lambda b: np.mean(special.expit(utilities + b) - targets), -50, 50)
    p = np.clip(special.expit(utilities + level), 0.01, 0.99)
    return p * (1 - p), (targets - p) / (p * (1 - p))


def _signal_and_noise(
    eigenvalues: Floats, squares: Floats, total: float, freedom: int
) -> tuple[float, float]:
    """σ² over the noise's variance, and that variance, which is profiled out."""

    def noise(ratio: float) -> float:
        explained = float(squares @ (1 - 1 / (1 + ratio * eigenvalues)))
        return float(max(total - explained, 1e-12 * total)) / freedom

    def loss(log_ratio: float) -> float:
        ratio = np.exp(log_ratio)
        return float(freedom * np.log(noise(ratio)) + np.log1p(ratio * eigenvalues).sum())

    ratio = float(np.exp(optimize.minimize_scalar(loss, bounds=(-20, 10), method="bounded").x))
    return ratio, noise(ratio)
