"""Profile likelihoods, of ρ and of μ, where an estimate and its error would mislead."""

import functools
import itertools
import math

import numpy as np
from scipy import optimize, special

from dmnl_jax.fit.comparison import Comparison, Estimate
from dmnl_jax.fit.estimation import NoMaximumError

_RHOS = np.arange(1, 20) / 20
_WIDE = 0.2  # an error of log μ, past which the likelihood is far from a parabola in it
_LARGEST_MU = 100.0


def tail(statistic: float, freedom: float, arc: float) -> float:
    """The chance of so large a |t| anywhere along an arc of tests, by Davies' bound (1987)."""
    freedom = min(freedom, 1e9)
    crossings = arc / np.pi * np.exp((1 - freedom) / 2 * np.log1p(statistic**2 / freedom))
    return float(min(2 * special.stdtr(freedom, -statistic) + crossings, 1))


def allow_for_search(comparison: Comparison, arc: float) -> None:
    """Widen the intervals: where λ = 0 every ρ is as true, and the likeliest has the largest t."""
    freedom, comparison.arc = max(comparison.clusters.freedom, 2), arc
    needed = optimize.brentq(lambda t: tail(t, freedom, arc) - 0.05, 1, 1e3)
    comparison.multiplier = max(comparison.multiplier, needed)


def choose_rho(comparison: Comparison) -> tuple[float, float] | None:
    """Set ρ to the likeliest on a grid, and return its 95% interval, if the log can tell."""
    design = comparison.design
    if not design.has_g or len(np.unique(design.counts)) < 3:
        return None
    choices = (dict.fromkeys([x, False]) for x in (comparison.has_nests, comparison.has_means))
    for nests, within in itertools.product(*choices):
        active, values, inflations = design.active(True, nests, within), [], []
        arc, last = 0.0, None
        try:
            guess, shrinkage = comparison.settled(active, *comparison.start())
            for rho in _RHOS:
                design.set_rho(rho)
                found = comparison.maximum(active, guess, shrinkage, rough=not shrinkage)
                guess, influence = found.point.guess, comparison.influences(found)[:, 1]
                values.append(found.point.value)
                inflations.append(
                    comparison.covariance(found)[1, 1] / found.inverse_information[1, 1]
                )
                influence /= np.linalg.norm(influence)
                arc += 0 if last is None else math.acos(min(abs(float(influence @ last)), 1))
                last = influence
            break
        except NoMaximumError as error:
            if not (nests or within):
                raise comparison.explained(error) from None
    design.set_rho(float(_RHOS[best := int(np.argmax(values))]))
    # Clustering and weights are taken to widen this interval as they widen that of λ.
    near = _RHOS[values[best] - np.array(values) <= comparison.multiplier**2 / 2 * inflations[best]]
    allow_for_search(comparison, arc)
    return float(near.min()), float(near.max())


def dissimilarity(comparison: Comparison, name: str) -> Estimate:
    """μ. A narrow interval is symmetric in log μ, and a wide one is by the likelihood ratio.

    The first would reach past 1 as μ nears 0, however clear the substitution.
    """
    model, place = comparison.models[name], len(comparison.design.terms)
    mu, error, *_ = comparison.estimate(name, place)
    least = comparison.least_mu(model.shrinkage)
    if error < _WIDE * mu and mu > least * (1 + 1e-6):
        stretch = float(np.exp(comparison.multiplier * error / mu))
        return Estimate(mu, error, mu / stretch, mu * stretch)
    naive = model.naive_covariance[place, place]
    allowed = (
        comparison.multiplier * (model.covariance[place, place] / naive if naive else 1) ** 0.5
    )
    others = model.active & (np.arange(len(model.active)) != place)
    tried = {mu: model.guess}

    @functools.cache
    def height(value: float) -> float:
        start = tried[min(tried, key=lambda known: abs(np.log(known / value)))]
        parameters = np.where(np.arange(len(others)) == place, np.log(value), start.parameters)
        start = start._replace(parameters=parameters)
        point = comparison.maximum(others, start, model.shrinkage, rough=not model.shrinkage).point
        tried[value] = point.guess
        return float(point.value)

    def beyond(value: float) -> float:
        return float(np.sqrt(2 * max(height(mu) - height(value), 0)) - allowed)

    def end(factor: float, limit: float) -> float:
        inner = mu
        try:
            while not np.isclose(inner, limit):
                outer = float(np.clip(inner * factor, least, _LARGEST_MU))
                if beyond(outer) > 0:
                    return float(optimize.brentq(beyond, inner, outer, rtol=1e-3))
                inner = outer
        except NoMaximumError:
            pass
        return limit

    low = end(1 / 3, least)
    return Estimate(mu, error, low if low > least else 0.0, max(end(3, _LARGEST_MU), mu))
