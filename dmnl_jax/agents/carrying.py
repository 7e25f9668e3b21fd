"""Carries a built-in agent's state over to new settings, or to a new problem."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from dmnl_jax.agents.adaptive import resizing
from dmnl_jax.agents.adaptive.estimator import discount_of
from dmnl_jax.agents.adaptive.state import AdaptiveState
from dmnl_jax.agents.paper.maximum_likelihood import LikelihoodState
from dmnl_jax.agents.paper.mirror_descent import MirrorDescentState
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.core.pytrees import PyTree, evolve
from dmnl_jax.core.settings import Real
from dmnl_jax.model.problem import Problem


def to_agent(state: PyTree, saved_agent: Any, agent: Any) -> Any:
    """`state`, with its records discounted up to now if the agent's `memory` has changed."""
    discount = discount_of(saved_agent)
    if isinstance(state, AdaptiveState) and discount != discount_of(agent):
        return resizing.with_discounted_records(state, discount)
    return state


def is_known(part: Any) -> bool:
    """Whether `to_problem` takes this part of a state."""
    return isinstance(part, Problem | AdaptiveState | MirrorDescentState | LikelihoodState)


def to_problem(part: Any, first: Any, factor: Real, refuse: Callable[[str], NoReturn]) -> Any:
    """`part`, under a problem in which it would start as `first`, and g is times `factor`."""
    if isinstance(part, AdaptiveState):
        return resizing.resized(part, first, factor)
    if isinstance(part, MirrorDescentState):
        scales = jnp.ones_like(part.weights)
        if part.layout.has_diversity:
            scales = scales.at[part.layout.diversity].set(factor)
        hessian, rounding = (x * jnp.outer(scales, scales) for x in (part.hessian, part.rounding))
        after = evolve(first, weights=part.weights / scales, hessian=hessian, rounding=rounding)
        return evolve(after, round=part.round, factor=first.factor and Factor.of(hessian))
    if isinstance(part, LikelihoodState):
        if np.less(first.history.filled.shape, part.history.filled.shape).any():
            refuse("its history needs at least the horizon and the K that it had")
        history = jax.tree.map(_put_in, first.history, part.history)
        return evolve(part, problem=first.problem, history=history)
    return first


def _put_in(larger: Any, smaller: Any) -> Any:
    return larger.at[tuple(map(slice, smaller.shape))].set(smaller)
