"""A network's utilities, and a step of Optax on their likelihood. Written for one run."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.arrays import draws
from dmnl_jax.arrays.axes import RunsFirst
from dmnl_jax.arrays.products import precision
from dmnl_jax.choice import BASE_RATE_PRECISION, log_likelihood
from dmnl_jax.configuration.settings import Real
from dmnl_jax.errors import InputError
from dmnl_jax.estimators.scale import recent_share
from dmnl_jax.pytrees import pytree

_GAIN = 1.5  # of the hidden layer over the linear term, under the same prior and learning rate
_TASTE_MEAN, _TASTE_PRECISION = 0.5, 2.0  # The prior on λ·g, at g's largest.


class Network(NamedTuple):
    """`init(key, d)` gives the parameters, and `apply(parameters, x)` maps `[N, d]` to `[N]`."""

    init: Callable[[Array, int], Any]
    apply: Callable[[Any, Array], Array]


def perceptron(width: int) -> Network:
    """A linear term, plus one layer of `width` GELU units whose output starts at 0."""

    def init(key: Array, dim: int) -> dict[str, Array]:
        return {
            "linear": jnp.zeros(dim),
            "inner": draws.normal(key, 0, (dim, width)),
            "bias": draws.normal(key, 1, (width,)) / 2,
            "outer": jnp.zeros(width),
        }

    def apply(parameters: dict[str, Array], x: Array) -> Array:
        x = x / math.sqrt(x.shape[1])
        times = functools.partial(jnp.matmul, precision=precision())
        units = jax.nn.gelu(times(x, parameters["inner"]) + parameters["bias"])
        hidden = times(units, parameters["outer"]) * (_GAIN / math.sqrt(width))
        return times(x, parameters["linear"]) + hidden

    return Network(init, apply)


class Parameters(NamedTuple):
    """An item's utility is network(x) + base + taste·g, with x and g standardised."""

    network: Any
    base: Array
    taste: Array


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


def first_training(network: Network, optimizer: Any, key: Array, dim: int) -> Training:
    first = Parameters(network.init(key, dim), jnp.zeros(()), jnp.zeros(()) + _TASTE_MEAN)
    return Training(first, first, first, optimizer.init(first))


def utilities(network: Network, parameters: Parameters, x: Float[Array, "N d"]) -> Array:
    """Without λ·g, `[N]`."""
    relevance = jnp.asarray(network.apply(parameters.network, x), float)
    if relevance.shape not in ((len(x),), (len(x), 1)):
        raise InputError(
            f"The network must give one number for each row of its input, of shape {x.shape}, "
            f"not shape {relevance.shape}."
        )
    return relevance.ravel() + parameters.base


def loss(
    network: Network,
    replay: Replay,
    first: Parameters,
    held: Array,
    regularization: Real,
    outside_weight: Real,
    parameters: Parameters,
) -> Array:
    """The mean loss of a round, and the prior's share if `held` rounds are known."""
    each = utilities(network, parameters, replay.features).reshape(replay.filled.shape)
    each = jnp.where(replay.filled, each + parameters.taste * replay.diversity[:, None], -jnp.inf)
    fit = log_likelihood(each.T, replay.choices, outside_weight=outside_weight).mean()
    moved = jax.tree.map(lambda now, was: jnp.sum((now - was) ** 2), parameters, first)
    prior = regularization * sum(jax.tree.leaves(moved.network))
    prior += BASE_RATE_PRECISION * moved.base + _TASTE_PRECISION * moved.taste
    return jnp.asarray(prior / (2 * held) - fit)


def trained(
    training: Training, optimizer: Any, loss: Callable[[Parameters], Array], round: Array
) -> tuple[Training, Array]:
    """After one step, and whether that stayed finite. If not, `training` is as it was."""
    import optax

    value, gradient = jax.value_and_grad(loss)(training.latest)
    more = {"value": value, "grad": gradient, "value_fn": loss}  # Some optimisers need these.
    steps, moments = optax.with_extra_args_support(optimizer).update(
        gradient, training.optimizer, training.latest, **more
    )
    latest = optax.apply_updates(training.latest, steps)
    average = optax.incremental_update(latest, training.average, recent_share(round))
    is_finite = jnp.isfinite(value + optax.tree.norm(latest, squared=True))
    after = Training(training.first, latest, average, moments)
    return optax.tree.where(is_finite, after, training), is_finite
