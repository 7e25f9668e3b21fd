"""A fit's tables of coefficients, models, attributes and items. `Fit` describes their columns."""

import numpy as np
import pandas as pd

from dmnl_jax.fit.comparison import DMNL, Comparison
from dmnl_jax.fit.findings import FitAnswers, total_qualities
from dmnl_jax.fit.nested_logit import LAMBDA, LOG_MU, Floats


def coefficients(comparison: Comparison, name: str) -> pd.DataFrame:
    """A row for each term of a model. Unshrunk item effects follow the features."""

    def rows(terms: list[str], values: Floats, errors: Floats, naive: Floats) -> pd.DataFrame:
        table = pd.DataFrame({"term": terms, "estimate": values, "std_error": errors})
        return table.assign(naive_std_error=naive) if comparison.clusters.is_robust else table

    design, model = comparison.design, comparison.models[name]
    values, errors, naive = comparison.in_original_units(name)
    table = rows([*design.terms, "dissimilarity"], values, errors, naive)[model.active]
    if design.items is None or model.items is None or design.is_shrunk:
        return table.reset_index(drop=True)
    errors, naive, _ = model.items
    effects = rows(design.items.names, model.guess.effects, errors, naive)[1:]  # The first is 0.
    is_before = table.index < design.features.stop
    return pd.concat([table[is_before], effects, table[~is_before]], ignore_index=True)


def models(comparison: Comparison) -> pd.DataFrame:
    rows = []
    for name, model in comparison.models.items():
        estimates = comparison.in_original_units(name)[0]
        row = {
            "model": name,
            "parameters": len(coefficients(comparison, name)),
            "log_likelihood": model.log_likelihood,
            "held_out_log_loss": model.held_out_log_loss,
            "diversity_weight": estimates[LAMBDA] if DMNL in name else np.nan,
            "dissimilarity": estimates[LOG_MU] if model.active[LOG_MU] else np.nan,
        }
        rows.append(row)
    return pd.DataFrame(rows)


def attributes(answers: FitAnswers, names: list[str]) -> pd.DataFrame:
    rows = [answers.attribute_weights.get(name, (np.nan,) * 4) for name in names]
    table = pd.DataFrame(rows, names, ["estimate", "std_error", "ci_low", "ci_high"])
    return table.assign(is_nest=table.index == answers.nest).reset_index(names="attribute")


def item_qualities(comparison: Comparison) -> pd.DataFrame:
    model, items = comparison.models[comparison.fullest], comparison.design.items
    assert items is not None and model.items is not None
    quality = total_qualities(comparison.design, model, model.guess.effects)
    columns = {"item": items.names, "offers": np.bincount(items.codes), "quality": quality}
    return pd.DataFrame(columns | {"std_error": model.items.errors})
