"""The usual instance of the MNL bandit without features."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
import numpy as np
from jax import Array

from dmnl_jax.arrays import draws
from dmnl_jax.arrays.axes import for_each_run
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.core import settings
from dmnl_jax.core.capabilities import Capability, declares
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.environments.hidden import ItemQuality
from dmnl_jax.environments.protocol import Truth
from dmnl_jax.environments.shared_settings import check_room
from dmnl_jax.model.context import Context
from dmnl_jax.model.problem import Problem, without_base_utility
from dmnl_jax.model.weights import WeightLayout


@declares(Capability.MONOTONE)
@trusted
@pytree
class Textbook:
    """The same N items every round, under plain MNL with v₀ = 1. Popular items earn less.

    The items' weights exp(uᵢ) rise evenly from 0.05 to 0.5, and their revenues fall evenly from 1
    to 0.65. Agents are told a norm bound that covers the utilities.

    Attributes:
        num_items: N.
        assortment_size: K.
        indicators: give each item a feature of its own, so that agents without ids can learn too.
            Otherwise the one feature is 0, and the utilities are hidden relevance.
    """

    _: KW_ONLY
    num_items: int = settings.size(8, least=2)
    assortment_size: int = settings.size(3)
    indicators: bool = settings.option(True, False)

    def _check(self) -> None:
        check_room(self.assortment_size, self.num_items)

    @property
    def _utilities(self) -> np.typing.NDArray[np.float64]:
        return np.log(np.linspace(0.05, 0.5, self.num_items))

    @property
    def problem(self) -> Problem:
        """What the agent is told."""
        problem = Problem(
            dim=self.num_items if self.indicators else 1,
            assortment_size=self.assortment_size,
            norm_bound=float(np.ceil(np.linalg.norm(self._utilities))),
            num_ids=self.num_items,
        )
        return without_base_utility(problem)

    def init(self, key: Array) -> Truth:
        """The true weights, which are the same in every run."""
        runs = draws.runs_of(key)
        if self.indicators:
            theta = for_each_run(self._utilities, runs)
            return Truth(WeightLayout(self.num_items).join(None, theta, 0.0))
        quality = ItemQuality(for_each_run(self._utilities, runs))
        return Truth(jnp.zeros((2, *runs)), hidden_relevance=quality)

    def observe(self, key: Array, truth: Truth, round: Array) -> Context:
        """The N items."""
        count, runs = self.num_items, draws.runs_of(key)
        return Context(
            for_each_run(np.eye(count) if self.indicators else np.zeros((count, 1)), runs),
            revenues=for_each_run(np.linspace(1, 0.65, count), runs),
            ids=for_each_run(np.arange(count, dtype=np.int32), runs),
        )
