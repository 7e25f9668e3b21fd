"""What-if analysis: the clicks that agents would gain over the offers in a fitted log."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from dmnl_jax.assortment.demand import APPROXIMATE
from dmnl_jax.catalog.files import fitted_settings, read_catalog
from dmnl_jax.report.statistics import final, mean_interval
from dmnl_jax.simulation.result_warnings import DOMINANT
from dmnl_jax.stored.descriptions import describe
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.spec import Spec
from dmnl_jax.sweep.store import stored_optimum

GREEDY_OPTIMUM_NOTE = (
    "Regret is against the {} offer, since finding the best one would take most of the time. "
    "The clicks do not depend on it. Name an optimum in a spec to have another."
)

# The settings that define the users. If only others change, the logged offers still compare.
_USER_SETTINGS = (
    *("diversity_weight", "users", "position_decay", "base_utility", "outside_weight", "rescale"),
    *("visitor_dim", "drift_period", "switch_every", "loyalty"),
)


def fit_behind(spec: Spec) -> xr.Dataset | None:
    """The fit that all of the spec's environments are made from, if there is one."""
    path = spec.written["environment"].get("path")
    catalog = read_catalog(path) if isinstance(path, str) else None
    return catalog if catalog is not None and "diversity_weight" in catalog.attrs else None


def prefers_greedy_optimum(spec: Spec, folder: Path) -> bool:
    """Whether enumerating offers would take most of the time. Stored work keeps its own rule."""
    if (stored := stored_optimum(folder)) is not None:
        return stored in APPROXIMATE
    preflights = (spec.preflight(spec.agents[0], environment) for environment in spec.environments)
    return any(p.optimum == "enumeration" and p.optimum_effort >= DOMINANT for p in preflights)


def _has_fitted_users(environment: Any, fit: xr.Dataset, fitted: Table) -> bool:
    actual = {name: getattr(environment, name) for name in _USER_SETTINGS}
    expected = {name: fitted.get(name, getattr(type(environment), name)) for name in actual}
    actual["diversity"] = environment.true_diversity or environment.diversity
    expected["diversity"] = fitted["diversity"]
    same_qualities = (environment.qualities is not None) == ("quality" in fit)
    return same_qualities and describe(actual) == describe(expected)


def gains(fit: xr.Dataset, spec: Spec, results: xr.Dataset) -> pd.DataFrame | str:
    """Each agent's expected clicks and its gain; or why the logged offers do not compare."""
    if "model" not in fit.attrs:
        return (
            "This fit is from release 0.1.0. Its agents can pick a user's features and the "
            "position as if they were the item's, which overstates their gain. Fit the log again."
        )
    if "no_verdict" in fit.attrs:
        return f"No gain is given, since the fit has no verdict. {fit.attrs['no_verdict']}"
    fitted = fitted_settings(fit)
    same = all(_has_fitted_users(each.instance, fit, fitted) for each in spec.environments)
    if not same or "logged_click_rate" not in fit.attrs:
        return "These users are not those of the fit, so the logged offers are not compared."
    clicks, logged = final(results, "reward"), fit.attrs["logged_click_rate"] * results["horizon"]
    gain = mean_interval(clicks - logged).assign(clicks=clicks.mean("seed"), logged=logged)
    table = gain.reset_coords(drop=True).to_dataframe(["agent", *spec.axes]).reset_index()
    table = table.rename(columns={"mean": "gain", "ci_high": "gain_ci_high"})
    columns = ["agent", *spec.axes, "clicks", "logged", "gain", "gain_ci_high"]
    order = [*spec.axes, "gain"]
    return table[columns].sort_values(order, ascending=[name != "gain" for name in order])


def candidates(fit: xr.Dataset, spec: Spec) -> str:
    """The number of candidates, on which the gain depends most, and where it comes from."""
    counts = sorted({variant.instance.num_items for variant in spec.environments})
    words = f"With {' or '.join(map(str, counts))} candidates a visit"
    logged = fit.attrs.get("candidates")
    if counts == [logged]:
        return f"{words}, as in the journal. For another number, add --num-items."
    source = f"The journal had {logged}"
    if logged is None:
        source = "The log does not say how many it had"
    return f"{words}. {source}, and more would gain more: set yours with --num-items."


def assumptions(fit: xr.Dataset, spec: Spec) -> Iterator[str]:
    """What the gains assume, a sentence or two at a time."""
    facts, environment = fit.attrs, spec.environments[0].instance
    yield (
        f"The users follow the fitted {facts['model']} exactly. They click on "
        f"{facts['logged_click_rate']:.1%} of the logged offers, where the log has "
        f"{facts['observed_click_rate']:.1%}. ± covers seeds, and not errors in the fit."
    )
    if "within_users" in facts:
        yield "Their tastes are those found within users, and they are all equally keen."
    if environment.qualities is not None:
        yield (
            "Each item has a quality of its own, drawn from what the log says of it. Agents are "
            "not told it, and those that use items' ids can learn it."
        )
    pool = "rows of the log, perhaps one item twice" if environment.versions is None else "items"
    yield (
        f"Each round has {environment.num_items} candidates, drawn evenly from the {pool}. Agents "
        f"offer up to {environment.assortment_size}, and the log's visits had "
        f"{facts['logged_size']:.2g} on average."
    )
    if facts["features_vary"]:
        yield (
            "Items' features vary from visit to visit. Each candidate has those of a random visit, "
            "whoever comes now, and agents see them. If they depended on the user, or cannot be "
            "had at will, as with a sale price, the gain is overstated."
        )
    if environment.visitor_dim:
        yield "A user's features are drawn once a round, and are the same for all candidates."
    if decay := environment.position_decay:
        yield f"Position's fitted effects are taken as a decay of {decay:.2g}·log k."
