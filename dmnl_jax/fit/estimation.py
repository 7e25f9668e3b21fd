"""Maximum likelihood by Newton's method, with a lower bound on μ.

For the gradient ∇ and the information J of the free parameters x, each step is

    x ← x + s·|J|⁻¹∇

|J| is J with the absolute values of its eigenvalues, so the step ascends although nested logit's
likelihood is not concave. The length s starts at 1, or less if a parameter would move by over 4 or
μ would cross its bound, and is halved until the likelihood does not fall. At the bound, μ is held
for as long as the gradient or the step points past it.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmnl_jax.fit.nested_logit import LOG_MU, WEIGHTS, ChoiceData, Floats, Mask

LEAST_INFORMATION = 1e-3  # With standardised terms, this is a standard error of over 30.
_MOST_STEPS, _LONGEST_STEP = 100, 4.0


class NoMaximumError(Exception):
    """The likelihood is flat, or rises without end, along `direction`."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


class Guess(NamedTuple):
    parameters: Floats  # [w, log μ]
    effects: Floats  # the item effects, or an empty array

    def with_log_mu(self, log_mu: float) -> "Guess":
        return Guess(np.append(self.parameters[WEIGHTS], log_mu), self.effects)


class Point:
    """The log-likelihood at a guess, and its derivatives. The `weights` should be near 1."""

    def __init__(self, data: ChoiceData, weights: Floats, guess: Guess) -> None:
        values, self._scores, self.information = data.derivatives(guess.parameters, weights)
        self.guess, self.value, self.gradient = guess, weights @ values, weights @ self._scores

    @property
    def scores(self) -> Floats:
        """Each visit's gradient."""
        return self._scores

    def effects_step(self, step: Floats) -> Floats:
        """The item effects' part of a Newton `step`. It is empty here; see `ItemPoint`."""
        return self.guess.effects


class Maximum(NamedTuple):
    point: Point
    inverse_information: Floats  # 0 for the parameters that were held
    next_guess: Guess  # after the last step, which was too short to evaluate


def maximise(
    point_at: Callable[[Guess], Point], active: Mask, start: Guess, tolerance: float, min_mu: float
) -> Maximum:
    """Maximise over the `active` parameters, and hold the others where they start."""
    bound, all_but_mu = np.log(min_mu), np.append(active[WEIGHTS], False)
    point = point_at(start.with_log_mu(np.maximum(start.parameters[LOG_MU], bound)))
    step = np.zeros(len(active))
    for _ in range(_MOST_STEPS):
        parameters, effects = point.guess
        room = parameters[LOG_MU] - bound
        is_held = active[LOG_MU] and room < 1e-9 and point.gradient[LOG_MU] < 0
        inverse, is_peak = _inverse(point, all_but_mu if is_held else active, step)
        if room < 1e-9 and inverse[LOG_MU] @ point.gradient < 0:
            inverse, is_peak = _inverse(point, all_but_mu, step)
        step = inverse @ point.gradient
        effects_step = point.effects_step(step)

        effects_change = np.linalg.norm(effects_step) / (len(effects) or 1) ** 0.5
        if max(np.abs(step).max(), effects_change) < tolerance:
            if not is_peak:
                break
            step[LOG_MU] = max(step[LOG_MU], -room)
            inverse = _inverse_with_mu_free(point, active, inverse) if is_held else inverse
            return Maximum(point, inverse, Guess(parameters + step, effects + effects_step))

        length = min(_LONGEST_STEP / np.abs(np.append(step, effects_step)).max(), 1)
        length = min(length, room / -step[LOG_MU]) if step[LOG_MU] < 0 else length
        least_value = point.value - 1e-12 * abs(point.value)
        del point  # It holds arrays as long as the log.
        while True:
            # A step that goes too far may overflow, or leave an item with no information.
            with contextlib.suppress(NoMaximumError), np.errstate(all="ignore"):
                point = point_at(Guess(parameters + length * step, effects + length * effects_step))
                if point.value >= least_value and np.isfinite(point.information).all():
                    break
            length /= 2
            if length < 1e-9:
                raise NoMaximumError(step)
    raise NoMaximumError(step)


def _inverse(point: Point, free: Mask, step: Floats, mu_boost: float = 0.0) -> tuple[Floats, bool]:
    """|J|⁻¹, with `mu_boost` added to the information on log μ; and whether J is positive definite.

    If J is singular, the error's direction is the last `step`, or else J's flattest axis.
    """
    information, scale = point.information.copy(), np.ones(len(free))
    information[LOG_MU, LOG_MU] += mu_boost
    # Near μ = 0 every likelihood is flat in log μ, although not in μ.
    scale[LOG_MU] = np.exp(-np.minimum(point.guess.parameters[LOG_MU], 0))
    part, scales = np.ix_(free, free), np.outer(scale, scale)
    curvatures, axes = np.linalg.eigh((scales * information)[part])
    if np.abs(curvatures).min(initial=np.inf) < LEAST_INFORMATION:
        step[free] = step[free] if step.any() else axes[:, np.abs(curvatures).argmin()]
        raise NoMaximumError(step)
    inverse = np.zeros_like(information)
    inverse[part] = (axes / np.abs(curvatures)) @ axes.T
    return scales * inverse, bool((curvatures > 0).all())


def _inverse_with_mu_free(point: Point, active: Mask, fallback: Floats) -> Floats:
    """J⁻¹ with μ treated as uncertain although it is at its bound, so that λ's error is fair.

    With the gradient added, the curvature in log μ becomes μ² times the curvature in μ.
    """
    with contextlib.suppress(NoMaximumError):
        inverse, is_peak = _inverse(point, active, np.zeros(len(active)), point.gradient[LOG_MU])
        return inverse if is_peak else fallback
    return fallback
