"""Items' effects: whether they are shrunk, and what a fit found of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dmnl_jax.catalog.dataset import name_codes
from dmnl_jax.core.errors import InputError
from dmnl_jax.fit.clusters import Clusters
from dmnl_jax.fit.item_likelihood import ItemPoint, Shrinkage
from dmnl_jax.fit.nested_logit import Floats, Whole
from dmnl_jax.logs import indicators
from dmnl_jax.logs.choice_log import ChoiceLog, chosen_rows
from dmnl_jax.model.context import NO_CHOICE

_FIRST_SPREAD, _FEW_CLICKS = 0.5, 10


class ItemEffects(NamedTuple):
    codes: Whole  # of each row's effect
    names: list[str]
    is_shrunk: bool
    words: str
    examples: Whole  # for each row, the first row of its item
    levels: indicators.Levels | None = None  # of unshrunk effects


def _examples(codes: Whole) -> Whole:
    return np.asarray(np.unique(codes, return_index=True)[1][codes])


def shrunk(log: ChoiceLog) -> ItemEffects:
    codes, names = pd.factorize(log.items, sort=True)
    if len(names) == len(codes):
        raise InputError("No item is offered twice, so none can have an effect. Check --item.")
    words = f"The effects of {len(names):,} items are shrunk towards what their features say"
    return ItemEffects(codes, list(names), True, words, _examples(codes))


def unshrunk(log: ChoiceLog) -> ItemEffects | None:
    """None where the items are too many."""
    codes, items = name_codes(pd.Series(log.items), log.layout.journal is not None)
    if len(items) > indicators.most_values(len(codes)):
        return None
    merged, names, words = indicators.pooled("item", codes, items, chosen_rows(log))
    levels = {item: names[term] for item, term in zip(items, merged, strict=True)}
    return ItemEffects(merged[codes], names, False, words, _examples(codes), levels)


def first_shrinkage(log: ChoiceLog, items: ItemEffects) -> Shrinkage:
    """Where clicks are few, beliefs are wide, and opposite draws cancel most of their noise."""
    chosen = np.bincount(items.codes, chosen_rows(log))
    draws = 2 if chosen.mean() < _FEW_CLICKS else 1
    return Shrinkage(_FIRST_SPREAD, (chosen + _FIRST_SPREAD**-2) ** -0.5, draws)


def are_rare(log: ChoiceLog, items: ItemEffects) -> bool:
    """Whether unshrunk effects would bias μ, as they do by about items / √clicks errors."""
    return bool(len(np.unique(items.examples)) ** 2 > np.count_nonzero(log.choices != NO_CHOICE))


class FittedItems(NamedTuple):
    """`response` is that of `ItemPoint`. Shrunk effects' errors are given the other parameters."""

    errors: Floats
    naive_errors: Floats
    response: Floats

    @classmethod
    def of(cls, point: ItemPoint, inverse: Floats, clusters: Clusters) -> "FittedItems":
        """`inverse` is that of the parameters' information."""
        response = point.response
        if point.shrinkage is not None:
            return cls(point.shrinkage.errors, point.shrinkage.errors, response)
        own = point.inverse_curvature()
        naive = np.sqrt(np.diag(own) + np.sum((response @ inverse) * response, 1))
        if not clusters.is_robust:
            return cls(naive, naive, response)
        # A cluster moves the effects by own·(its residuals) - response·(its pull).
        residuals, pulls = clusters.sums(point.residuals), clusters.sums(point.scores) @ inverse
        variances = np.sum((own @ (residuals.T @ residuals).toarray()) * own, 1)
        variances += np.sum(
            (response @ (pulls.T @ pulls) - 2 * own @ (residuals.T @ pulls)) * response, 1
        )
        return cls(np.sqrt(np.maximum(variances, 0)), naive, response)
