"""What an agent has learned, by name and with its doubt."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from dmnl_jax.agents.protocol import HasWeights, estimate_of
from dmnl_jax.errors import InputError
from dmnl_jax.estimators import adaptive, units
from dmnl_jax.estimators.maximum_likelihood import LikelihoodState
from dmnl_jax.estimators.mirror_descent import MirrorDescentState
from dmnl_jax.live.names import Roster


@dataclasses.dataclass(frozen=True)
class Learned:
    """What `LiveAgent.learned` found. Errors are the agent's own, and no basis for a test.

    Attributes:
        weights: the `estimate` and `standard_error` of each feature's weight, and of "diversity".
        items: each item's `quality` beyond its features, its `standard_error`, and its `evidence`,
            which is about its number of clicks. Best first, and empty without item effects.
        spread: τ, the standard deviation of the items' qualities, or None.
    """

    weights: pd.DataFrame
    items: pd.DataFrame
    spread: float | None


def learned_by(agent: Any, state: Any, features: Sequence[str], roster: Roster | None) -> Learned:
    estimate = estimate_of(agent, state) if isinstance(state, HasWeights) else None
    if estimate is None or estimate.shape not in ((len(features),), (len(features) + 1,)):
        raise InputError(f"{type(agent).__name__} has no weights, [θ] or [θ, λ], in its state.")
    columns = {
        "estimate": np.asarray(estimate, float),
        "standard_error": _errors(state)[-len(estimate) :],
    }
    weights = pd.DataFrame(columns, [*features, "diversity"][: len(estimate)])
    items = pd.DataFrame(columns=["quality", "standard_error", "evidence"], dtype=float)
    if roster is None or not isinstance(state, units.AdaptiveState) or state.items is None:
        return Learned(weights, items, None)
    each = np.array(
        adaptive.qualities(agent, state, jnp.maximum(roster.generations, 0)), np.float64
    )
    items = pd.DataFrame(each.T[list(roster.ids.values())], list(roster.ids), items.columns)
    return Learned(
        weights, items.sort_values("quality", ascending=False), float(state.items.spread)
    )


def _errors(state: Any) -> Any:
    if isinstance(state, units.AdaptiveState):
        precision = units.precision(state)
    elif isinstance(state, MirrorDescentState | LikelihoodState):
        precision = state.hessian
    else:
        return np.full(len(state.weights), np.nan)
    return np.sqrt(np.diag(np.linalg.inv(np.asarray(precision, float))))
