"""The prior on w = [b, θ, λ]. Its scale follows the data, so the features' units do not matter.

The weights are independent and Gaussian:

    b  ~ N(0, 3²)
    θⱼ ~ N(0, 0.4² / (n·σⱼ²))       σⱼ² is the variance of feature j, and n features vary
    λ  ~ N(0.5 / G, (0.7 / G)²)      G is the largest |g| offered so far

So x·θ has a standard deviation of 0.4 over the items, and λ·g is 0.5 ± 0.7 at the most diverse
offer. A weight whose regressor has never varied has no data, so its unit is taken as 1.

With J named terms, each has its own G, and the mean 0.5 is shared out among them.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.agents.moments import squared_units
from dmnl_jax.arrays.axes import total
from dmnl_jax.model.choice import BASE_RATE_PRECISION
from dmnl_jax.model.weights import WeightLayout

_RELEVANCE_SPREAD = 0.4
_DIVERSITY_SPREAD = 0.7
_DIVERSITY_MEAN = 0.5


def _diversity_unit(largest_diversity: Array) -> Array:
    """G."""
    return jnp.where(largest_diversity > 0, largest_diversity, 1)


def diversity_mean(layout: WeightLayout, largest_diversity: Array) -> Array:
    """That of λ."""
    return _DIVERSITY_MEAN / layout.num_terms / _diversity_unit(largest_diversity)


def mean(layout: WeightLayout, largest_diversity: Array) -> Float[Array, "D *runs"]:
    """μ: 0, but for λ."""
    rows = layout.as_rows(diversity_mean(layout, largest_diversity))
    return jnp.pad(rows, [(layout.item_part.stop, 0)] + [(0, 0)] * (rows.ndim - 1))


def precision(
    layout: WeightLayout, variance: Float[Array, "d *runs"], largest_diversity: Array
) -> Float[Array, "D *runs"]:
    """The diagonal of P, the inverse of the prior's covariance."""
    varies = variance > 0
    relevance = variance * (total(varies.astype(float)) / _RELEVANCE_SPREAD**2)
    diversity = (_diversity_unit(layout.as_rows(largest_diversity)) / _DIVERSITY_SPREAD) ** 2
    return layout.join(BASE_RATE_PRECISION, jnp.where(varies, relevance, 1), diversity)


def unit_precision(
    layout: WeightLayout, variance: Float[Array, "d *runs"], largest_diversity: Array
) -> Float[Array, "D *runs"]:
    """The precisions at which b, x·θ and λ·G each have variance 1. Other priors scale these."""
    unit = layout.as_rows(_diversity_unit(largest_diversity))
    return layout.join(1.0, squared_units(variance), unit**2)
