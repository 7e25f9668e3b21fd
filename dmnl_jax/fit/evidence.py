"""Specification tests: whether a log needs more than the model that was fitted to it.

Most are score tests. A new term enters the fullest model at weight 0, and one Newton step gives

    t = |Σ φ_c| / √max(J⁻¹, Σ φ_c²)

in the new term's entries of the information J and of the clusters' influences φ.
"""

import contextlib
import copy
import itertools
from typing import Any

import numpy as np
import pandas as pd

from dmnl_jax.fit import predictions
from dmnl_jax.fit.clusters import Groups
from dmnl_jax.fit.comparison import Comparison
from dmnl_jax.fit.design import FLAT, diversity_of
from dmnl_jax.fit.estimation import NoMaximumError
from dmnl_jax.fit.findings import FitAnswers
from dmnl_jax.fit.nested_logit import LOG_MU, Floats
from dmnl_jax.logs.choice_log import chosen_rows, starts_of
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.tables.names import listed

# Critical values of |t|, for p = 0.5, 0.2, 0.01 and 0.001.
_SLIGHT, _FAINT, _CLEAR, _VERY_CLEAR = 0.67, 1.28, 2.58, 3.3
_NOTABLE_SPREAD, _LOW_RHO, _HIGH_RHO = 0.1, 0.1, 0.9


def _score_test(comparison: Comparison, values: Floats) -> tuple[float, bool]:
    """The t of a new term with each row's `values`, and whether it undoes a claim on λ or μ."""
    design, model = comparison.design, comparison.models[comparison.fullest]
    data, standardised = copy.copy(design.data), (values - values.mean()) / (values.std() or 1)
    data.regressors = np.column_stack([standardised[data.order], data.regressors])
    start, free = np.append(0, model.parameters), np.append(True, model.active)
    offsets = design.offsets(model.guess.effects)
    _, scores, information = data.derivatives(start, comparison.weights, offsets)
    inverse = np.linalg.pinv(information[np.ix_(free, free)], 1e-9)
    influences = comparison.clusters.sums(scores[:, free]) @ inverse
    errors = np.maximum(np.diag(inverse), np.sum(influences**2, 0)) ** 0.5
    t, *after = np.abs(start[free] + influences.sum(0)) / errors
    before = np.abs(model.parameters[model.active]) / np.diag(model.covariance)[model.active] ** 0.5
    is_undone = (before > comparison.critical_value) & np.less(after, comparison.critical_value)
    return t, bool(is_undone[design.lambdas].any() or (model.active[LOG_MU] and is_undone[LOG_MU]))


def _confounds(comparison: Comparison, means: Floats) -> bool:
    """Whether the mean g of each row's group, `means`, explains clicks.

    Less evidence is enough where a claim would rest on leaving the means out.
    """
    t, undoes_a_claim = _score_test(comparison, means)
    return t > (_SLIGHT if undoes_a_claim else _CLEAR)


def items_differ(comparison: Comparison) -> bool:
    """Whether the items' click counts are overdispersed, or depend on the g of their offers."""
    design, log = comparison.design, comparison.design.log
    items, weights = pd.factorize(log.items)[0], comparison.weights.repeat(log.sizes)
    if not log.has_items or not 1 < items.max() + 1 < len(items):
        return False
    p = predictions.probabilities(comparison, comparison.fullest)
    residuals = np.bincount(items, weights * (chosen_rows(log) - p))
    variances = np.bincount(items, weights**2 * p * (1 - p))
    # Item effects with the spread τ would give an excess of about τ²·Σ variance².
    excess, squares = np.sum(residuals**2 - variances), variances @ variances
    excess_error = np.sqrt(2 * squares + variances.sum())
    if excess > max(_VERY_CLEAR * excess_error, _NOTABLE_SPREAD**2 * squares):
        return True
    by_item, each_g = Groups(items, weights), [g.repeat(log.sizes) for g in design.each_g]
    tailored = [g for g in each_g if design.has_g and by_item.f_statistic(g) > 0]
    return any(_confounds(comparison, by_item.means(g)) for g in tailored)


