"""An agent's capabilities and needs, so that the simulator never has to ask for its class."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Context
from dmnl_jax.model.problem import Problem


class Estimate(NamedTuple):
    """The weights that an agent has learned so far. Those that it does not learn are None.

    Attributes:
        relevance_weights: θ̂, `[d]`.
        diversity_weight: λ̂, or a dict where g has named terms.
    """

    relevance_weights: Float[Array, "d *runs"] | None = None
    diversity_weight: Float[Array, "*runs"] | dict[str, Array] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """An agent's capabilities and needs, which it may give in a property named `traits`.

    A built-in estimator's state has one too, which an agent that keeps such a state inherits.

    Attributes:
        intercept: `state.weights` starts with a base utility, before θ.
        learns_diversity: `state.weights` ends in λ.
        estimate: a function from the state to an `Estimate`, in place of `state.weights`.
        precision: a function from the state to the inverse covariance of `state.weights`, from
            which `LiveAgent.learned` takes its standard errors.
        utilities: a function from the state and an offer to the estimate of each position's whole
            utility, `[K]`, from which `LiveAgent.predict` takes its chances.
        working_memory: a function from the problem and the shapes of a context to the bytes that a
            round of one run needs, beyond its state. Batches are sized to make room for that.
        uses_best_list: it calls `best_list`, whose memory then needs no `working_memory`.
        enumerates: it values every assortment, and as many at once as memory allows.
        keeps_history: it has room for `problem.horizon` rounds, and no more.
        ignores_norm_bound: true weights outside the ball do it no harm, and get no warning.
        needs_scaled_features: a `LiveAgent` should warn of features far above 1.
        explores_by_schedule: its random offers are planned, and get no warning however many.
        miss_probability: δ, if `covers` and `intervals` are guaranteed to hold with chance 1 - δ.
        is_refuted: a function from the state to whether the data contradict the agent's model.
    """

    intercept: bool = False
    learns_diversity: bool = True
    estimate: Callable[[Any], Estimate] | None = None
    precision: Callable[[Any], Array] | None = None
    utilities: Callable[[Any, Context], Array] | None = None
    working_memory: Callable[[Problem, Context], int] | None = None
    uses_best_list: bool = False
    enumerates: bool = False
    keeps_history: bool = False
    ignores_norm_bound: bool = False
    needs_scaled_features: bool = False
    explores_by_schedule: bool = False
    miss_probability: Real | None = None
    is_refuted: Callable[[Any], Array] | None = None


def traits_of(agent: Any, state: Any = None) -> Traits:
    """The traits that `agent` sets, and for the others those that its `state` sets."""
    declared: dict[str, Any] = {}
    for owner in (state, agent):
        # Only on the class can a property that fails be told from one that is absent.
        is_there = hasattr(type(owner), "traits") or hasattr(owner, "traits")
        if is_there and isinstance(traits := owner.traits, Traits):
            declared |= {n: x for n, x in vars(traits).items() if x is not getattr(Traits, n)}
    return Traits(**declared)
