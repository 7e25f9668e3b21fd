"""Profile likelihood intervals for ρ and μ, where an estimate ± its error would mislead.

With L the log-likelihood maximised over the other parameters, the interval holds each x for which

    2·(L(x̂) - L(x)) ≤ t²·V/V₀

t is the critical value. V/V₀, the sandwich variance over the naive one, allows for clusters and
weights. For ρ that ratio is taken from λ.
"""

import contextlib
import functools
import itertools
import math

import numpy as np
from scipy import optimize, special

from dmnl_jax.fit.comparison import Comparison, IntervalEstimate
from dmnl_jax.fit.estimation import NoMaximumError
from dmnl_jax.fit.nested_logit import LAMBDA, LOG_MU, WEIGHTS, Floats, Mask

_RHOS = np.arange(1, 20) / 20
_WIDE = 0.2  # Above this error of log μ, the likelihood is far from quadratic in it.
_LARGEST_MU = 100.0


def p_value(t: float, freedom: float, arc: float) -> float:
    """The chance of so large a |t| anywhere along an arc of tests, by Davies' bound (1987).

    With ν degrees of freedom it is 2·P(T > t) + arc/π · (1 + t²/ν)^((1 - ν)/2).
    """
    freedom = min(freedom, 1e9)
    crossings = arc / np.pi * np.exp((1 - freedom) / 2 * np.log1p(t**2 / freedom))
    return float(min(2 * special.stdtr(freedom, -t) + crossings, 1))


def choose_rho(comparison: Comparison) -> None:
    """Set ρ to the likeliest on a grid, and set `rho_interval`, if the log can identify ρ."""
    design = comparison.design
    if not design.has_g or len(np.unique(design.category_counts)) < 3:
        design.notes.append("ρ stays at 0.5: it takes λ and three numbers of categories to tell.")
        return
    nest_options = [True, False] if comparison.has_nests else [False]
    mean_options = [True, False] if comparison.has_means else [False]
    for nests, within in itertools.product(nest_options, mean_options):  # the fullest first
        try:
            values, inflations, arc = _profile_rho(comparison, design.active(True, nests, within))
            break
        except NoMaximumError as error:
            if not (nests or within):
                raise comparison.separation_error(error) from None
    best = values.argmax()
    design.set_rho(float(_RHOS[best]))
    near = _RHOS[values[best] - values <= comparison.critical_value**2 / 2 * inflations[best]]
    comparison.rho_interval, comparison.arc = (float(near.min()), float(near.max())), arc

    # Widen the other intervals: if λ = 0 every ρ is true, and the likeliest has the largest t.
    freedom = max(comparison.clusters.freedom, 2)
    needed = optimize.brentq(lambda t: p_value(t, freedom, arc) - 0.05, 1, 1e3)
    comparison.critical_value = max(comparison.critical_value, needed)


def _profile_rho(comparison: Comparison, active: Mask) -> tuple[Floats, list[float], float]:
    """L and λ's V/V₀ at each ρ of the grid, and the angle through which λ's influence turns."""
    guess, shrinkage = comparison.fit_shrinkage(active, *comparison.first_guess())
    values, inflations, arc, previous = [], [], 0.0, None
    for rho in _RHOS:
        comparison.design.set_rho(rho)
        maximum = comparison.maximum(active, guess, shrinkage, rough=not shrinkage)
        guess, naive = maximum.point.guess, maximum.inverse_information[LAMBDA, LAMBDA]
        values.append(maximum.point.value)
        inflations.append(comparison.covariance(maximum)[LAMBDA, LAMBDA] / naive)
        influence = comparison.influences(maximum)[:, LAMBDA]
        influence /= np.linalg.norm(influence)
        if previous is not None:
            arc += math.acos(min(abs(float(influence @ previous)), 1))
        previous = influence
    return np.array(values), inflations, arc


def dissimilarity(comparison: Comparison, name: str) -> IntervalEstimate:
    """μ, with an interval that is symmetric in log μ if it is narrow, and profiled if it is wide.

    As μ nears 0, a symmetric interval would reach past 1 however clear the substitution.
    """
    model = comparison.models[name]
    mu, error, *_ = comparison.estimate(name, LOG_MU)
    least = comparison.least_mu(model.shrinkage)
    if error < _WIDE * mu and mu > least * (1 + 1e-6):
        stretch = float(np.exp(comparison.critical_value * error / mu))
        return IntervalEstimate(mu, error, mu / stretch, mu * stretch)
    naive = model.naive_covariance[LOG_MU, LOG_MU]
    inflation = model.covariance[LOG_MU, LOG_MU] / naive if naive else 1
    threshold = comparison.critical_value * inflation**0.5
    others, tried = np.append(model.active[WEIGHTS], False), {mu: model.guess}

    @functools.cache
    def profile(value: float) -> float:
        nearest = min(tried, key=lambda known: abs(np.log(known / value)))
        start = tried[nearest].with_log_mu(np.log(value))
        point = comparison.maximum(others, start, model.shrinkage, rough=not model.shrinkage).point
        tried[value] = point.guess
        return float(point.value)

    def excess(value: float) -> float:
        return float(np.sqrt(2 * max(profile(mu) - profile(value), 0)) - threshold)

    def end(factor: float, limit: float) -> float:
        """Step outwards by `factor` until the interval's end is bracketed, or up to `limit`."""
        inner = mu
        with contextlib.suppress(NoMaximumError):
            while not np.isclose(inner, limit):
                outer = float(np.clip(inner * factor, least, _LARGEST_MU))
                if excess(outer) > 0:
                    return float(optimize.brentq(excess, inner, outer, rtol=1e-3))
                inner = outer
        return limit

    low = end(1 / 3, least)
    return IntervalEstimate(mu, error, low if low > least else 0.0, max(end(3, _LARGEST_MU), mu))
