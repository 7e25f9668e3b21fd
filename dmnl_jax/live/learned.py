"""What an agent has learned, by name and with standard errors."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from dmnl_jax.agents.adaptive import spreads
from dmnl_jax.agents.adaptive.extra_weights import Terms
from dmnl_jax.agents.adaptive.item_effects import ItemState
from dmnl_jax.agents.adaptive.posterior import qualities, user_belief
from dmnl_jax.agents.adaptive.state import (
    AdaptiveState,
    all_weights,
    joint,
    posterior_precision,
    unit_precisions,
)
from dmnl_jax.agents.adaptive.user_effects import for_each_weight
from dmnl_jax.agents.protocol import estimate_of
from dmnl_jax.agents.traits import traits_of
from dmnl_jax.core.errors import InputError, printable
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.live.intake import Intake
from dmnl_jax.live.names import Roster
from dmnl_jax.model.context import Context

_COLUMNS = ["estimate", "standard_error"]


def _empty() -> pd.DataFrame:
    return pd.DataFrame(columns=_COLUMNS, dtype=float)


@dataclasses.dataclass(frozen=True)
class Learned:
    """What `LiveAgent.learned` found. Errors are the agent's own, and no basis for a test.

    A table is empty where the agent does not learn it. Weights are in the features' own units, and
    "base" is the utility of an average item in an average offer.

    Attributes:
        weights: the `estimate` and `standard_error` of each feature's weight, and of "diversity".
            A `CertifiedDMNL` adds `low` and `high`, which carry its guarantee.
        items: each item's `quality` beyond its features, its `standard_error`, and its `evidence`,
            which is about its number of clicks. Best first.
        spread: τ, the standard deviation of the items' qualities, or None.
        places: the utility of each place from 1 to K, less that of the first.
        user_features: for each user feature and weight, what one unit of the first adds to the
            second.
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
def learned_by(agent: Any, state: Any, intake: Intake, user: Context | None) -> Learned:
    """With the weights of any `user`, in place of the typical user's."""
    features = intake.feature_names or [f"x{n}" for n in range(intake.problem.dim)]
    is_personal = getattr(state, "is_personal", None) is True
    if user is not None and not is_personal:
        raise InputError(
            "This agent has the same weights for every user. For their own, use an agent on "
            "AdaptiveEstimator, and give the Problem user_dim or num_users."
        )
    found = Learned(_weights(agent, state, features), *_items(agent, state, intake.roster))
    if not (is_personal or isinstance(getattr(state, "terms", None), Terms)):
        return found
    names = ["base", *features, "diversity"]
    of_users = intake.user_feature_names or [f"v{n}" for n in range(intake.problem.user_dim)]
    shared = _Shared(state)
    tables: dict[str, Any] = {
        "places": shared.places(),
        "user_features": shared.user_features(of_users, names),
        "user_spreads": _user_spreads(shared, state, names),
    }
    if user is not None:
        weights, gradients, own = map(_floats, user_belief(agent, state, user))
        tables["weights"] = _table(weights, shared.variances(gradients) + own, names).iloc[1:]
    return dataclasses.replace(found, **tables)


def _floats(values: Any) -> Any:
    return np.array(values, np.float64)


def _table(estimates: Any, variances: Any, index: Any) -> pd.DataFrame:
    return pd.DataFrame(np.c_[estimates, np.sqrt(np.maximum(variances, 0))], index, _COLUMNS)


def _items(agent: Any, state: Any, roster: Roster | None) -> tuple[pd.DataFrame, float | None]:
    columns = ["quality", "standard_error", "evidence"]
    if roster is None or not isinstance(getattr(state, "items", None), ItemState):
        return pd.DataFrame(columns=columns, dtype=float), None
    each = _floats(qualities(agent, state, jnp.maximum(roster.generations, 0)))
    items = pd.DataFrame(each.T[list(roster.ids.values())], list(roster.ids), columns)
    return items.sort_values("quality", ascending=False), float(state.items.spread)


class _Shared:
    """An `AdaptiveState`'s shared weights and their covariance, in float64."""

    def __init__(self, state: AdaptiveState) -> None:
        self.weights = _floats(all_weights(state))
        self.hessian = _floats(joint(state).hessian)
        precision = _floats(posterior_precision(state))
        scale = np.outer(*[np.diag(precision) ** -0.5] * 2)
        self.covariance = np.linalg.inv(precision * scale) * scale
        size, rows = len(state.weights) + 1, np.arange(len(self.weights))
        start = size + (0 if state.terms is None else state.terms.steps)
        self.of_places, self.of_users = rows[size:start], rows[start:].reshape(-1, size)

    def variances(self, gradients: Any, rows: Any = slice(None)) -> Any:
        """Of functions with these `gradients` in some `rows` of the weights."""
        return ((gradients @ self.covariance[rows][:, rows]) * gradients).sum(-1)

    def places(self) -> pd.DataFrame:
        if not len(rows := self.of_places):
            return _empty()
        sums, index = np.tri(len(rows) + 1, len(rows), -1), pd.RangeIndex(len(rows) + 1) + 1
        return _table(sums @ self.weights[rows], self.variances(sums, rows), index.rename("place"))

    def user_features(self, features: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
        rows, levels = self.of_users.ravel(), [features[: len(self.of_users)], names]
        index = pd.MultiIndex.from_product(levels, names=["user_feature", "weight"])
        return _table(self.weights[rows], np.diag(self.covariance)[rows], index)

    def spreads_by_features(self) -> Any:
        """Each weight's variance among users, and that variance's standard error."""
        # The Hessian holds the features' moments, with each visit weighed by its information.
        rows = [0, *self.of_users[:, 0]]
        moments = self.hessian[np.ix_(rows, rows)] / max(self.hessian[0, 0], 1e-30)
        covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
        found = []
        for own in self.of_users.T:
            gradient = 2 * covariance @ self.weights[own]
            curvature = covariance @ self.covariance[np.ix_(own, own)]
            uncertain = self.variances(gradient, own) + 2 * np.trace(curvature @ curvature)
            found.append([max(gradient @ self.weights[own] / 2, 0), np.sqrt(max(uncertain, 0))])
        return np.transpose(found)


def _user_spreads(shared: _Shared, state: AdaptiveState, names: Sequence[str]) -> pd.DataFrame:
    found = {"by features": shared.spreads_by_features()} if len(shared.of_users) else {}
    if state.users is not None:
        each = [for_each_weight(x, len(names)) for x in spreads.variance(state.users.tally)]
        found["by user"] = _floats(each) / _floats(unit_precisions(state))
    # Near 0, the delta method would give a root an endless error.
    tables = {
        source: _table(
            np.sqrt(variance), (np.sqrt(variance + error) - np.sqrt(variance)) ** 2, names
        )
        for source, (variance, error) in found.items()
    }
    return pd.concat(tables, names=["source", "weight"]) if tables else _empty()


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
