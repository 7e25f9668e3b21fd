"""Saves a catalog's dataset, and loads it as an environment."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.settings import check_option, check_size
from dmnl_jax.environments.catalog import Catalog
from dmnl_jax.model.context import Context
from dmnl_jax.model.diversity import ByAttribute, ExponentialDecay, ReadsLevels, parts_of
from dmnl_jax.model.similarity import LogDeterminant
from dmnl_jax.model.users import NestedLogit
from dmnl_jax.stored import files

_MAX_LEVEL_CELLS = 50_000_000
_FITTED = ("diversity_weight", "norm_bound", "assortment_size", "position_decay")


def check_replaceable(path: Path) -> None:
    """Refuses a path that holds anything but a catalog, so that a slip cannot cost a table."""
    if path.exists():
        try:
            files.read_dataset(path, "catalog")
        except InputError:
            raise InputError(f"{path} exists and is not a catalog. Choose another name.") from None


def save_catalog(catalog: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write what `build_catalog` returned as netCDF, for `load_catalog` and specs."""
    check_replaceable(Path(path))
    files.write_dataset(Path(path), "catalog", catalog)


def read_catalog(path: str | os.PathLike[str]) -> xr.Dataset:
    """The dataset in a catalog's file, or in the folder of a fit."""
    path = Path(path)
    files.settle(path)
    return files.read_dataset(path / "catalog.nc" if path.is_dir() else path, "catalog")


def load_catalog(source: str | os.PathLike[str] | xr.Dataset, **settings: Any) -> Catalog:
    """The environment of a catalog: its file, the folder of a fit, or the dataset itself.

    `settings` are those of `Catalog`. A fit brings its own users, K and norm bound. With
    `item_quality=True`, items have ids, and each has a quality beyond what its features explain.
    That is the default for a fit with shrunk item effects. With `real_users=True`, the users
    are the people who gave the labels, each with an id and their own θ. With several attributes,
    g has a term for each by default, and they share λ's default of 0.5.
    """
    catalog = source if isinstance(source, xr.Dataset) else read_catalog(source)
    arrays: dict[str, Any] = {str(name): variable.to_numpy() for name, variable in catalog.items()}
    defaults: dict[str, Any] = {"num_items": min(Catalog.num_items, catalog.sizes["item"])}
    if "category" not in arrays:
        defaults["diversity"] = LogDeterminant()
    attributes = _attributes(catalog)
    if attributes and "diversity" not in settings:
        defaults["diversity"] = ByAttribute(dict.fromkeys(attributes, ExponentialDecay()))
        if "true_diversity" not in settings:
            defaults["diversity_weight"] = dict.fromkeys(attributes, 0.5 / len(attributes))
    is_fit = "diversity_weight" in catalog.attrs
    if is_fit:
        defaults |= fitted_settings(catalog)
        logged = int(catalog.attrs.get("candidates", Catalog.num_items))
        usual = max(logged, defaults["assortment_size"])
        defaults["num_items"] = min(usual, catalog.sizes["item"])
        _check_has_base_rate(catalog, settings)
        _warn_if_other_scale(defaults, settings)
        defaults |= _fitted_tables(arrays, defaults | {"num_items": None} | settings, usual)
    item_quality = settings.pop("item_quality", is_fit and "quality" in catalog)
    if check_option("item_quality", item_quality, (False, True)):
        defaults["qualities"] = _qualities(catalog, (defaults | settings).get("versions"))
    if check_option("real_users", settings.pop("real_users", False), (False, True)):
        defaults["tastes"] = _tastes(catalog)
    settings = defaults | settings
    diversities = settings.get("diversity"), settings.get("true_diversity")
    has_levels = any(isinstance(g, ReadsLevels) for g in diversities)
    items = Context(
        arrays["features"],
        arrays.get("category"),
        attributes=attributes,
        revenues=arrays.get("revenue"),
        levels=_levels(catalog) if has_levels else None,
    )
    return Catalog(items, arrays["relevance_weights"], **settings)


def _attributes(catalog: xr.Dataset, variable: str = "attribute_value") -> dict[str, Any]:
    """The entries of `variable` by attribute. It is empty if the catalog has no attributes."""
    if variable not in catalog:
        return {}
    return dict(zip(catalog["attribute"].to_numpy(), catalog[variable].to_numpy().T, strict=True))


def _qualities(catalog: xr.Dataset, versions: ArrayLike | None) -> NDArray[np.float64]:
    """Each item's quality. Where items have `versions`, it is that of the first."""
    if "quality" not in catalog:
        raise InputError(
            "This catalog holds no qualities of items. dmnl catalog keeps them where items have "
            "several labels, and dmnl fit where --item-effects are shrunk."
        )
    qualities = catalog["quality"].to_numpy()
    return qualities if versions is None else qualities[np.asarray(versions)[:, 0]]


