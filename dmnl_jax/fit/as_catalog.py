"""The fitted users and the log's items as a catalog, to simulate agents on."""

import numpy as np
import pandas as pd
import xarray as xr

from dmnl_jax.catalog.dataset import into_unit_ball, item_dataset, with_attributes
from dmnl_jax.fit.comparison import BOTH, DMNL, NESTED, Model
from dmnl_jax.fit.design import Design
from dmnl_jax.fit.findings import FitAnswers, offer_size, total_qualities
from dmnl_jax.fit.item_effects import first_rows
from dmnl_jax.fit.nested_logit import INTERCEPT, LOG_MU, ChoiceData, Floats, Ints
from dmnl_jax.logs.choice_log import chosen_rows, owners_of, starts_of
from dmnl_jax.model.context import NO_CHOICE

_MOST_ROWS = 100_000
_NORM_MARGIN = 1.25


def as_catalog(answers: FitAnswers) -> xr.Dataset:
    """The log's rows are the items. A constant feature carries the intercept, for agents to learn.

    The users have nests only if the log shows substitution.
    """
    comparison, design = answers.comparison, answers.comparison.design
    log, weights, rng = design.log, comparison.weights, np.random.default_rng(0)
    kind = comparison.first_of(BOTH, NESTED) if answers.substitutes else comparison.first_of(DMNL)
    name = comparison.within_groups(kind)
    model, estimates = comparison.models[name], comparison.in_original_units(name)[0]
    qualities = total_qualities(design, model, model.qualities)
    level, decay, position_misfit = _position_decay(design, estimates[design.positions])
    intercept = level + (estimates[INTERCEPT] if design.has_outside else 0)
    diversity_weights = estimates[design.lambdas] if design.has_g else np.zeros(len(design.counts))

    # The rows for the items come first, and then a row for each visit that supplies a user.
    rows = every_row = _sample(rng, weights[owners_of(log.sizes)])
    if design.is_user_feature.any():
        every_row = np.append(rows, starts_of(log.sizes)[_sample(rng, weights)])
    x, slopes, offset = _scaled_features(design, every_row, estimates[design.features], qualities)
    theta = np.append(intercept + offset, slopes) * np.sqrt(2)
    features = np.column_stack([np.ones(len(x)), x]) / np.sqrt(2)
    user_dim, items = int(design.is_user_feature.sum()), pd.factorize(log.items[rows])[0]
    item_x = x[: len(rows), : x.shape[1] - user_dim]

    norm = float(np.hypot(np.linalg.norm(theta), np.linalg.norm(diversity_weights)))
    facts: dict[str, object] = {
        "diversity_weight": diversity_weights[0],
        "rho": design.rho,
        "assortment_size": offer_size(design),
        "norm_bound": max(_NORM_MARGIN * norm, 1.0),
        "model": kind,
        "logged_size": np.average(log.sizes, weights=weights),
        "observed_click_rate": np.average(log.choices != NO_CHOICE, weights=weights),
        "features_vary": int(not np.allclose(item_x, item_x[first_rows(items)])),
    }
    optional_facts = {
        "dissimilarity": float(estimates[LOG_MU]) if answers.substitutes else None,
        "candidates": log.layout.candidates,
        "within_users": int(name != kind and "users" in comparison.within),
        "no_verdict": answers.obstacle,
        "position_decay": decay,
    }
    facts |= {key: value for key, value in optional_facts.items() if value}
    if design.has_outside:
        facts["logged_click_rate"] = _logged_rate(design, model, qualities, position_misfit)

    categories = pd.Series(np.array(log.category_names, object)[log.categories[rows]])
    dataset = item_dataset(
        log.items[rows], features[: len(rows)], theta, categories, attrs=facts, verbatim=True
    )
    if len(log.attributes) > 1:
        attributes = {name: values[rows] for name, values in log.attributes.items()}
        dataset = with_attributes(dataset, attributes, verbatim=True)
        dataset["attribute_weight"] = "attribute", diversity_weights
    if user_dim:
        dataset["visitors"] = ("visitor", "visitor_feature"), features[len(rows) :, -user_dim:]
    if design.items is not None and design.is_shrunk:
        dataset["quality"] = "item", qualities[design.items.codes[rows]]
    if (versions := _versions(rng, items, log.categories[rows])) is not None:
        dataset["versions"] = ("distinct_item", "version"), versions.astype(np.int32)
    return dataset


