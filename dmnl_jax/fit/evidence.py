"""Whether a log asks for more than the model that was fitted to it."""

import contextlib
import copy

import numpy as np
import pandas as pd

from dmnl_jax.fit import predictions
from dmnl_jax.fit.clusters import Groups
from dmnl_jax.fit.comparison import Comparison
from dmnl_jax.fit.design import FLAT, diversity_of
from dmnl_jax.fit.estimation import NoMaximumError
from dmnl_jax.fit.findings import Answers
from dmnl_jax.fit.nested_logit import Floats
from dmnl_jax.logs.choice_log import chosen_rows, starts_of
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.tables.names import listed

# Standard errors that chance passes once in 2 times, in 5, in 100 and in 1,000.
_ANY, _FAINT, _CLEAR, _VERY_CLEAR = 0.67, 1.28, 2.58, 3.3
_NOTABLE_SPREAD, _OTHER_RHOS = 0.1, (0.1, 0.9)


def _with_term(comparison: Comparison, values: Floats) -> tuple[float, bool]:
    """The |t| of a new term with each row's `values`, and whether it undoes a claim on λ or μ.

    That takes one Newton step away from the fullest model, as a score test does.
    """
    design, model = comparison.design, comparison.models[comparison.fullest]
    sample, standard = copy.copy(design.sample), (values - values.mean()) / (values.std() or 1)
    sample.terms = np.column_stack([standard[sample.order], sample.terms])
    offsets = None if design.sorted_items is None else model.guess.effects[design.sorted_items]
    found = sample.derivatives(start := np.append(0, model.parameters), comparison.weights, offsets)
    free = np.append(True, model.active)
    inverse = np.linalg.pinv(found.information[np.ix_(free, free)], 1e-9)
    pulls = comparison.clusters.sums(found.scores[:, free]) @ inverse
    errors = np.maximum(np.diag(inverse), np.sum(pulls**2, 0)) ** 0.5
    after = np.abs(start[free] + pulls.sum(0)) / errors
    before = np.abs(start[free][1:]) / np.diag(model.covariance)[model.active] ** 0.5
    is_undone = (before > comparison.multiplier) & (after[1:] < comparison.multiplier)
    return after[0], bool(is_undone[1] or (model.active[-1] and is_undone[-1]))


def _confounds(comparison: Comparison, means: Floats) -> bool:
    """Whether the `means` of g, of each row's group, explain clicks.

    Less evidence is enough where a claim would rest on leaving them out.
    """
    ratio, undoes_a_claim = _with_term(comparison, means)
    return ratio > (_ANY if undoes_a_claim else _CLEAR)


def items_differ(comparison: Comparison) -> bool:
    """Whether items' clicks stray from the model's by more than chance, or with their offers' g."""
    design, log = comparison.design, comparison.design.log
    items, weights = pd.factorize(log.items)[0], comparison.weights.repeat(log.sizes)
    if not log.has_items or not 1 < items.max() + 1 < len(items):
        return False
    chances = predictions.chances(comparison, comparison.fullest)
    misses = np.bincount(items, weights * (chosen_rows(log) - chances))
    noise = np.bincount(items, weights**2 * chances * (1 - chances))
    excess, square = np.sum(misses**2 - noise), noise @ noise
    if excess > max(_VERY_CLEAR * np.sqrt(2 * square + noise.sum()), _NOTABLE_SPREAD**2 * square):
        return True
    by_item, g = Groups(items, weights), design.g.repeat(log.sizes)
    is_tailored = design.has_g and by_item.difference_in(g) > 0
    return is_tailored and _confounds(comparison, by_item.means(g))


def size_matters(comparison: Comparison) -> bool:
    """Whether g may stand in for an offer's size: it mostly follows that, or clicks do."""
    design, sizes = comparison.design, comparison.design.log.sizes
    if not (design.has_g and comparison.has_nests and np.ptp(sizes)):
        return False
    by_size = Groups(sizes, comparison.weights)
    is_mostly_size = by_size.share_within(design.g) < 0.25
    return is_mostly_size or _confounds(comparison, by_size.means(design.g).repeat(sizes))


def rho_misfits(comparison: Comparison) -> bool:
    """Whether another decay fits better: clearly, or at all where g is nearly flat."""
    design, model = comparison.design, comparison.models[comparison.fullest]
    if not (design.has_g and comparison.has_nests and len(np.unique(design.counts)) > 2):
        return False
    slower = diversity_of(design.counts, _OTHER_RHOS[-1]).repeat(design.log.sizes)
    enough = _FAINT if design.g.std() < FLAT else _CLEAR
    if _with_term(comparison, slower)[0] < enough:
        return False
    heights = []
    for rho in (*_OTHER_RHOS, design.rho):  # The last leaves it as it was.
        design.set_rho(rho)
        with contextlib.suppress(NoMaximumError):
            found = comparison.maximum(model.active, model.guess, model.shrinkage, rough=True)
            heights.append(found.point.value)
    return bool(2 * (max(heights) - heights[-1]) > enough**2)


def despite_unnamed_columns(answers: Answers, notes: list[str]) -> Answers:
    """Answers that hold whether a visit's unnamed column is a cause of clicks, or an outcome.

    A confounder must be in the model, and an outcome must not. A confounder goes with g, both
    over all visits and among those with the same answer. Any other column can be left out.
    """
    comparison, design = answers.comparison, answers.comparison.design
    if answers.diversity_weight is None:
        return answers
    log, suspects = design.log, []
    for name, groups in design.groups.items():
        means = groups.means(design.g).repeat(log.sizes)
        if name not in log.time_names and _confounds(comparison, means):
            return answers.withheld(_depends_on([name]))
    for place, name in enumerate(design.term_of):
        if name in log.unnamed and design.of_visitor[place]:
            weight = comparison.estimate(comparison.fullest, design.features.start + place)
            if weight.low * weight.high > 0:
                suspects.append(name)
    if not suspects:
        return answers
    without = Answers(comparison.without([design.term_of[name] for name in suspects]))
    if without.agree_with(answers):
        return answers
    columns = log.features[starts_of(log.sizes)][:, [*map(log.feature_names.index, suspects)]]
    links = []
    for labels in (np.zeros_like(log.choices), log.choices == NO_CHOICE):
        apart = design.g - Groups(labels, comparison.weights).means(design.g)
        pulls = (comparison.weights * apart)[:, None] * (columns - columns.mean(0))
        links.append(np.abs(pulls.sum(0)) / np.linalg.norm(pulls, axis=0))
    if np.min(links, 0).max() > _CLEAR:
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
