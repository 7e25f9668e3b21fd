"""Maximum likelihood for a multinomial logit on many visits, by L-BFGS. Needs JAX's x64 mode."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from numpy.typing import NDArray

from dmnl_jax import choice
from dmnl_jax.choice import Observation

_MAX_STEPS = 500
_GRADIENT_TOLERANCE = 1e-9

# Visits lie on the last axis, in a few groups of similar size so that little is padding.
# `shares` weights each visit and `active` marks the terms in the model, so that fits to a part
# of the log or with fewer terms share one compilation.
Groups = Sequence[Observation]


@jax.jit
def mean_loss(weights: Array, groups: Groups, shares: Sequence[Array]) -> Array:
    pairs = zip(groups, shares, strict=True)
    return jnp.sum(jnp.array([choice.loss(weights[:, None], g) @ share for g, share in pairs]))


@jax.jit
def _information(weights: Array, groups: Groups) -> Array:
    def of_group(group: Observation) -> Array:
        z, chances = group.features, choice.probabilities(group.utilities(weights[:, None]))
        mean = (chances[:, None] * z).sum(0)
        return jnp.einsum("kv,kiv,kjv->ij", chances, z, z) - mean @ mean.T

    return jnp.sum(jnp.array([of_group(group) for group in groups]), 0)


def information(weights: NDArray[Any], groups: Groups) -> NDArray[Any]:
    """The Hessian of the total loss, summed over visits without a matrix for each."""
    return np.asarray(_information(weights, groups))


@jax.jit
def _minimise(
    start: Array, basis: Array, groups: Groups, shares: Sequence[Array]
) -> tuple[Array, Array]:
    def loss(coordinates: Array) -> Array:
        value: Array = mean_loss(start + basis @ coordinates, groups, shares)
        return value

    optimiser, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(search: tuple[Array, Any]) -> tuple[Array, Any]:
        point, state = search
        value, grad = value_and_grad(point, state=state)
        updates, state = optimiser.update(grad, state, point, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(point, updates), state

    def steepness(search: tuple[Array, Any]) -> Array:
        return jnp.abs(optax.tree.get(search[1], "grad")).max()

    def unfinished(search: tuple[Array, Any]) -> Array:
        count = optax.tree.get(search[1], "count")
        going: Array = (count == 0) | (
            (count < _MAX_STEPS) & (steepness(search) > _GRADIENT_TOLERANCE)
        )
        return going

    origin = jnp.zeros_like(start)
    search = lax.while_loop(unfinished, step, (origin, optimiser.init(origin)))
    return start + basis @ search[0], steepness(search)


def maximise(
    start: NDArray[Any], active: NDArray[np.bool_], groups: Groups, shares: Sequence[Any]
) -> tuple[NDArray[Any], bool]:
    """The weights of least mean loss, with inactive terms at 0, and whether they converged."""
    start = np.where(active, start, 0)
    # Searching in coordinates that whiten the Hessian takes a few steps, however alike the terms.
    curvature = information(0 * start, groups)[np.ix_(active, active)]
    visits = sum(len(share) for share in shares)
    basis = np.zeros((len(start), len(start)))
    basis[np.ix_(active, active)] = np.linalg.inv(np.linalg.cholesky(curvature / visits)).T
    weights, steepness = _minimise(start, basis, groups, shares)
    return np.asarray(weights), bool(steepness < 1e3 * _GRADIENT_TOLERANCE)
