"""A Newton step, projected exactly onto a ball in the norm of its own metric."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import control_flow, linalg
from dmnl_jax.arrays.axes import dot
from dmnl_jax.arrays.linalg import Matrix, dense, identity, inverse, norm, times
from dmnl_jax.arrays.low_rank import Factored
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.core.settings import Real

_USUAL_NEWTON_STEPS, _MOST_NEWTON_STEPS = 6, 50
_USUAL_PRODUCTS, _MOST_PRODUCTS = 2, 16

# μ, its w, and a number that says whether w has converged: a norm, or the size of the last step.
_Search = tuple[Array, Array, Array]


def projected_step(
    start: Float[Array, "D *runs"],
    gradient: Float[Array, "D *runs"],
    metric: Matrix,
    bound: Real,
) -> Float[Array, "D *runs"]:
    """v = start - M⁻¹·gradient, projected onto the ball ‖w‖ ≤ bound in the M norm.

    The answer solves (M + μI)w = Mv for the least μ ≥ 0 that puts w in the ball. Newton's method
    on 1/‖w‖ climbs to that μ from 0, so a step that stays inside costs one inverse. The answer is
    NaN if the steps allowed did not reach it.
    """
    return _projected(start, gradient, metric, jnp.asarray(bound, start.dtype))[0]


@jax.custom_jvp
def _projected(start: Array, gradient: Array, metric: Matrix, bound: Array) -> tuple[Array, Array]:
    """w and μ."""
    runs, is_large = start.shape[1:], isinstance(metric, Factored)
    rounding = jnp.finfo(start.dtype).eps * bound

    # A Newton step on μ. It returns the new w to first order, and the norm of w before the step.
    def refine(search: _Search) -> _Search:
        shift, _, _ = search
        # Depending on μ stops XLA from hoisting a large matrix out of a loop that may never run.
        in_loop = evolve(metric, gain=metric.gain * (shift >= 0)) if is_large else metric
        shifted_inverse = inverse(dense(in_loop) + shift * identity(len(start), runs))
        point = start - times(shifted_inverse, gradient + shift * start)
        length, inwards = norm(point), times(shifted_inverse, point)
        rise = jnp.where(length > bound, (length / bound - 1) * length**2 / dot(point, inwards), 0)
        # Late steps are as small as the tolerance, so rescaling them would bias w on the edge.
        return jnp.where(is_outside(length), shift + rise, shift), point - rise * inwards, length

    def is_outside(length: Array, roundings: int = 8) -> Array:
        return length > bound + roundings * rounding

    first = jnp.zeros(runs, start.dtype), start, jnp.full(runs, jnp.inf, start.dtype)
    if is_large:
        first = _by_fixed_point(start, gradient, inverse(metric), bound)
    shift, point, length = control_flow.search(
        refine,
        first,
        lambda search: is_outside(search[2]),
        usual=0 if is_large else _USUAL_NEWTON_STEPS,
        most=_MOST_NEWTON_STEPS,
    )
    return jnp.where(is_outside(length, 64), jnp.nan, point), shift


def _by_fixed_point(start: Array, gradient: Array, covariance: Matrix, bound: Array) -> _Search:
    """Iterates w ← v - μ·M⁻¹w, with the μ that puts w on the sphere. That needs no new inverse.

    Each step multiplies the error by μ·‖M⁻¹‖, which is small once M has grown. Where it does not
    converge, Newton's method starts from μ = 0.
    """
    free = start - times(covariance, gradient)
    excess = jnp.maximum(dot(free, free) - bound**2, 0)
    tolerance = 4 * jnp.finfo(start.dtype).eps * bound

    def improve(search: _Search) -> _Search:
        inwards = times(covariance, search[1])
        along = dot(free, inwards)
        # The lesser root of ‖v - μ·inwards‖ = bound. Without one it is NaN, and the search ends.
        shift = excess / (along + jnp.sqrt(along**2 - excess * dot(inwards, inwards)))
        shift = jnp.where(excess > 0, shift, 0)
        point = free - shift * inwards
        return shift, point, norm(point - search[1])

    unsettled = jnp.where(excess > 0, jnp.inf, 0).astype(start.dtype)
    shift, point, change = control_flow.search(
        improve,
        (0 * excess, free, unsettled),
        lambda search: search[2] > tolerance,
        usual=_USUAL_PRODUCTS,
        most=_MOST_PRODUCTS,
    )
    has_converged = (change <= tolerance) & (shift >= 0)
    return (
        jnp.where(has_converged, shift, 0),
        point,
        jnp.where(has_converged, 0, jnp.inf).astype(start.dtype),
    )


@_projected.defjvp
def _projected_tangents(primals: Any, tangents: Any) -> Any:
    """Differentiates (M + μI)w = M·start - gradient; and ‖w‖ = bound, where μ > 0."""
    (start, _, metric, bound), (d_start, d_gradient, d_metric, d_bound) = primals, tangents
    point, shift = _projected(*primals)
    metric, d_metric = jax.jvp(dense, (metric,), (d_metric,))
    solver = inverse(metric + shift * identity(len(start), start.shape[1:]))
    d_residual = (d_metric * (start - point) + metric * d_start).sum(1) - d_gradient
    free, inwards = (solver * d_residual).sum(1), times(solver, point)
    curvature = jnp.where(shift > 0, dot(point, inwards), jnp.inf)
    d_shift = ((point * free).sum(0) - bound * d_bound) / curvature
    return (point, shift), (free - d_shift * inwards, d_shift)


def projected_step_after_first(start: Array, gradient: Array, metric: Matrix, bound: Real) -> Array:
    """`projected_step`, where the first coordinate is free and the ball bounds only the others."""
    row = linalg.first_row(metric)
    coupling = row[1:] / row[0]
    reduced = gradient[1:] - coupling * gradient[0]
    rest = projected_step(start[1:], reduced, linalg.without_first(metric), bound)
    first = start[0] - gradient[0] / row[0] - dot(coupling, rest - start[1:])
    return jnp.concatenate([first[None], rest])
