"""The settings that an agent leaves open, as they are settled for real visits."""

from typing import Any

import jax

from dmnl_jax.estimators.adaptive import AdaptiveEstimator
from dmnl_jax.pytrees import evolve


def for_serving(agent: Any) -> Any:
    """`agent`, with every estimator in it learning places unless it was told not to."""

    def serving(part: Any) -> Any:
        return evolve(part, position_effects=True) if _leaves_places_open(part) else part

    return jax.tree.map(serving, agent, is_leaf=_leaves_places_open)


def is_for_serving(agent: Any) -> bool:
    """Whether `for_serving` would leave `agent` as it is."""
    return not any(map(_leaves_places_open, jax.tree.leaves(agent, is_leaf=_leaves_places_open)))


def _leaves_places_open(part: Any) -> bool:
    return isinstance(part, AdaptiveEstimator) and part.position_effects == "auto"
