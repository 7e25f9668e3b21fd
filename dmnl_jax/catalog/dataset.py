"""A catalog's items as a labelled dataset, with their features scaled."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dmnl_jax.tables.names import however_typed


def is_constant(features: NDArray[Any]) -> NDArray[np.bool_]:
    """For each column, whether it varies by no more than rounding."""
    return np.asarray(np.ptp(features, axis=0) <= 1e-12 * np.abs(features).max(0))


def standardised(features: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """(x - centre) / spread, with constant columns at exactly 0; centre; spread."""
    constant, centre = is_constant(features), features.mean(0)
    spread = np.where(constant, 1, features.std(0))
    return np.where(constant, 0, (features - centre) / spread), centre, spread


def into_unit_ball(features: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """(x - centre) / scale, standardised and with the longest row at norm 1; centre; scale.

    Raw SVD coordinates of text are so small that relevance would play no part.
    """
    standard, centre, spread = standardised(features)
    longest = np.linalg.norm(standard, axis=1).max() or 1
    return standard / longest, centre, spread * longest


def name_codes(
    names: "pd.Series[str]", verbatim: bool = False
) -> tuple[NDArray[np.intp], list[str]]:
    """A number for each name, however typed, and each number's name, in alphabetical order."""
    codes, spellings = pd.factorize(names)
    keys = np.array([f"{however_typed(name)}\n{name * verbatim}" for name in spellings], object)
    _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
    return merged[codes], [spellings[index] for index in first]


def item_dataset(
    ids: Any,
    features: NDArray[Any],
    relevance_weights: NDArray[Any],
    categories: "pd.Series[str] | None",
    revenues: Any = None,
    attrs: Mapping[str, Any] | None = None,
    verbatim: bool = False,
) -> xr.Dataset:
    """`categories` has a row for each category of each item, indexed by the item's position."""
    columns: dict[str, Any] = {}
    if categories is not None:
        (codes, names), owners = name_codes(categories, verbatim), categories.index.to_numpy()
        columns = {
            "category": ("item", codes[np.unique(owners, return_index=True)[1]].astype(np.int32)),
            "listed_item": ("listing", owners.astype(np.int32)),
            "listed_category": ("listing", codes.astype(np.int32)),
            "category_name": ("category_number", np.array(names, object)),
        }
    dataset = xr.Dataset(
        {
            "features": (("item", "feature"), features),
            "relevance_weights": ("feature", relevance_weights),
            **columns,
        },
        coords={"item": np.array(ids, object)},
        attrs=dict(attrs or {}),
    )
    return dataset if revenues is None else dataset.assign(revenue=("item", np.asarray(revenues)))