def _sample(rng: np.random.Generator, weights: Floats) -> Ints:
    """Sorted indices, drawn in proportion to `weights`; or all, if they are few and equal."""
    if np.ptp(weights):
        # Stratified sampling, so that each index is drawn close to its expected number of times.
        count = min(10 * len(weights), _MOST_ROWS)
        points = (np.arange(count) + rng.random(count)) / count * weights.sum()
        return np.asarray(weights.cumsum().searchsorted(points))
    if len(weights) <= _MOST_ROWS:
        return np.arange(len(weights))
    return np.sort(rng.choice(len(weights), _MOST_ROWS, replace=False))


def _scaled_features(
    design: Design, rows: Ints, slopes: Floats, qualities: Floats
) -> tuple[Floats, Floats, float]:
    """The features of `rows` in the unit ball, with the user's last; their slopes; and an offset.

    x·slopes + offset is the utility that the original features gave.
    """
    values = (design.standardised(rows) * design.spread + design.centre)[:, design.features]
    is_users = design.is_user_feature
    if design.items is not None and not design.is_shrunk:  # Unshrunk effects become indicators.
        values = np.hstack([values, design.items.codes[rows, None] == np.arange(1, len(qualities))])
        slopes = np.append(slopes, qualities[1:])
        is_users = np.pad(is_users, (0, len(qualities) - 1))
    order = np.argsort(is_users, kind="stable")
    x, centre, scale = into_unit_ball(values[:, order])
    if is_users.any():  # Any user may meet any item, so every pair must fit in the ball.
        parts = np.split(x, [-is_users.sum()], axis=1)
        longest = np.hypot(*(np.linalg.norm(part, axis=1).max() for part in parts))
        x, scale = x / longest, scale * longest
    return x, slopes[order] * scale, float(centre @ slopes[order])


def _position_decay(design: Design, estimates: Floats) -> tuple[float, float, Floats | float]:
    """Approximate the position effects by c - δ·log k, where k counts an offer's items from 1.

    Returns c and δ ≥ 0, which are fitted on the clicked rows, and each row's approximation error.
    """
    if not len(estimates):
        return 0.0, 0.0, 0.0
    terms, sizes, clicked = design.positions, design.log.sizes, chosen_rows(design.log)
    centred = design.data.regressors[:, terms] @ (estimates * design.spread[terms])
    effects = centred[design.data.rank] + design.centre[terms] @ estimates
    log_k = np.log1p(np.arange(sizes.sum()) - starts_of(sizes).repeat(sizes))
    x, y = log_k[clicked], effects[clicked]
    decay = float(max(-np.polyfit(x, y, 1)[0], 0)) if np.ptp(x) else 0.0
    level = float(-np.log(np.exp(-y - decay * x).mean()))
    return level, decay, level - decay * log_k - effects


def _logged_rate(design: Design, model: Model, qualities: Floats, misfit: Floats | float) -> float:
    """The click rate of the logged offers among the simulated users."""
    log, end = design.log, design.positions.stop  # An average user has every control at 0.
    utilities = (design.data.regressors[:, :end] @ model.parameters[:end])[design.data.rank]
    utilities += 0 if design.items is None else qualities[design.items.codes]
    utilities += misfit
    data = ChoiceData(utilities[:, None], log.sizes, log.categories, log.choices, has_outside=True)
    probabilities = data.probabilities(np.array([1, model.parameters[LOG_MU]]))
    by_visit = np.add.reduceat(probabilities, starts_of(log.sizes))
    return float(np.average(by_visit, weights=design.clusters.weights))


def _versions(rng: np.random.Generator, items: Ints, categories: Ints) -> Ints | None:
    """Some rows of each item, `[items, versions]`; or None if the ids do not name lasting items."""
    counts = np.bincount(items)
    if counts.max() == 1 or np.mean(categories == categories[first_rows(items)]) < 0.9:
        return None
    rows = np.lexsort((rng.random(len(items)), items))
    versions = np.arange(min(int(counts.max()), 10 * _MOST_ROWS // len(counts)))
    return np.asarray(rows[starts_of(counts)[:, None] + versions % counts[:, None]])
