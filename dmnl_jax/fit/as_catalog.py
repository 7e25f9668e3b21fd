"""The fitted users and the log's items as a catalog, for agents to play on."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dmnl_jax.catalog.dataset import into_unit_ball, item_dataset
from dmnl_jax.fit import findings
from dmnl_jax.fit.comparison import BOTH, DMNL, NESTED, Comparison
from dmnl_jax.fit.design import Design
from dmnl_jax.fit.nested_logit import Floats, Sample, Whole
from dmnl_jax.logs.choice_log import chosen_rows, owners_of, starts_of
from dmnl_jax.model.context import NO_CHOICE

_MOST_ROWS = 100_000
_NORM_MARGIN = 1.25


def as_catalog(answers: findings.Answers) -> xr.Dataset:
    """The log's rows are the items. A constant feature carries the intercept, for agents to learn.

    The users have nests only if the log shows substitution.
    """
    comparison, nested = answers.comparison, answers.substitutes
    design, log, rng = comparison.design, comparison.design.log, np.random.default_rng(0)
    kind = comparison.first_of(BOTH, NESTED) if nested else comparison.first_of(DMNL)
    estimates = comparison.in_users_units(name := comparison.within_groups(kind))[0]
    qualities = findings.with_tailored_part(comparison, name, comparison.models[name].qualities)
    level, decay = _position_decay(design, estimates[design.places])
    intercept = level + (estimates[0] if design.has_outside else 0)
    weight = estimates[1] if design.has_g else 0.0

    rows = _some(rng, comparison.weights[owners_of(log.sizes)])
    visitors = (
        starts_of(log.sizes)[_some(rng, comparison.weights)]
        if design.of_visitor.any()
        else rows[:0]
    )
    values, slopes = (
        design.values(kept := np.append(rows, visitors))[:, design.features],
        estimates[design.features],
    )
    of_visitor = design.of_visitor
    if design.items is not None and not design.is_shrunk:  # Few items' effects are features.
        values = np.hstack([values, design.items.codes[kept, None] == np.arange(1, len(qualities))])
        slopes, of_visitor = (
            np.append(slopes, qualities[1:]),
            np.pad(of_visitor, (0, len(qualities) - 1)),
        )
    visitor_last = np.argsort(of_visitor, kind="stable")
    x, centre, scale = into_unit_ball(values[:, visitor_last])
    slopes, visitor_dim = slopes[visitor_last], int(of_visitor.sum())
    if visitor_dim:  # Any visitor may meet any item.
        parts = np.split(x, [-visitor_dim], axis=1)
        longest = np.hypot(*(np.linalg.norm(part, axis=1).max() for part in parts))
        x, scale = x / longest, scale * longest
    theta = np.append(intercept + centre @ slopes, slopes * scale) * np.sqrt(2)
    features = np.column_stack([np.ones(len(x)), x]) / np.sqrt(2)

    facts: dict[str, Any] = {
        "diversity_weight": weight,
        "rho": design.rho,
        "assortment_size": findings.offer_size(design),
        "norm_bound": max(_NORM_MARGIN * float(np.hypot(np.linalg.norm(theta), weight)), 1.0),
        "model": kind,
        "logged_size": np.average(log.sizes, weights=comparison.weights),
        "observed_click_rate": np.average(log.choices != NO_CHOICE, weights=comparison.weights),
        "features_vary": int(
            _features_vary(log.items[rows], x[: len(rows), : x.shape[1] - visitor_dim])
        ),
    }
    facts |= {"dissimilarity": float(estimates[-1])} if nested else {}
    facts |= {"candidates": log.layout.candidates} if log.layout.candidates else {}
    facts |= {"within_users": 1} if name != kind and "users" in comparison.within else {}
    facts |= {"no_verdict": answers.obstacle} if answers.obstacle else {}
    facts |= {"position_decay": decay} if decay else {}
    if design.has_outside:
        facts["logged_click_rate"] = _logged_rate(comparison, name, qualities, level, decay)
    categories = pd.Series(np.array(log.category_names, object)[log.categories[rows]])
    dataset = item_dataset(
        log.items[rows], features[: len(rows)], theta, categories, attrs=facts, verbatim=True
    )
    if visitor_dim:
        dataset["visitors"] = ("visitor", "visitor_feature"), features[len(rows) :, -visitor_dim:]
    if design.items is not None and design.is_shrunk:
        dataset["quality"] = "item", qualities[design.items.codes[rows]]
    if (versions := _versions(rng, log.items[rows], log.categories[rows])) is not None:
        dataset["versions"] = ("distinct_item", "version"), versions.astype(np.int32)
    return dataset


def _some(rng: np.random.Generator, weights: Floats) -> Whole:
    """A fair sample of things with these `weights`, in order; all of them, if few and equal."""
    if np.ptp(weights):
        # Evenly spaced along the weights, so that each gets its due to within one.
        count = min(10 * len(weights), _MOST_ROWS)
        points = (np.arange(count) + rng.random(count)) / count * weights.sum()
        return np.asarray(weights.cumsum().searchsorted(points))
    if len(weights) <= _MOST_ROWS:
        return np.arange(len(weights))
    return np.sort(rng.choice(len(weights), _MOST_ROWS, replace=False))


def _places(design: Design) -> Floats:
    """log k for each row, where k counts its visit's items from the top."""
    sizes = design.log.sizes
    return np.log1p(np.arange(sizes.sum()) - starts_of(sizes).repeat(sizes))


