"""A fitted model's click probability for each item of offers that it has not seen."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.fit.design import NO_CATEGORY, Design, counts_by_term, diversity_of
from dmnl_jax.fit.nested_logit import ChoiceData, Floats, Ints
from dmnl_jax.logs import indicators, reading
from dmnl_jax.logs.choice_log import ChoiceLog, by_attribute, owners_of, starts_of
from dmnl_jax.tables.reader import Source

Recipe = dict[str, Any]  # It is stored as JSON.


def recipe_of(design: Design) -> Recipe:
    """How the log's columns became terms, so that another table's can be read in the same way."""
    log, items = design.log, design.items
    return {
        "options": log.layout.options,
        "terms": design.term_of,
        "nest": next(iter(log.attributes)) if len(log.attributes) > 1 else None,
        "levels": log.layout.levels,
        "items": None if items is None else items.levels,
        "positions": design.position_levels,
        "first_position": None if log.positions is None else float(log.positions.min()),
    }


@dataclasses.dataclass(frozen=True)
class FittedPredictor:
    """One model's `weights` by term, and the other parts of a `Fit` that predictions need."""

    weights: dict[str, float]
    recipe: Recipe
    statistics: dict[str, float]
    item_qualities: pd.DataFrame | None

    def predict(self, source: Source, items: Source | None, encoding: str) -> "pd.Series[float]":
        """See `Fit.predict`."""
        options = self.recipe["options"] | {"user": False}
        if self.recipe["first_position"] is None:
            options["position"] = False
        assembly = reading.start_assembly(source, options, items, encoding, needs_answers=False)
        table, every_row = assembly.table, assembly.table.cells.index
        assembly.ignore_answers()
        offered = len(table.cells)
        log = assembly.log(self.recipe["levels"])
        if len(log.features) < offered:
            message = f"Visits with a gap get NaN. {table.account()}"
            warnings.warn(message, ResultWarning, stacklevel=3)
        if not log.has_categories and self.weights.keys() & {"g", "dissimilarity"}:
            raise InputError(NO_CATEGORY.replace("--", ""))

        probabilities = self._probabilities(log, np.asarray(assembly.rows))
        by_row = pd.Series(probabilities, assembly.rows, name="chance").reindex(every_row)
        rows = table.row_number(every_row)
        return by_row.set_axis(source.index[rows - 1] if isinstance(source, pd.DataFrame) else rows)

    def _probabilities(self, log: ChoiceLog, rows: Ints) -> Floats:
        weights, has_outside = self.weights, "intercept" in self.weights
        log = by_attribute(log, self.recipe["nest"]) if self.recipe.get("nest") else log
        term_of = self.recipe.get("terms", {name: name for name in log.feature_names})
        utilities = log.features @ [weights.get(term_of.get(x), 0.0) for x in log.feature_names]
        utilities += weights.get("intercept", 0)
        for term, counts in counts_by_term(log).items():
            g = diversity_of(counts, self.statistics["rho"])
            utilities += weights.get(term, 0) * g.repeat(log.sizes)
        qualities, errors = self._item_effects(log)
        utilities += self._position_effects(log, rows) + qualities

        data = ChoiceData(utilities[:, None], log.sizes, log.categories, log.choices, has_outside)
        parameters = np.array([1, np.log(weights.get("dissimilarity", 1))])
        if not np.any(errors):
            return data.probabilities(parameters)
        # Average over qualities ± their errors. Hadamard signs are uncorrelated within a visit.
        signs = linalg.hadamard(16)[:, 1 + np.arange(len(utilities)) % 15]
        each = [data.probabilities(parameters, (row * errors)[data.order]) for row in signs]
        return np.asarray(np.mean(each, 0))

    def _position_effects(self, log: ChoiceLog, rows: Ints) -> Floats | float:
        """Each row's position effect. Without positions, the `rows` give the order shown."""
        first, levels = self.recipe["first_position"], self.recipe["positions"]
        if first is None:
            return 0.0
        if (positions := log.positions) is None:
            visit = owners_of(log.sizes)
            ranks = np.argsort(np.lexsort((rows, visit))) - starts_of(log.sizes)[visit]
            fitted = sorted(map(float, levels or ()))
            further = np.arange(log.sizes.max()) + max(fitted, default=first - 1) + 1
            positions = np.append(fitted, further)[ranks]
        if levels is not None:
            return self._effects("position", [f"{x:g}" for x in positions], levels)
        return np.asarray(self.weights["log position"] * np.log1p(np.maximum(positions - first, 0)))

    def _item_effects(self, log: ChoiceLog) -> tuple[Floats | float, Floats | float]:
        """Each row's item effect; and if that is shrunk, its standard error."""
        if (levels := self.recipe["items"]) is not None:
            if not log.has_items:
                raise InputError(
                    "This fit has item effects, so the table needs its column of items."
                )
            return self._effects("item", log.items, levels), 0.0
        if self.item_qualities is None:
            return 0.0, 0.0
        items = log.items if log.has_items else [None] * len(log.items)
        known = self.item_qualities.set_index("item").reindex(items)
        known = known.fillna({"quality": 0, "std_error": self.statistics["item_spread"]})
        return known["quality"].to_numpy(), known["std_error"].to_numpy()

    def _effects(self, column: str, values: Iterable[str], levels: indicators.Levels) -> Floats:
        codes, distinct = pd.factorize(np.asarray(values, object))
        terms = indicators.fitted_terms(column, list(distinct), levels)
        return np.array([self.weights.get(term, 0.0) for term in terms])[codes]
