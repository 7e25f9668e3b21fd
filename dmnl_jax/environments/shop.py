"""The settings that the synthetic and catalog environments share."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dmnl_jax import linalg, settings
from dmnl_jax.diversity import ExponentialDecay
from dmnl_jax.errors import InputError
from dmnl_jax.problem import Problem
from dmnl_jax.pytrees import pytree
from dmnl_jax.settings import NON_NEGATIVE, POSITIVE, Real


@pytree
class Shop:
    _: KW_ONLY
    num_items: int = settings.size(20)
    assortment_size: int = settings.size(5)
    diversity: Any = dataclasses.field(default_factory=ExponentialDecay)
    diversity_weight: Real = settings.real(0.5, NON_NEGATIVE)
    outside_weight: Real = settings.real(1.0, POSITIVE)
    norm_bound: Real = settings.real(1.0, POSITIVE)

    def _check(self) -> None:
        if self.assortment_size > self.num_items:
            raise InputError(
                f"assortment_size must be at most num_items ({self.num_items}), "
                f"not {self.assortment_size}."
            )
        pair = (self.diversity_weight, self.norm_bound)
        if not settings.is_traced(pair) and np.any(np.greater(*pair)):
            raise InputError(
                f"diversity_weight must be from 0 to norm_bound ({pair[1]}), not {pair[0]}. "
                "Lower it, or raise norm_bound."
            )
        self._problem(dim=1)  # Checks the diversity function.

    def _problem(self, dim: int) -> Problem:
        return Problem(
            dim=dim,
            assortment_size=self.assortment_size,
            diversity=self.diversity,
            outside_weight=self.outside_weight,
            norm_bound=self.norm_bound,
        )

    def _balanced(self, direction: Array) -> Array:
        """θ* along `direction`, with ‖θ*‖ + λ* equal to the norm bound."""
        return direction * ((self.norm_bound - self.diversity_weight) / linalg.norm(direction))

    def _with_diversity_weight(self, theta: Array) -> Array:
        return jnp.concatenate([theta, jnp.broadcast_to(self.diversity_weight, theta[:1].shape)])

    @property
    def _num_levels(self) -> int:
        """A diversity function asks for levels by having `num_levels`."""
        return getattr(self.diversity, "num_levels", 0)
