"""What an agent has learned, by name and with standard errors."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from dmnl_jax.agents.protocol import estimate_of
from dmnl_jax.configuration.jax_settings import lenient
from dmnl_jax.errors import InputError
from dmnl_jax.estimators import adaptive
from dmnl_jax.estimators.item_effects import ItemState
from dmnl_jax.estimators.traits import traits_of
from dmnl_jax.live.names import Roster


@dataclasses.dataclass(frozen=True)
class Learned:
    """What `LiveAgent.learned` found. Errors are the agent's own, and no basis for a test.

    Attributes:
        weights: the `estimate` and `standard_error` of each feature's weight, and of "diversity".
            A `CertifiedDMNL` adds `low` and `high`, which carry its guarantee.
        items: each item's `quality` beyond its features, its `standard_error`, and its `evidence`,
            which is about its number of clicks. Best first, and empty without item effects.
        spread: τ, the standard deviation of the items' qualities, or None.
    """

    weights: pd.DataFrame
    items: pd.DataFrame
    spread: float | None


@lenient
def learned_by(agent: Any, state: Any, features: Sequence[str], roster: Roster | None) -> Learned:
    weights = _weights(agent, state, features)
    items = pd.DataFrame(columns=["quality", "standard_error", "evidence"], dtype=float)
    if roster is None or not isinstance(getattr(state, "items", None), ItemState):
        return Learned(weights, items, None)
    each = np.array(
        adaptive.qualities(agent, state, jnp.maximum(roster.generations, 0)), np.float64
    )
    items = pd.DataFrame(each.T[list(roster.ids.values())], list(roster.ids), items.columns)
    return Learned(
        weights, items.sort_values("quality", ascending=False), float(state.items.spread)
    )


def _weights(agent: Any, state: Any, features: Sequence[str]) -> pd.DataFrame:
    relevance, diversity = estimate_of(agent, state, len(features))
    names = [*features] * (relevance is not None) + ["diversity"] * (diversity is not None)
    if not names:
        raise InputError(f"{type(agent).__name__} has no weights, [θ] or [θ, λ], in its state.")
    estimate = np.hstack([part for part in (relevance, diversity) if part is not None])
    columns: dict[str, Any] = {"estimate": estimate, "standard_error": np.nan * estimate}
    if (traits := traits_of(agent, state)).precision is not None:
        covariance = np.linalg.inv(np.asarray(traits.precision(state), float))
        columns["standard_error"] = np.sqrt(np.diag(covariance))
    if traits.miss_probability is not None and hasattr(agent, "intervals"):
        columns["low"], columns["high"] = agent.intervals(state)
    # Any base utility comes first.
    rows = {name: np.asarray(column, float)[-len(names) :] for name, column in columns.items()}
    return pd.DataFrame(rows, names)
