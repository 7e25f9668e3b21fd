"""What the fitted models predict: click rates to check them by, and the worth of a category."""

import numpy as np
import pandas as pd

from dmnl_jax.fit.comparison import POOLED, Comparison, IntervalEstimate
from dmnl_jax.fit.design import diversity_of
from dmnl_jax.fit.nested_logit import LAMBDA, WEIGHTS, ChoiceData, Floats
from dmnl_jax.logs.choice_log import chosen_rows, owners_of, starts_of
from dmnl_jax.model.context import NO_CHOICE

CATEGORIES, POSITION, ALIKE = "categories", "position", "alike"
_MOST_VISITS = 50_000


def probabilities(comparison: Comparison, name: str) -> Floats:
    """Each row's click probability under the model `name`."""
    design, model = comparison.design, comparison.models[name]
    return design.data.probabilities(model.parameters, design.offsets(model.qualities))


def rates(comparison: Comparison) -> pd.DataFrame:
    """Observed and predicted click rates, with the observed ones' errors clustered by user.

    They are per visit by its number of categories, and per item by its position or its nest's size.
    """
    design, log = comparison.design, comparison.design.log
    clicks = {"observed": chosen_rows(log).astype(float)}
    clicks |= {n: probabilities(comparison, n) for n in comparison.models if n in POOLED}
    visit = owners_of(log.sizes)
    user, weights = design.clusters.codes[visit], comparison.weights[visit]

    def by(kind: str, values: Floats, exposure: Floats) -> pd.DataFrame:
        levels, level = np.unique(values, return_inverse=True)
        total = np.bincount(level, weights * exposure)
        means = {name: np.bincount(level, weights * x) / total for name, x in clicks.items()}
        residuals = weights * (clicks["observed"] - means["observed"][level] * exposure)
        cells, cell = np.unique(user * len(levels) + level, return_inverse=True)
        error = np.sqrt(np.bincount(cells % len(levels), np.bincount(cell, residuals) ** 2)) / total
        n = np.bincount(level, exposure).round().astype(int)
        return pd.DataFrame({"by": kind, "value": levels, "count": n, "std_error": error, **means})

    tables, per_item, per_visit = [], np.ones(len(visit)), 1 / log.sizes[visit]
    if design.has_outside:
        tables.append(by(CATEGORIES, design.category_counts[visit].astype(float), per_visit))
    if log.positions is not None:
        tables.append(by(POSITION, log.positions, per_item))
    if len(tables) < 2:
        tables.append(by(ALIKE, design.nest_sizes.astype(float), per_item))
    return pd.concat(tables, ignore_index=True)


def repeating_share(comparison: Comparison) -> float:
    """The share of the visits that repeat a category."""
    design = comparison.design
    return float(np.average(design.category_counts < design.log.sizes, weights=comparison.weights))


def one_more_category(comparison: Comparison, name: str) -> IntervalEstimate | None:
    """The rise in a visit's click probability from one more category, averaged over all visits.

    Where a category repeats, the weakest repeated item gets a new category and keeps its utility.
    The error is √(∇ᵀV∇), by the delta method, for the gain's gradient ∇ and the covariance V.
    """
    design, log, model = comparison.design, comparison.design.log, comparison.models[name]
    visits = np.flatnonzero(design.category_counts < log.sizes)
    if not design.has_outside or not len(visits):
        return None
    visits = np.sort(np.random.default_rng(0).permutation(visits)[:_MOST_VISITS])
    rows, sizes = np.flatnonzero(np.isin(owners_of(log.sizes), visits)), log.sizes[visits]
    regressors, categories = design.standardised(rows), log.categories[rows]
    items = np.zeros(len(rows), int) if design.items is None else design.items.codes[rows]
    offsets = np.zeros(len(rows)) if design.items is None else model.qualities[items]
    utilities = regressors @ model.parameters[WEIGHTS] + offsets
    strength = np.where(design.nest_sizes[rows] > 1, utilities, np.inf)
    weakest = np.lexsort((strength, owners_of(sizes)))[starts_of(sizes)]
    shares = comparison.weights[visits] / comparison.weights[visits].sum()
    shares *= repeating_share(comparison)

    def no_click() -> tuple[float, Floats]:
        """The mean probability of no click, and its gradient in the parameters."""
        no_choices = np.full(len(sizes), NO_CHOICE)
        data = ChoiceData(regressors, sizes, categories, no_choices, has_outside=True)
        log_likelihoods, scores, _ = data.derivatives(model.parameters, shares, offsets[data.order])
        by_visit = shares * np.exp(log_likelihoods)
        gradient = by_visit @ scores
        if model.items is not None:
            clicks = data.probabilities(model.parameters, offsets[data.order])
            gradient += (by_visit.repeat(sizes) * clicks) @ model.items.response[items]
        return by_visit.sum(), gradient

    before, gradient_before = no_click()
    categories[weakest] = len(log.category_names)
    if design.has_g:
        g = diversity_of(design.category_counts[visits] + 1, design.rho).repeat(sizes)
        regressors[:, LAMBDA] = (g - design.centre[LAMBDA]) / design.spread[LAMBDA]
    after, gradient_after = no_click()
    gradient = gradient_before - gradient_after
    return comparison.interval(before - after, float(gradient @ model.covariance @ gradient) ** 0.5)
