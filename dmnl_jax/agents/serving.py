"""Settles the options that an agent leaves open, for a `LiveAgent` that serves real visits."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from dmnl_jax.agents.adaptive.estimator import AdaptiveEstimator
from dmnl_jax.agents.adaptive.outliers import RangeWindow
from dmnl_jax.agents.certified.agent import CertifiedDMNL
from dmnl_jax.agents.paper.crossed import Crossed
from dmnl_jax.core.capabilities import is_trusted
from dmnl_jax.core.pytrees import PyTree, evolve
from dmnl_jax.core.settings import Unset


def with_intercept(agent: Any, learns: bool) -> Any:
    """`agent`, which `learns` a base utility or not, if it is one of ours that leaves that open."""
    if type(agent) is Crossed:
        return evolve(agent, agent=with_intercept(agent.agent, learns))
    setting = getattr(agent, "intercept", None)
    is_open = isinstance(setting, Unset) and is_trusted(agent)
    is_open |= isinstance(agent, CertifiedDMNL) and setting == "auto"
    return evolve(agent, intercept=learns) if is_open else agent


def keeping_windows(is_partial: Any, update: Callable[[Any], Any], state: PyTree) -> Any:
    """`update(state)`. A round that `is_partial` has only its offered items.

    Their range is narrower than that of all candidates, and must not pass for a change of scale.
    """

    def is_window(part: Any) -> bool:
        return isinstance(part, RangeWindow)

    def never_ending(part: Any) -> Any:
        return evolve(part, age=jnp.where(is_partial, 0, part.age)) if is_window(part) else part

    def kept(was: Any, now: Any) -> Any:
        if not is_window(was):
            return now
        return jax.tree.map(lambda old, new: jnp.where(is_partial, old, new), was, now)

    if not any(map(is_window, jax.tree.leaves(state, is_leaf=is_window))):
        return update(state)
    after = update(jax.tree.map(never_ending, state, is_leaf=is_window))
    return jax.tree.map(kept, state, after, is_leaf=is_window)


def for_serving(agent: Any) -> Any:
    """`agent`, with every estimator in it learning positions unless it was told not to."""

    def serving(part: Any) -> Any:
        return evolve(part, position_effects=True) if _leaves_places_open(part) else part

    return jax.tree.map(serving, agent, is_leaf=_leaves_places_open)


def is_for_serving(agent: Any) -> bool:
    """Whether `for_serving` would leave `agent` as it is."""
    return not any(map(_leaves_places_open, jax.tree.leaves(agent, is_leaf=_leaves_places_open)))


def _leaves_places_open(part: Any) -> bool:
    return isinstance(part, AdaptiveEstimator) and part.position_effects == "auto"
