"""Item effects: which rows share one, whether they are shrunk, and their standard errors."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dmnl_jax.catalog.dataset import name_codes
from dmnl_jax.core.errors import InputError
from dmnl_jax.fit.clusters import Clusters
from dmnl_jax.fit.item_likelihood import ItemPoint, Shrinkage
from dmnl_jax.fit.nested_logit import Floats, Ints
from dmnl_jax.logs import indicators
from dmnl_jax.logs.choice_log import ChoiceLog, chosen_rows
from dmnl_jax.model.context import NO_CHOICE

_FIRST_SPREAD, _FEW_CLICKS = 0.5, 10


class ItemEffects(NamedTuple):
    codes: Ints  # for each row, the index of its effect
    names: list[str]
    is_shrunk: bool
    note: str  # for the report
    first_rows: Ints  # for each row, the first row of its item
    levels: indicators.Levels | None = None  # each item's term, if unshrunk


def first_rows(codes: Ints) -> Ints:
    """For each row, the first row with its code. The codes count from 0, with no gaps."""
    return np.asarray(np.unique(codes, return_index=True)[1][codes])


def shrunk_effects(log: ChoiceLog) -> ItemEffects:
    """A random effect for each item."""
    codes, names = pd.factorize(log.items, sort=True)
    if len(names) == len(codes):
        raise InputError("No item is offered twice, so none can have an effect. Check --item.")
    note = f"The effects of {len(names):,} items are shrunk towards what their features say"
    return ItemEffects(codes, list(names), True, note, first_rows(codes))


def unshrunk_effects(log: ChoiceLog) -> ItemEffects | None:
    """A fixed effect for each item, or None if there are too many items."""
    codes, items = name_codes(pd.Series(log.items), log.layout.journal is not None)
    if len(items) > indicators.most_values(len(codes)):
        return None
    merged, names, note = indicators.pooled("item", codes, items, chosen_rows(log))
    levels = {item: names[term] for item, term in zip(items, merged, strict=True)}
    return ItemEffects(merged[codes], names, False, note, first_rows(codes), levels)


def first_shrinkage(log: ChoiceLog, items: ItemEffects) -> Shrinkage:
    """The shrinkage to start from. Few clicks give wide posteriors, which need a pair of draws."""
    clicks = np.bincount(items.codes, chosen_rows(log))
    draws = 2 if clicks.mean() < _FEW_CLICKS else 1
    return Shrinkage(_FIRST_SPREAD, (clicks + _FIRST_SPREAD**-2) ** -0.5, draws)


def are_rare(log: ChoiceLog, items: ItemEffects) -> bool:
    """Whether unshrunk effects would bias μ. The bias is about items / √clicks standard errors."""
    return bool(len(np.unique(items.first_rows)) ** 2 > np.count_nonzero(log.choices != NO_CHOICE))


class ItemErrors(NamedTuple):
    """The effects' standard errors. Those of shrunk effects are conditional on the parameters."""

    errors: Floats
    naive_errors: Floats
    response: Floats  # as in `ItemPoint`


def item_errors(point: ItemPoint, inverse_information: Floats, clusters: Clusters) -> ItemErrors:
    response = point.response
    if point.shrinkage is not None:
        return ItemErrors(point.shrinkage.errors, point.shrinkage.errors, response)
    covariance = point.effects_covariance()
    naive = np.sqrt(np.diag(covariance) + np.sum((response @ inverse_information) * response, 1))
    if not clusters.is_robust:
        return ItemErrors(naive, naive, response)
    # A cluster moves the effects by covariance·(its residuals) - response·(its influence).
    residuals = clusters.sums(point.residuals)
    influences = clusters.sums(point.scores) @ inverse_information
    direct = (covariance @ (residuals.T @ residuals).toarray()) * covariance
    indirect = response @ (influences.T @ influences) - 2 * covariance @ (residuals.T @ influences)
    variances = direct.sum(1) + np.sum(indirect * response, 1)
    return ItemErrors(np.sqrt(np.maximum(variances, 0)), naive, response)
