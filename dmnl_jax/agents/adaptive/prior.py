"""The prior on w = [b, θ, λ]. Its scale follows the data, so the features' units do not matter.

The weights are independent and Gaussian:

    b  ~ N(0, 3²)
    θⱼ ~ N(0, 0.4² / (n·σⱼ²))       σⱼ² is the variance of feature j, and n features vary
    λ  ~ N(0.5 / G, (0.7 / G)²)      G is the largest |g| offered so far

So x·θ has a standard deviation of 0.4 over the items, and λ·g is 0.5 ± 0.7 at the most diverse
offer. A weight whose regressor has never varied has no data, so its unit is taken as 1.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.agents.moments import squared_units
from dmnl_jax.arrays.axes import total
from dmnl_jax.model.choice import BASE_RATE_PRECISION
from dmnl_jax.model.weights import WeightLayout

_RELEVANCE_SPREAD = 0.4
_DIVERSITY_SPREAD = 0.7
DIVERSITY_MEAN = 0.5


def _diversity_unit(largest_diversity: Array) -> Array:
    """G."""
    return jnp.where(largest_diversity > 0, largest_diversity, 1)


def mean(layout: WeightLayout, largest_diversity: Array) -> Float[Array, "D *runs"]:
    """μ: 0, but for λ."""
    weight = DIVERSITY_MEAN / _diversity_unit(largest_diversity)
    return jnp.where(layout.is_diversity(largest_diversity.shape), weight, 0)


def precision(
    layout: WeightLayout, variance: Float[Array, "d *runs"], largest_diversity: Array
) -> Float[Array, "D *runs"]:
    """The diagonal of P, the inverse of the prior's covariance."""
    varies = variance > 0
    relevance = variance * (total(varies.astype(float)) / _RELEVANCE_SPREAD**2)
    diversity = (_diversity_unit(largest_diversity[None]) / _DIVERSITY_SPREAD) ** 2
    return layout.join(BASE_RATE_PRECISION, jnp.where(varies, relevance, 1), diversity)


def unit_precision(
    layout: WeightLayout, variance: Float[Array, "d *runs"], largest_diversity: Array
) -> Float[Array, "D *runs"]:
    """The precisions at which b, x·θ and λ·G each have variance 1. Other priors scale these."""
    return layout.join(1.0, squared_units(variance), _diversity_unit(largest_diversity)[None] ** 2)