def _position_effects(design: Design, estimates: Floats) -> Floats:
    places = design.places
    standardised = design.sample.terms[:, places] @ (estimates * design.spread[places])
    return np.asarray(standardised[design.sample.place] + design.centre[places] @ estimates)


def _position_decay(design: Design, estimates: Floats) -> tuple[float, float]:
    """The c and δ ≥ 0 for which c - δ·log k is nearest the fitted effects, where the clicks are."""
    if not len(estimates):
        return 0.0, 0.0
    clicked = chosen_rows(design.log)
    effects, places = _position_effects(design, estimates)[clicked], _places(design)[clicked]
    decay = max(-np.polyfit(places, effects, 1)[0], 0) if np.ptp(places) else 0
    return float(-np.log(np.exp(-effects - decay * places).mean())), float(decay)


def _logged_rate(
    comparison: Comparison, name: str, qualities: Floats, level: float, decay: float
) -> float:
    """The click rate of the logged offers among the simulated users."""
    design, log, parameters = (
        comparison.design,
        comparison.design.log,
        comparison.models[name].parameters,
    )
    own = design.places.stop  # Simulated users are alike, so theirs are the log's means.
    utilities = (design.sample.terms[:, :own] @ parameters[:own])[design.sample.place]
    utilities += 0 if design.items is None else qualities[design.items.codes]
    fitted = _position_effects(design, comparison.in_users_units(name)[0][design.places])
    utilities += level - decay * _places(design) - fitted
    sample = Sample(utilities[:, None], log.sizes, log.categories, log.choices, has_outside=True)
    chances = sample.probabilities(np.array([1, parameters[-1]]))
    return float(
        np.average(np.add.reduceat(chances, starts_of(log.sizes)), weights=comparison.weights)
    )


def _features_vary(items: Any, features: Floats) -> bool:
    _, first, item = np.unique(pd.factorize(items)[0], return_index=True, return_inverse=True)
    return not np.allclose(features, features[first[item]])


def _versions(rng: np.random.Generator, items: Any, categories: Whole) -> Whole | None:
    """Some rows of each item, `[items, versions]`; or None if the ids do not name lasting items."""
    item = pd.factorize(items)[0]
    first, counts = np.unique(item, return_index=True)[1], np.bincount(item)
    if counts.max() == 1 or np.mean(categories == categories[first[item]]) < 0.9:
        return None
    rows = np.lexsort((rng.random(len(item)), item))
    versions = np.arange(min(int(counts.max()), 10 * _MOST_ROWS // len(counts)))
    return np.asarray(rows[starts_of(counts)[:, None] + versions % counts[:, None]])
