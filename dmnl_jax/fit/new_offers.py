"""A fitted model's chance of a click on each item of offers that it has not seen."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.fit.design import NO_CATEGORY, Design, diversity_of
from dmnl_jax.fit.nested_logit import Floats, Sample
from dmnl_jax.logs import indicators, reading
from dmnl_jax.logs.choice_log import ChoiceLog, owners_of, starts_of
from dmnl_jax.tables.reader import Source


def recipe_of(design: Design) -> dict[str, Any]:
    """What it takes, beyond the coefficients, to give another table's rows their utilities."""
    log, items = design.log, design.items
    return {
        "options": log.layout.options,
        "terms": design.term_of,
        "levels": log.layout.levels,
        "items": None if items is None else items.levels,
        "positions": design.place_levels,
        "first_position": None if log.positions is None else float(log.positions.min()),
    }


def chances(
    fit: Any, terms: pd.DataFrame, source: Source, items: Source | None, encoding: str
) -> "pd.Series[float]":
    """`Fit.predict`, for the model whose coefficients are `terms`."""
    recipe, weights = fit.recipe, dict(zip(terms["term"], terms["estimate"], strict=True))
    off = ["user", *["position"] * (recipe["first_position"] is None)]
    options = recipe["options"] | dict.fromkeys(off, False)
    assembly = reading.begun(source, options, items, encoding, needs_answers=False)
    table, every_row = assembly.table, assembly.table.cells.index
    assembly.ignore_answers()
    offered = len(table.cells)
    log = assembly.log(recipe["levels"])
    if len(log.features) < offered:
        message = f"Visits with a gap get NaN. {table.account()}"
        warnings.warn(message, ResultWarning, stacklevel=3)
    if not log.has_categories and weights.keys() & {"g", "dissimilarity"}:
        raise InputError(NO_CATEGORY.replace("--", ""))

    nests = np.unique(owners_of(log.sizes) * len(log.category_names) + log.categories)
    g = diversity_of(np.bincount(nests // len(log.category_names)), fit.statistics["rho"])
    term_of = recipe.get("terms", {name: name for name in log.feature_names})
    utilities = log.features @ [weights.get(term_of.get(x), 0.0) for x in log.feature_names]
    utilities += weights.get("intercept", 0) + weights.get("g", 0) * g.repeat(log.sizes)
    qualities, errors = _of_items(log, fit, weights)
    utilities += _of_places(log, assembly.rows, recipe, weights) + qualities
    found = _chances(log, utilities, errors, weights)
    every = pd.Series(found, assembly.rows, name="chance").reindex(every_row)
    rows = table.row_number(every_row)
    if isinstance(source, pd.DataFrame):
        rows = source.index[rows - 1]
    return every.set_axis(rows)


def _chances(log: ChoiceLog, utilities: Floats, errors: Any, weights: dict[str, float]) -> Floats:
    """The mean over signs of ± `errors` that are uncorrelated within a visit."""
    sample = Sample(
        utilities[:, None], log.sizes, log.categories, log.choices, "intercept" in weights
    )
    parameters = np.array([1, np.log(weights.get("dissimilarity", 1))])
    if not np.any(errors):
        return sample.probabilities(parameters)
    signs = linalg.hadamard(16)[:, 1 + np.arange(len(utilities)) % 15]
    each = [sample.probabilities(parameters, (row * errors)[sample.order]) for row in signs]
    return np.asarray(np.mean(each, 0))


def _of_places(log: ChoiceLog, rows: Any, recipe: dict[str, Any], weights: dict[str, float]) -> Any:
    """Without a column of positions, a visit's rows are in the order shown."""
    if (first := recipe["first_position"]) is None:
        return 0.0
    if (positions := log.positions) is None:
        visit = owners_of(log.sizes)
        ranks = np.argsort(np.lexsort((rows, visit))) - starts_of(log.sizes)[visit]
        fitted = sorted(map(float, recipe["positions"] or ()))
        known = np.array(
            [*fitted, *np.arange(log.sizes.max()) + max(fitted, default=first - 1) + 1]
        )
        positions = known[ranks]
    if recipe["positions"] is None:
        return weights["log position"] * np.log1p(np.maximum(positions - first, 0))
    return _effects("position", [f"{x:g}" for x in positions], recipe["positions"], weights)


def _of_items(log: ChoiceLog, fit: Any, weights: dict[str, float]) -> tuple[Any, Any]:
    """Each row's item effect; and if that is shrunk, its standard error."""
    if (levels := fit.recipe["items"]) is None and fit.item_qualities is None:
        return 0.0, 0.0
    if levels is not None and not log.has_items:
        raise InputError("This fit has item effects, so the table needs its column of items.")
    if levels is not None:
        return _effects("item", log.items, levels, weights), 0.0
    known = fit.item_qualities.set_index("item").reindex(
        log.items if log.has_items else [None] * len(log.items)
    )
    known = known.fillna({"quality": 0, "std_error": fit.statistics["item_spread"]})
    return known["quality"].to_numpy(), known["std_error"].to_numpy()


def _effects(column: str, values: Any, levels: Any, weights: dict[str, float]) -> Floats:
    codes, distinct = pd.factorize(np.asarray(values, object))
    terms = indicators.fitted_terms(column, list(distinct), levels)
    return np.array([weights.get(term, 0.0) for term in terms])[codes]
