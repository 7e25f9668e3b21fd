"""What the simulator asks of an environment, and the user's choice that follows from it."""

from typing import Any, Protocol

from jaxtyping import Array, Float

from dmnl_jax import choice
from dmnl_jax.assortment.known import Demand
from dmnl_jax.axes import jit
from dmnl_jax.problem import Assortment, Context, Problem
from dmnl_jax.pytrees import pytree


@pytree
class Truth:
    """What an environment draws once a run and hides from the agent.

    Attributes:
        weights: w* = [θ*, λ*], `[d + 1]`, with λ* ≥ 0.
        extra: any pytree that the environment needs to draw contexts.
    """

    weights: Float[Array, "d+1 *runs"]
    extra: Any = None


class Environment(Protocol):
    """A pytree of settings, written for one run. Users choose by the DMNL model under w*."""

    @property
    def problem(self) -> Problem:
        """What the agent is told."""

    def init(self, key: Array) -> Truth:
        """The run's true weights."""

    def observe(self, key: Array, truth: Truth, round: Array) -> Context:
        """The items of round t = 1, 2, …, from a key that is new each round."""


def demand_in(problem: Problem, truth: Truth, context: Context) -> Demand:
    utilities = choice.linear(context.features, truth.weights[:-1])
    return Demand(utilities, context, problem.diversity, truth.weights[-1], problem.outside_weight)


@jit
def sample_choice(
    key: Array, problem: Problem, truth: Truth, context: Context, assortment: Assortment
) -> Array:
    """The user's answer to `assortment` `[K]`: the place chosen, or `NO_CHOICE`."""
    chances, _, _ = demand_in(problem, truth, context).outcome(assortment)
    return choice.sample(key, chances)