def size_matters(comparison: Comparison) -> bool:
    """Whether offer size may confound g: size explains most of g, or its mean g explains clicks."""
    design, sizes = comparison.design, comparison.design.log.sizes
    if not (design.has_g and comparison.has_nests and np.ptp(sizes)):
        return False
    by_size = Groups(sizes, comparison.weights)
    return any(
        by_size.share_within(g) < 0.25 or _confounds(comparison, by_size.means(g).repeat(sizes))
        for g in design.each_g
    )


def rho_misfits(comparison: Comparison) -> bool:
    """Whether another ρ fits clearly better. Where g is nearly flat, faint evidence is enough."""
    design, model = comparison.design, comparison.models[comparison.fullest]
    if not (design.has_g and comparison.has_nests and len(np.unique(design.category_counts)) > 2):
        return False
    other_g = diversity_of(design.category_counts, _HIGH_RHO).repeat(design.log.sizes)
    threshold = _FAINT if design.g.std() < FLAT else _CLEAR
    if _score_test(comparison, other_g)[0] < threshold:
        return False
    given, likelihoods = design.rho, {}
    for rho in (_LOW_RHO, _HIGH_RHO, given):  # The last restores the design.
        design.set_rho(rho)
        with contextlib.suppress(NoMaximumError):
            maximum = comparison.maximum(model.active, model.guess, model.shrinkage, rough=True)
            likelihoods[rho] = maximum.point.value
    if given not in likelihoods:
        return bool(likelihoods)
    return bool(2 * (max(likelihoods.values()) - likelihoods[given]) > threshold**2)


def despite_unnamed_columns(answers: FitAnswers, notes: list[str]) -> FitAnswers:
    """Answers that hold whether an unnamed column of the visit is a cause of clicks or an outcome.

    A confounder must be in the model, and an outcome must not. So if the answers depend on such a
    column, they are withheld where it may be a confounder, and otherwise given without it.
    """
    comparison, design = answers.comparison, answers.comparison.design
    if answers.diversity_weight is None:
        return answers
    log, suspects = design.log, []
    for (name, groups), g in itertools.product(design.groups.items(), design.each_g):
        means = groups.means(g).repeat(log.sizes)
        if name not in log.time_names and _confounds(comparison, means):
            return answers.withheld(_depends_on([name]))
    for index, name in enumerate(design.term_of):
        if name in log.unnamed and design.is_user_feature[index]:
            weight = comparison.estimate(comparison.fullest, design.features.start + index)
            if weight.low * weight.high > 0:
                suspects.append(name)
    if not suspects:
        return answers
    without = FitAnswers(comparison.without([design.term_of[name] for name in suspects]))
    if without.agree_with(answers):
        return answers

    # A confounder correlates with g both over all visits, and given whether there was a click.
    columns = log.features[starts_of(log.sizes)][:, [*map(log.feature_names.index, suspects)]]

    def t_values(g: Floats, labels: Any) -> Floats:
        centred_g = g - Groups(labels, comparison.weights).means(g)
        products = (comparison.weights * centred_g)[:, None] * (columns - columns.mean(0))
        return np.asarray(np.abs(products.sum(0)) / np.linalg.norm(products, axis=0))

    givens = (np.zeros_like(log.choices), log.choices == NO_CHOICE)
    if any(np.minimum(*(t_values(g, x) for x in givens)).max() > _CLEAR for g in design.each_g):
        return answers.withheld(_depends_on(suspects))
    notes.append(
        f"The answers leave out {listed(suspects)}, which may be an outcome of the visit, and does "
        "not explain its offer. If it is known before the offer, name it in --features."
    )
    return without


def _depends_on(columns: list[str]) -> str:
    return (
        f"The answers depend on {listed([*map(repr, columns)])}, the same throughout each visit. "
        "Name the features with --features: with such a column if it is known before the offer, "
        "and without it if it is an outcome, such as the time spent."
    )
