"""The hard instance from the proof of Theorem 2."""

import itertools
import math
from dataclasses import KW_ONLY

import jax.numpy as jnp
import numpy as np
from jax import Array

from dmnl_jax.arrays import draws
from dmnl_jax.arrays.axes import argmax, for_each_run, row_indices
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.assortment.demand import Demand
from dmnl_jax.core import settings
from dmnl_jax.core.capabilities import Capability, declares
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import POSITIVE, Auto, Real
from dmnl_jax.environments.protocol import Truth
from dmnl_jax.model.context import Assortment, Context, categories_of, runs_in
from dmnl_jax.model.problem import Problem, with_diversity, without_base_utility
from dmnl_jax.model.weights import WeightLayout

_MAX_ITEMS = 100_000


@declares(Capability.MONOTONE)
@trusted
@pytree
class _AnyBeyondFirst:
    """g(S) = 1 if S holds an item outside category 0, and otherwise 0."""

    def __call__(self, offer: Context) -> Array:
        return (offer.mask & (categories_of(offer) != 0)).any(0).astype(float)

    def strictness(self, size: int) -> float:
        """Every ω below 1 holds."""
        return 1.0


@declares(Capability.MONOTONE)
@trusted
@pytree
class LowerBound:
    """The appendix's lower-bound instance, with λ* = ½ and the same items every round.

    For each set U of d/4 coordinates there are K items with 1/√d on U. θ* is ε on one such set,
    drawn for each run. g(S) is 0 if S holds only items of the first set, and otherwise 1.

    Attributes:
        dim: d, a multiple of 4.
        assortment_size: K.
        epsilon: ε, at most d^(-3/2), which "auto" takes. The proof shrinks it as 1/√T.
    """

    _: KW_ONLY
    dim: int = settings.size(4)
    assortment_size: int = settings.size(5)
    epsilon: Real | Auto = settings.real("auto", POSITIVE, also=("auto",))

    def _check(self) -> None:
        if self.dim % 4:
            raise InputError(f"dim must be a multiple of 4 for the lower bound, not {self.dim}.")
        count = self.assortment_size * math.comb(self.dim, self.dim // 4)
        if count > _MAX_ITEMS:
            raise InputError(
                f"dim = {self.dim} gives {count:,} items a round, and the limit is {_MAX_ITEMS:,}."
            )
        if not isinstance(self.epsilon, str):
            limit = self.dim**-1.5
            allowed = settings.Range(f"at most dim^(-3/2) = {limit:.4g}", lambda x: x <= limit)
            object.__setattr__(self, "epsilon", allowed.checked("epsilon", self.epsilon))

    @property
    def problem(self) -> Problem:
        """What the agent is told."""
        g = _AnyBeyondFirst()
        problem = Problem(dim=self.dim, assortment_size=self.assortment_size, diversity=g)
        return without_base_utility(problem)

    def init(self, key: Array) -> Truth:
        """The run's true weights."""
        support = draws.distinct(key, 0, self.dim // 4, self.dim)
        on_support = (support[:, None] == row_indices(self.dim, draws.runs_of(key))).any(0)
        epsilon = self.dim**-1.5 if isinstance(self.epsilon, str) else self.epsilon
        theta = jnp.where(on_support, epsilon, 0).astype(float)
        return Truth(WeightLayout(self.dim).join(None, theta, 0.5))

    def observe(self, key: Array, truth: Truth, round: Array) -> Context:
        """The K·C(d, d/4) items. An item's category is the number of its set U."""
        supports = np.array(list(itertools.combinations(range(self.dim), self.dim // 4)))
        features = np.zeros((len(supports), self.dim))
        np.put_along_axis(features, supports, self.dim**-0.5, axis=1)
        categories = np.arange(len(supports), dtype=np.int32).repeat(self.assortment_size)
        runs = draws.runs_of(key)
        return Context(for_each_run(features[categories], runs), for_each_run(categories, runs))

    def _optimum(self, demand: Demand) -> Assortment:
        """The top K items. If their g is 0, the last is swapped for the best item that makes it 1.

        The swap costs less than ε·√d/4 ≤ 1/16 of one item's utility, and g adds ½ to every item's.
        """
        size, beyond = self.assortment_size, categories_of(demand.context) != 0
        plain = evolve(demand, problem=with_diversity(demand.problem, None))
        top: Assortment = plain.search("exact")
        other, _ = argmax(jnp.where(beyond, demand.utilities, -jnp.inf))
        last = row_indices(size, runs_in(demand.context)) == size - 1
        return jnp.where(last & (demand.outcome(top)[2] == 0), other, top)