def _tastes(catalog: xr.Dataset) -> NDArray[np.float64]:
    if "taste" not in catalog:
        raise InputError(
            "This catalog holds no tastes of users. Build it again with dmnl catalog, from a table "
            "in which raters have several labels each, and name their column with --user."
        )
    return catalog["taste"].to_numpy()


def fitted_settings(catalog: xr.Dataset) -> dict[str, Any]:
    """The settings of `Catalog` that a fit brings."""
    attrs = catalog.attrs
    fitted = {name: np.asarray(attrs[name]).item() for name in _FITTED if name in attrs}
    if "dissimilarity" in attrs:
        fitted["users"] = NestedLogit(float(attrs["dissimilarity"]))
    fitted["visitor_dim"] = catalog.sizes.get("visitor_feature", 0)
    g: Any = fitted_diversity(catalog)
    if weights := _attributes(catalog, "attribute_weight"):
        fitted["diversity_weight"], g = weights, ByAttribute(dict.fromkeys(weights, g))
    return fitted | {"diversity": g, "rescale": False}


def _fitted_tables(
    arrays: Mapping[str, Any], settings: Mapping[str, Any], usual: int
) -> dict[str, Any]:
    """A fit's tables of users and of its items' versions, where they suit the `settings`.

    A round has the `usual` number of candidates, if there are so many items.
    """
    tables: dict[str, Any] = {}
    if "visitors" in arrays and settings["visitor_dim"] == arrays["visitors"].shape[1]:
        tables["visitors"] = arrays["visitors"]
    if "versions" in arrays:
        count = len(arrays["versions"])
        wanted = settings["num_items"] or settings["assortment_size"]
        if check_size("num_items", wanted) <= count:
            return tables | {"versions": arrays["versions"], "num_items": min(usual, count)}
        warnings.warn(
            f"The log has {count} items, so {wanted} candidates must repeat some, and agents can "
            "offer their favourite several times. That overstates their gain.",
            ResultWarning,
            stacklevel=3,
        )
    return tables


def _check_has_base_rate(catalog: xr.Dataset, settings: Mapping[str, Any]) -> None:
    is_conditional = "model" in catalog.attrs and "logged_click_rate" not in catalog.attrs
    if is_conditional and "base_utility" not in settings:
        raise InputError(
            "Every visit in this fit's log had a choice, so it says nothing of how many clicks an "
            "offer gets. To simulate its users, set base_utility and diversity_weight yourself."
        )


def fitted_diversity(catalog: xr.Dataset) -> ExponentialDecay | None:
    """The g that each λ of a fit belongs to, or None for a catalog that is not a fit."""
    if "diversity_weight" not in catalog.attrs:
        return None
    return ExponentialDecay(float(catalog.attrs["rho"]), normalize=False)


def _warn_if_other_scale(fitted: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    weight, (g, *_) = fitted["diversity_weight"], parts_of(fitted["diversity"]).values()
    used = settings.get("true_diversity") or settings.get("diversity", g)
    same = all(
        type(part) is ExponentialDecay and not part.normalize and np.all(part.rho == g.rho)
        for part in parts_of(used).values()
    )
    if weight and (used is None or not same) and "diversity_weight" not in settings:
        value = "" if isinstance(weight, dict) else f" = {weight:.4g}"
        warnings.warn(
            f"λ{value} was fitted for unnormalised exponential decay at ρ = {g.rho:g}. "
            "With another g, these are no longer the fitted users. Fit again at the ρ that you "
            "want, set diversity_weight too, or keep the fitted g as true_diversity.",
            ResultWarning,
            stacklevel=3,
        )


def _levels(catalog: xr.Dataset) -> Any:
    """The items' levels, `[items, categories]`: 1 in each of an item's categories."""
    if "category" not in catalog:
        raise InputError("An item's levels are its categories, and this catalog has none.")
    shape = (catalog.sizes["item"], catalog.sizes["category_number"])
    if shape[0] * shape[1] > _MAX_LEVEL_CELLS:
        raise InputError(
            f"Levels for {shape[0]:,} items in {shape[1]:,} categories pass the limit of "
            f"{_MAX_LEVEL_CELLS:,} cells. Use fewer categories, or category diversity."
        )
    levels = np.zeros(shape, np.float32)
    levels[catalog["listed_item"], catalog["listed_category"]] = 1
    return levels
