"""A network's utilities, and a step of Optax on their likelihood. Written for one run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.agents.neural.architectures import Network
from dmnl_jax.agents.neural.scale import recent_share
from dmnl_jax.arrays.batching import RunsFirst
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.choice import BASE_RATE_PRECISION, log_likelihood

_DIVERSITY_MEAN, _DIVERSITY_PRECISION = 0.5, 2.0  # The prior on λ·g, at g's largest.
_EFFECTIVE_PARAMETERS, _LEAST_SQUARE = 16.0, 0.1  # of each array, under the prior that adapts


class Parameters(NamedTuple):
    """An item's utility is network(x) + base + diversity_weight·g, with x and g standardised."""

    network: Any
    base: Array
    diversity_weight: Array


@pytree
class Training(RunsFirst):
    """The parameters at the start, now, and on recent average; and the optimiser's state."""

    first: Parameters
    latest: Parameters
    average: Parameters
    optimizer: Any


class Replay(NamedTuple):
    """Rounds drawn from the history, standardised."""

    features: Float[Array, "rounds*K d"]
    diversity: Float[Array, " rounds"]
    filled: Bool[Array, "rounds K"]
    choices: Int[Array, " rounds"]


def first_parameters(network: Network, key: Array, dim: int) -> Parameters:
    return Parameters(network.init(key, dim), jnp.zeros(()), jnp.zeros(()) + _DIVERSITY_MEAN)


def utilities(network: Network, parameters: Parameters, x: Float[Array, "N d"]) -> Array:
    """Without λ·g, `[N]`."""
    weights = network.with_constants(parameters.network, jax.lax.stop_gradient(parameters.network))
    relevance = jnp.asarray(network.apply(weights, x), float)
    if relevance.shape not in ((len(x),), (len(x), 1)):
        raise InputError(
            f"The network must give one number for each row of its input, of shape {x.shape}, "
            f"not shape {relevance.shape}."
        )
    return relevance.ravel() + parameters.base


def adapted_precisions(training: Training, held: Array) -> list[Array]:
    """The prior's precision for each of the network's arrays, as empirical Bayes would set it.

    It is high for an array that stays near 0, and falls as the clicks move that away. It is at
    most the rounds `held`, or plain gradient descent would overshoot in the first of them.
    """
    pairs = zip(
        *(jax.tree.leaves(x.network) for x in (training.first, training.average)), strict=True
    )
    squares = [jnp.sum(first**2 + (now - first) ** 2) for first, now in pairs]
    return [jnp.minimum(_EFFECTIVE_PARAMETERS / (_LEAST_SQUARE + s), held) for s in squares]


def loss(
    network: Network,
    replay: Replay,
    first: Parameters,
    held: Array,
    regularization: Real,
    factors: list[Array] | None,
    outside_weight: Real,
    parameters: Parameters,
) -> Array:
    """The mean loss of a round, and its part of the prior's if `held` rounds are known.

    The network's prior has the precision `regularization`, times any `factors` for its arrays.
    """
    each = utilities(network, parameters, replay.features).reshape(replay.filled.shape)
    each = jnp.where(
        replay.filled, each + parameters.diversity_weight * replay.diversity[:, None], -jnp.inf
    )
    fit = log_likelihood(each.T, replay.choices, outside_weight=outside_weight).mean()
    moved = jax.tree.map(lambda now, was: jnp.sum((now - was) ** 2), parameters, first)
    squares = jax.tree.leaves(moved.network)
    prior = regularization * sum(
        squares if factors is None else map(jnp.multiply, factors, squares)
    )
    prior += BASE_RATE_PRECISION * moved.base + _DIVERSITY_PRECISION * moved.diversity_weight
    return jnp.asarray(prior / (2 * held) - fit)


def trained(
    network: Network,
    training: Training,
    optimizer: Any,
    loss: Callable[[Parameters], Array],
    round: Array,
) -> tuple[Training, Array]:
    """After one step, and whether that stayed finite. If not, `training` is as it was."""
    import optax

    value, gradient = jax.value_and_grad(loss)(training.latest)
    more = {"value": value, "grad": gradient, "value_fn": loss}  # Some optimisers need these.
    steps, moments = optimizer.update(gradient, training.optimizer, training.latest, **more)
    latest = optax.apply_updates(training.latest, steps)
    # Weight decay would move a constant, although it has no gradient.
    latest = latest._replace(
        network=network.with_constants(latest.network, training.latest.network)
    )
    average = optax.incremental_update(latest, training.average, recent_share(round))
    is_finite = jnp.isfinite(value + optax.tree.norm(latest, squared=True))
    after = Training(training.first, latest, average, moments)
    return optax.tree.where(is_finite, after, training), is_finite
