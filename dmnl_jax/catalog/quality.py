"""Fits each item's quality: a random effect beyond its features, shrunk where labels are few."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from dmnl_jax.catalog.dataset import Floats, Integers

_NEWTON_STEPS = 50
_FEWEST_NOISY = 10  # items whose labels differ, or half of all the items if that is fewer


class Qualities(NamedTuple):
    """Qualities in the units of x·θ. `spread` is τ, their standard deviation before shrinking."""

    values: Floats
    spread: float


def fit_qualities(
    relevance: Floats, targets: Floats, items: Integers, is_binary: bool
) -> Qualities | None:
    """The posterior modes of aᵢ, where a label has mean, or log odds, b + `relevance`ᵢ + aᵢ.

    aᵢ is from N(0, τ²). b and τ maximise the marginal likelihood, by Laplace's method, which is
    exact for ratings. Noise shows only where an item's labels differ. Where few do, as with one
    label an item or with repeated rows, quality cannot be told from noise, and this returns None.
    """
    counts = np.bincount(items)
    means = np.bincount(items, targets) / counts
    noisy = len(np.unique(items[~np.isclose(targets, means[items], rtol=1e-12, atol=0)]))
    several = 0 if is_binary else (counts > 1).sum()  # Labels of 0 and 1 often agree.
    if noisy < max(min(_FEWEST_NOISY, len(counts) // 2), several / 4):
        return None
    if is_binary:
        unit, centre = 1.0, special.logit(targets.mean()) - relevance[items].mean()
    else:
        unit, centre = targets.std(), np.mean(means - relevance)
        within = np.sum((targets - means[items]) ** 2) / (len(targets) - len(counts))
        precisions = counts / max(within, 1e-12 * unit**2)

    def loss_terms(utilities: Floats) -> tuple[Floats, Floats, Floats]:
        """Each item's negative log-likelihood, and its two derivatives."""
        if not is_binary:
            errors = utilities - means
            return precisions * errors**2 / 2, precisions * errors, precisions
        p, loss = special.expit(utilities), np.logaddexp(0, utilities) - means * utilities
        return counts * loss, counts * (p - means), counts * p * (1 - p)

    def modes(parameters: Floats) -> tuple[Floats, float]:
        """The aᵢ for b and log τ in standard units, and the negative log marginal likelihood."""
        offsets = relevance + centre + unit * parameters[0]
        variance, effects = (unit * np.exp(parameters[1])) ** 2, np.zeros(len(counts))
        for _ in range(_NEWTON_STEPS):
            _, gradient, curvature = loss_terms(offsets + effects)
            step = (gradient + effects / variance) / (curvature + 1 / variance)
            effects -= np.clip(step, -1, 1) if is_binary else step
            if np.abs(step).max() < 1e-10 * unit:
                break
        loss, _, curvature = loss_terms(offsets + effects)
        return effects, np.mean(loss + (effects**2 / variance + np.log1p(variance * curvature)) / 2)

    best = optimize.minimize(
        lambda parameters: modes(parameters)[1],
        [0.0, -1.0],
        method="Nelder-Mead",
        bounds=[(None, None), (-9, 2)],
        options={"initial_simplex": [[0, -1], [0.3, -1], [0, -2]], "xatol": 1e-6, "fatol": 1e-12},
    )
    return Qualities(modes(best.x)[0], float(unit * np.exp(best.x[1])))
