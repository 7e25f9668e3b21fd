"""What an agent has learned, by name and with standard errors."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from dmnl_jax.agents.adaptive.extra_weights import ExtraWeights
from dmnl_jax.agents.adaptive.item_effects import ItemState
from dmnl_jax.agents.adaptive.summary import Floats, Summary, item_qualities
from dmnl_jax.agents.protocol import Agent, estimate_of
from dmnl_jax.agents.traits import traits_of
from dmnl_jax.core.errors import InputError, printable
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.live.encoder import VisitEncoder
from dmnl_jax.live.names import IdMap
from dmnl_jax.model.context import Context
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.terms import stacked

_COLUMNS = ["estimate", "standard_error"]


def _empty() -> pd.DataFrame:
    return pd.DataFrame(columns=_COLUMNS, dtype=float)


@dataclasses.dataclass(frozen=True)
class Learned:
    """The result of `LiveAgent.learned`. Standard errors are the agent's own, and unfit for tests.

    A table is empty where the agent does not learn it. Weights are in the features' own units, and
    "base" is the utility of an average item in an average offer.

    Attributes:
        weights: the `estimate` and `standard_error` of each feature's weight, and of "diversity".
            Named terms have a row each, as in "diversity: brand".
            A `CertifiedDMNL` adds `low` and `high`, which carry its guarantee.
        items: each item's `quality` beyond its features, its `standard_error`, and its `evidence`,
            which is about its number of clicks. Best first.
        spread: τ, the standard deviation of the items' qualities, or None.
        places: the utility of each position from 1 to K, relative to the first.
        user_features: for each user feature and weight, what one unit of the feature adds to the
            weight.
        user_spreads: each weight's standard deviation among users: the part that is "by features",
            and the part "by user" beyond them.
    """

    weights: pd.DataFrame
    items: pd.DataFrame
    spread: float | None
    places: pd.DataFrame = dataclasses.field(default_factory=_empty)
    user_features: pd.DataFrame = dataclasses.field(default_factory=_empty)
    user_spreads: pd.DataFrame = dataclasses.field(default_factory=_empty)

    def __repr__(self) -> str:
        parts = (f"{name}={part!r}" for name, part in vars(self).items())
        return printable(f"Learned({', '.join(parts)})")


@lenient
def learned_by(agent: Agent, state: Any, encoder: VisitEncoder, user: Context | None) -> Learned:
    """The tables for `state`. Given a `user`, the weights are theirs and not the typical user's."""
    features = encoder.feature_names or [f"x{n}" for n in range(encoder.problem.dim)]
    is_personal = getattr(state, "is_personal", None) is True
    if user is not None and not is_personal:
        raise InputError(
            "This agent has the same weights for every user. For their own, use an agent on "
            "AdaptiveEstimator, and give the Problem user_dim or num_users."
        )
    weights = _weights(agent, state, encoder.problem, features)
    shared = Learned(weights, *_items(agent, state, encoder.items))
    if not (is_personal or isinstance(getattr(state, "extra", None), ExtraWeights)):
        return shared
    summary, names = Summary(state), ["base", *features, *_diversity_rows(encoder.problem)]
    user_features = encoder.user_feature_names or [f"v{n}" for n in range(encoder.problem.user_dim)]
    user_features = user_features[: len(summary.feature_rows)]
    index = pd.MultiIndex.from_product([user_features, names], names=["user_feature", "weight"])
    tables: dict[str, Any] = {"user_features": _table(*summary.user_features(), index)}
    if steps := len(summary.position_rows):
        tables["places"] = _table(*summary.positions(), pd.RangeIndex(1, steps + 2, name="place"))
    if spreads := {source: _table(*x, names) for source, x in summary.user_spreads().items()}:
        tables["user_spreads"] = pd.concat(spreads, names=["source", "weight"])
    if user is not None:
        tables["weights"] = _table(*summary.of_user(agent, user), names).iloc[1:]
    return dataclasses.replace(shared, **tables)


def _table(estimates: Floats, variances: Floats, index: Any) -> pd.DataFrame:
    return pd.DataFrame(np.c_[estimates, np.sqrt(np.maximum(variances, 0))], index, _COLUMNS)


def _items(agent: Agent, state: Any, id_map: IdMap | None) -> tuple[pd.DataFrame, float | None]:
    columns = ["quality", "standard_error", "evidence"]
    if id_map is None or not isinstance(getattr(state, "items", None), ItemState):
        return pd.DataFrame(columns=columns, dtype=float), None
    by_id = np.array(item_qualities(agent, state, jnp.maximum(id_map.generations, 0)), float)
    items = pd.DataFrame(by_id.T[list(id_map.ids.values())], list(id_map.ids), columns)
    return items.sort_values("quality", ascending=False), float(state.items.spread)


def _diversity_rows(problem: Problem) -> list[str]:
    return [f"diversity: {term}" for term in problem.terms] or ["diversity"]


def _weights(agent: Agent, state: object, problem: Problem, features: list[str]) -> pd.DataFrame:
    relevance, diversity = estimate_of(agent, state, problem)
    names = [] if relevance is None else list(features)
    if diversity is not None:
        names += _diversity_rows(problem)
        diversity = stacked(diversity, problem.terms)
    if not names:
        raise InputError(f"{type(agent).__name__} has no weights, [θ] or [θ, λ], in its state.")
    estimate = np.hstack([np.asarray(part) for part in (relevance, diversity) if part is not None])
    columns = {"estimate": estimate, "standard_error": np.nan * estimate}
    if (traits := traits_of(agent, state)).precision is not None:
        covariance = np.linalg.inv(np.asarray(traits.precision(state), float))
        columns["standard_error"] = np.sqrt(np.diag(covariance))
    if traits.miss_probability is not None and hasattr(agent, "intervals"):
        columns["low"], columns["high"] = agent.intervals(state)
    # Any base utility comes first.
    rows = {name: np.asarray(column, float)[-len(names) :] for name, column in columns.items()}
    return pd.DataFrame(rows, names)
