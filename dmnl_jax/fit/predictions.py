"""What the fitted models predict: click rates to check them by, and the worth of a category."""

import numpy as np
import pandas as pd

from dmnl_jax.fit.comparison import POOLED, Comparison, Estimate
from dmnl_jax.fit.design import diversity_of
from dmnl_jax.fit.nested_logit import Floats, Sample
from dmnl_jax.logs.choice_log import chosen_rows, owners_of, starts_of
from dmnl_jax.model.context import NO_CHOICE

CATEGORIES, POSITION, ALIKE = "categories", "position", "alike"
_MOST_VISITS = 50_000


def chances(comparison: Comparison, name: str) -> Floats:
    design, model = comparison.design, comparison.models[name]
    offsets = None if design.sorted_items is None else model.qualities[design.sorted_items]
    return design.sample.probabilities(model.parameters, offsets)


def rates(comparison: Comparison) -> pd.DataFrame:
    """Observed and predicted click rates: of visits by their categories, and of items otherwise."""
    design, log = comparison.design, comparison.design.log
    clicks = {"observed": chosen_rows(log).astype(float)}
    clicks |= {n: chances(comparison, n) for n in comparison.models if n in POOLED}
    visit = owners_of(log.sizes)
    user = design.clusters.of_visit[visit]

    def by(kind: str, values: Floats, exposure: Floats) -> pd.DataFrame:
        levels, level = np.unique(values, return_inverse=True)
        weights = comparison.weights[visit]
        total = np.bincount(level, weights * exposure)
        means = {name: np.bincount(level, weights * x) / total for name, x in clicks.items()}
        residuals = weights * (clicks["observed"] - means["observed"][level] * exposure)
        cells, cell = np.unique(user * len(levels) + level, return_inverse=True)
        error = np.sqrt(np.bincount(cells % len(levels), np.bincount(cell, residuals) ** 2)) / total
        shown = np.bincount(level, exposure).round().astype(int)
        return pd.DataFrame(
            {"by": kind, "value": levels, "count": shown, "std_error": error, **means}
        )

    tables, each_row = [], np.ones(len(visit))
    if design.has_outside:
        tables.append(by(CATEGORIES, design.counts[visit].astype(float), 1 / log.sizes[visit]))
    if log.positions is not None:
        tables.append(by(POSITION, log.positions, each_row))
    if len(tables) < 2:
        tables.append(by(ALIKE, design.alike.astype(float), each_row))
    return pd.concat(tables, ignore_index=True)


def repeating_share(comparison: Comparison) -> float:
    """Of the visits, those that repeat a category."""
    design = comparison.design
    return float(np.average(design.counts < design.log.sizes, weights=comparison.weights))


def one_more_category(comparison: Comparison, name: str) -> Estimate | None:
    """The rise in a visit's chance of a click, over all visits.

    Where a category repeats, its weakest item is given a new one, and keeps its utility.
    """
    design, log, model = comparison.design, comparison.design.log, comparison.models[name]
    visits = np.flatnonzero(design.counts < log.sizes)
    if not design.has_outside or not len(visits):
        return None
    visits = np.sort(np.random.default_rng(0).permutation(visits)[:_MOST_VISITS])
    rows, sizes = np.flatnonzero(np.isin(owners_of(log.sizes), visits)), log.sizes[visits]
    terms, categories = design.standardised(rows), log.categories[rows]
    items = np.zeros(len(rows), int) if design.items is None else design.items.codes[rows]
    offsets = np.zeros(len(rows)) if design.items is None else model.qualities[items]
    utilities = terms @ model.parameters[:-1] + offsets
    strength = np.where(design.alike[rows] > 1, utilities, np.inf)
    weakest = np.lexsort((strength, owners_of(sizes)))[starts_of(sizes)]
    shares = comparison.weights[visits] / comparison.weights[visits].sum()
    shares *= repeating_share(comparison)

    def no_click() -> Floats:
        """Its mean chance, and then the gradient of that."""
        sample = Sample(terms, sizes, categories, np.full(len(sizes), NO_CHOICE), has_outside=True)
        found = sample.derivatives(model.parameters, shares, offsets[sample.order])
        of_none = shares * np.exp(found.log_likelihoods)
        gradient = of_none @ found.scores
        if model.items is not None:
            clicks = sample.probabilities(model.parameters, offsets[sample.order])
            gradient += (of_none.repeat(sizes) * clicks) @ model.items.response[items]
        return np.append(of_none.sum(), gradient)

    before = no_click()
    categories[weakest] = len(log.category_names)
    if design.has_g:
        g = diversity_of(design.counts[visits] + 1, design.rho).repeat(sizes)
        terms[:, 1] = (g - design.centre[1]) / design.spread[1]
    gain = before - no_click()
    return comparison.around(gain[0], float(gain[1:] @ model.covariance @ gain[1:]) ** 0.5)
