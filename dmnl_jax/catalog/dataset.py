"""Scales the features of a catalog's items, and puts the items in a labelled dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from dmnl_jax.tables.column_text import Strings
from dmnl_jax.tables.names import category_key

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]


def is_constant(features: Floats) -> NDArray[np.bool_]:
    """For each column, whether it varies by no more than rounding."""
    return np.asarray(np.ptp(features, axis=0) <= 1e-12 * np.abs(features).max(0))


def standardised(features: Floats) -> tuple[Floats, Floats, Floats]:
    """Returns (x - centre) / spread, the centre and the spread. Constant columns become 0."""
    constant, centre = is_constant(features), features.mean(0)
    spread = np.where(constant, 1, features.std(0))
    return np.where(constant, 0, (features - centre) / spread), centre, spread


def into_unit_ball(features: Floats) -> tuple[Floats, Floats, Floats]:
    """Returns (x - centre) / scale, the centre and the scale. The longest row gets norm 1.

    Columns are standardised first. Raw SVD coordinates of text are too small for θ* to matter.
    """
    standard, centre, spread = standardised(features)
    longest = np.linalg.norm(standard, axis=1).max() or 1
    return standard / longest, centre, spread * longest


def name_codes(names: Strings, verbatim: bool = False) -> tuple[Integers, list[str]]:
    """A number for each name, and each number's name, in alphabetical order.

    Spellings that differ only as `category_key` allows share a number, unless `verbatim`.
    """
    codes, spellings = pd.factorize(names)
    keys = [f"{category_key(name)}\n{name if verbatim else ''}" for name in spellings]
    _, first, merged = np.unique(np.array(keys, object), return_index=True, return_inverse=True)
    return merged[codes], [spellings[index] for index in first]


def item_dataset(
    ids: ArrayLike,
    features: Floats,
    relevance_weights: Floats,
    categories: "Strings | None",
    revenues: ArrayLike | None = None,
    attrs: Mapping[str, object] | None = None,
    verbatim: bool = False,
) -> xr.Dataset:
    """A catalog's dataset. `categories` has a row per item and category, indexed by item."""
    variables = {
        "features": (("item", "feature"), features),
        "relevance_weights": ("feature", relevance_weights),
    }
    dataset = xr.Dataset(variables, {"item": np.array(ids, object)}, dict(attrs or {}))
    if categories is not None:
        codes, names = name_codes(categories, verbatim)
        owners = categories.index.to_numpy()
        _, firsts = np.unique(owners, return_index=True)
        dataset["category"] = "item", codes[firsts].astype(np.int32)
        dataset["listed_item"] = "listing", owners.astype(np.int32)
        dataset["listed_category"] = "listing", codes.astype(np.int32)
        dataset["category_name"] = "category_number", np.array(names, object)
    if revenues is not None:
        dataset["revenue"] = "item", np.asarray(revenues)
    return dataset


def with_attributes(dataset: xr.Dataset, names: Mapping[str, Any], verbatim: bool) -> xr.Dataset:
    """A catalog's dataset with each item's name in each attribute, spelled as in `name_codes`."""
    coded = [name_codes(pd.Series(values, dtype=object), verbatim) for values in names.values()]
    values = np.array([np.array(spellings, object)[codes] for codes, spellings in coded])
    named = dataset.assign_coords(attribute=np.array(list(names), object))
    return named.assign(attribute_value=(("item", "attribute"), values.T))
