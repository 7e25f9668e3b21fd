"""Maximum likelihood by Newton's method, where μ may end at its boundary."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.fit.nested_logit import Floats, Sample

Active = NDArray[np.bool_]

_MOST_STEPS = 100
LEAST_INFORMATION = 1e-3  # with standardised terms: a standard error of over 30
_LONGEST_STEP = 4.0


class NoMaximumError(Exception):
    """The likelihood is level, or rises without end, along `direction`."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


class Guess(NamedTuple):
    parameters: Floats  # the terms' weights, and log μ
    effects: Floats  # of the items, if they have any


class Point:
    """The log-likelihood at a guess, and its derivatives. The `weights` should be near 1."""

    def __init__(self, sample: Sample, weights: Floats, guess: Guess) -> None:
        found = sample.derivatives(guess.parameters, weights)
        self.guess, self._scores, self.information = guess, found.scores, found.information
        self.value, self.gradient = weights @ found.log_likelihoods, weights @ found.scores

    @property
    def scores(self) -> Floats:
        """Each visit's gradient."""
        return self._scores

    def step_of_effects(self, step: Floats) -> Floats:
        return self.guess.effects


class Maximum(NamedTuple):
    point: Point
    inverse_information: Floats  # 0 for the parameters that were held
    ahead: Guess  # after the last, short step


def maximise(
    at: Callable[[Guess], Point], active: Active, start: Guess, tolerance: float, least_mu: float
) -> Maximum:
    """With the parameters that are not `active` held where they start."""
    first = np.append(start.parameters[:-1], np.maximum(start.parameters[-1], np.log(least_mu)))
    point, step = at(start._replace(parameters=first)), np.zeros(len(active))
    but_mu = active & (np.arange(len(active)) < len(active) - 1)
    for _ in range(_MOST_STEPS):
        parameters, effects = point.guess
        room = parameters[-1] - np.log(least_mu)
        is_held = active[-1] and room < 1e-9 and point.gradient[-1] < 0
        inverse, is_peak = _inverse(point, but_mu if is_held else active, step)
        if room < 1e-9 and inverse[-1] @ point.gradient < 0:
            inverse, is_peak = _inverse(point, but_mu, step)
        moves = point.step_of_effects(step := inverse @ point.gradient)
        if max(np.abs(step).max(), np.linalg.norm(moves) / (len(moves) or 1) ** 0.5) < tolerance:
            if not is_peak:
                break
            step[-1] = max(step[-1], -room)
            inverse = _as_if_free(point, active, inverse) if is_held else inverse
            return Maximum(point, inverse, Guess(parameters + step, effects + moves))
        share, least = min(_LONGEST_STEP / np.abs(np.append(step, moves)).max(), 1), point.value
        share = min(share, room / -step[-1]) if step[-1] < 0 else share
        del point  # It holds arrays as long as the log.
        while True:
            # A step that goes too far may overflow, or leave an item with no information.
            with contextlib.suppress(NoMaximumError), np.errstate(all="ignore"):
                point = at(Guess(parameters + share * step, effects + share * moves))
                if (
                    point.value >= least - 1e-12 * abs(least)
                    and np.isfinite(point.information).all()
                ):
                    break
            if (share := share / 2) < 1e-9:
                raise NoMaximumError(step)
    raise NoMaximumError(step)


def _inverse(
    point: Point, free: Active, step: Floats, more_of_mu: float = 0.0
) -> tuple[Floats, bool]:
    """The inverse information, and whether it is a peak's. The last `step` is for the error."""
    information, scale = point.information.copy(), np.ones(len(free))
    information[-1, -1] += more_of_mu
    # Near μ = 0 every likelihood is level in log μ, although not in μ.
    scale[-1] = np.exp(-np.minimum(point.guess.parameters[-1], 0))
    part, scales = np.ix_(free, free), np.outer(scale, scale)
    curvatures, axes = np.linalg.eigh((scales * information)[part])
    if np.abs(curvatures).min(initial=np.inf) < LEAST_INFORMATION:
        step[free] = step[free] if step.any() else axes[:, np.abs(curvatures).argmin()]
        raise NoMaximumError(step)
    # Nested logit's likelihood is not concave, and with absolute curvatures each step ascends.
    inverse = np.zeros_like(information)
    inverse[part] = (axes / np.abs(curvatures)) @ axes.T
    return scales * inverse, bool((curvatures > 0).all())


def _as_if_free(point: Point, active: Active, otherwise: Floats) -> Floats:
    """The inverse information in which the least μ is uncertain too, so that λ's error is fair.

    With the gradient added, the curvature in log μ becomes μ² times that in μ.
    """
    with contextlib.suppress(NoMaximumError):
        inverse, is_peak = _inverse(point, active, np.zeros(len(active)), point.gradient[-1])
        return inverse if is_peak else otherwise
    return otherwise
