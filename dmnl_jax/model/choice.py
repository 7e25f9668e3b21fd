"""The DMNL choice model.

With z = [x, g(S)] and w = [θ, λ], an offered item has utility z·w and the model is a multinomial
logit. A padded position has utility -inf, and so takes no part in anything here.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.arrays import draws, linalg
from dmnl_jax.arrays.axes import dot, largest, row_indices, running_total, total
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import POSITIVE, Real
from dmnl_jax.model.context import NO_CHOICE

BASE_RATE_PRECISION = 1 / 9
"""The prior on a learned base utility. Two standard deviations reach 1 click in 400."""


def linear(features: Float[Array, "N D *runs"], weights: Float[Array, "D *runs"]) -> Array:
    """z·w for each row, `[N, *runs]`."""
    return linalg.inner(features, weights)


def _shifted(utilities: Array, outside_weight: Real) -> tuple[Array, Array, Array]:
    """exp(u - s), the sum of those and v₀·exp(-s), and the shift s that keeps all finite."""
    # It cancels. A maximum's gradient is 0/0 if XLA rounds two copies of the utilities differently.
    shift = lax.stop_gradient(jnp.maximum(largest(utilities), 0))
    odds = jnp.exp(utilities - shift)
    return odds, outside_weight * jnp.exp(-shift) + total(odds), shift


def probabilities(utilities: Float[Array, "K *runs"], outside_weight: Real = 1.0) -> Array:
    """p(i | S) for each position, `[K, *runs]`. The outside option has the rest."""
    odds, denominator, _ = _shifted(utilities, outside_weight)
    return odds / denominator


def _checked(given: Any, outside_weight: Real) -> Array:
    POSITIVE.check("outside_weight", outside_weight)
    if not (utilities := jnp.asarray(given, float)).ndim:
        raise InputError("utilities must have an entry for each place of the offer.")
    return utilities


@lenient
def choice_probabilities(
    utilities: Float[Array, "K *runs"], *, outside_weight: Real = 1.0
) -> Float[Array, "K *runs"]:
    """p(i | S) for each position of an offer. Choosing nothing has the rest.

    Args:
        utilities: x·θ + λ·g(S) for each position, `[K]`, and -inf where it is empty.
        outside_weight: v₀.
    """
    return probabilities(_checked(utilities, outside_weight), outside_weight)


@lenient
def log_likelihood(
    utilities: Float[Array, "K *runs"], choice: Int[Array, "*runs"], *, outside_weight: Real = 1.0
) -> Float[Array, "*runs"]:
    """The log probability of `choice`: a position, or `NO_CHOICE`. Minus this is the paper's loss.

    It takes the arguments of `choice_probabilities`. A choice that is no position gives NaN.
    """
    utilities, choice = _checked(utilities, outside_weight), jnp.asarray(choice)
    if choice.shape != (runs := utilities.shape[1:]) or choice.dtype.kind not in "iu":
        raise InputError(
            f"utilities of shape {utilities.shape} need a choice of whole numbers and shape "
            f"{runs}, not {choice.dtype} of shape {choice.shape}. Places are on the first axis."
        )
    _, denominator, shift = _shifted(utilities, outside_weight)
    taken = total(jnp.where(row_indices(len(utilities), runs) == choice, utilities, 0))
    taken = jnp.where(choice == NO_CHOICE, jnp.log(outside_weight), taken)
    exists = (choice >= NO_CHOICE) & (choice < len(utilities))
    return jnp.where(exists, (taken - shift) - jnp.log(denominator), jnp.nan)


def expected_reward(chances: Float[Array, "K *runs"], revenues: Array | None) -> Array:
    """R(S) = Σ p(i | S)·rᵢ."""
    return total(chances) if revenues is None else dot(chances, revenues)


def sample(key: Array, chances: Float[Array, "K *runs"]) -> Int[Array, "*runs"]:
    """The position chosen, or `NO_CHOICE`. One uniform draw decides, so agents can share it."""
    passed = (running_total(chances) <= draws.uniform(key, 0)).sum(0, dtype=jnp.int32)
    return jnp.where(passed < len(chances), passed, NO_CHOICE)


@pytree
class Observation:
    """One round's data: the offered z, which positions were filled, and the position chosen.

    Any `offsets` are the part of each utility that the weights being fitted do not give.
    """

    features: Float[Array, "K D *runs"]
    filled: Bool[Array, "K *runs"]
    choice: Int[Array, "*runs"]
    offsets: Float[Array, "K *runs"] | None = None

    def utilities(self, weights: Array) -> Float[Array, "K *runs"]:
        own = linear(self.features, weights)
        return jnp.where(self.filled, own if self.offsets is None else own + self.offsets, -jnp.inf)

    @property
    def chosen(self) -> Bool[Array, "K *runs"]:
        """y: all false when nothing was chosen."""
        return row_indices(len(self.filled), self.filled.shape[1:]) == self.choice


def derivatives(
    weights: Array, observed: Observation, outside_weight: Real = 1.0
) -> tuple[Float[Array, "D *runs"], linalg.Matrix]:
    """∇ℓ(w) = Σ (pᵢ - yᵢ)·zᵢ, and the Hessian G(w) = Σ pᵢ·zᵢzᵢᵀ - z̄z̄ᵀ with z̄ = Σ pᵢ·zᵢ."""
    z = observed.features
    chances = probabilities(observed.utilities(weights), outside_weight)
    return dot(chances - observed.chosen, z), linalg.covariance(chances, z)


def damping(changes: Float[Array, "K *runs"]) -> Float[Array, "*runs"]:
    """The share to take of a Newton step that would change the utilities by so much.

    Curvature grows about as exp(utility), so a step of Δ is cut to log(1 + Δ).
    """
    length = jnp.maximum(largest(jnp.abs(changes)), 1e-6)
    return jnp.log1p(length) / length
