"""Turns a context's fields, as users give them, into arrays and the names that go with those.

A field may be a list, an array, a dict or part of a DataFrame, and may hold numbers or text.
"""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.settings import WHOLE

WHOLE_COLUMNS = ("ids", "generations")
LABELS = {
    **dict.fromkeys(["1", "1.0", "1,0", "yes", "y", "t", "true", "fresh", "positive"], 1.0),
    **dict.fromkeys(["0", "0.0", "0,0", "no", "n", "f", "false", "rotten", "negative"], 0.0),
}
# The kinds of array that need no conversion.
_READY = {"categories": "biu", "available": "b", **dict.fromkeys(WHOLE_COLUMNS, "iu")}
_ATTRIBUTE = "The attribute"
_LISTS = (list, tuple, range, np.ndarray, jax.Array)


def _is_missing(cell: Any) -> bool:
    """None, NaN, or pandas' NA, which is not even unequal to itself."""
    equals_itself = cell == cell
    return cell is None or not isinstance(equals_itself, bool | np.bool_) or not equals_itself


def _first_missing(value: Any, array: Any) -> int | None:
    if array.dtype.kind == "f":
        return next(iter(np.flatnonzero(np.isnan(array)).tolist()), None)
    # Beside text, NumPy would turn NaN into the name "nan".
    cells = np.asarray(value, object).ravel().tolist()
    if {*map(type, cells)} <= {str, int}:
        return None
    return next((item for item, cell in enumerate(cells) if _is_missing(cell)), None)


def name_of(id: Any) -> str:
    """17, 17.0 and "17" are one name, as they are in a log."""
    is_whole = isinstance(id, float | np.floating) and float(id).is_integer()
    return str(int(id) if is_whole else id)


def numbered(names: Any) -> Any:
    """Each name's rank. Beside text, numbers count as text."""
    cells = names.ravel().tolist()
    distinct = set(cells)
    if len({isinstance(cell, str) for cell in distinct}) > 1:
        cells = [name_of(cell) for cell in cells]
        distinct = set(cells)
    ranks = {name: rank for rank, name in enumerate(sorted(distinct))}
    return np.fromiter(map(ranks.get, cells), np.int64, len(cells)).reshape(names.shape)


class TextFeatures:
    """A DataFrame that has text. Only a `LiveAgent` can read it, and any other use is refused."""

    def __init__(self, frame: Any, example: Any) -> None:
        self.frame, self.example = frame, example
        self.shape, self.ndim = frame.shape, frame.ndim

    def __len__(self) -> int:
        return len(self.frame)

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"features must be numbers, not {self.example!r:.60}. Only a LiveAgent takes text."
        )

    __array__ = __getitem__ = refuse


jax.tree_util.register_pytree_node(TextFeatures, TextFeatures.refuse, TextFeatures.refuse)


def _array(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    try:
        return np.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
    except ValueError:
        raise InputError(f"{name} must have one shape for all items: {value!r:.80}.") from None


def _names(name: str, value: Any) -> Any:
    """Each cell as it is. Beside text, NumPy would turn 17.0 into the name "17.0"."""
    cells = np.asarray(value, object)
    for cell in cells.ravel().tolist():
        if isinstance(cell, list | tuple | dict | set | np.ndarray):
            raise InputError(f"{name} must have one name or number an item, not {cell!r:.60}.")
    return cells


def column(name: str, value: Any) -> Any:
    """A field of `Context` as an array of numbers or names, from a list, an array or pandas."""
    role = "categories" if name.startswith(_ATTRIBUTE) else name
    if type(value) is np.ndarray and value.dtype.kind in _READY.get(role, "biuf"):
        return value
    if isinstance(value, jax.Array) and settings.is_traced(value):
        is_number = name == "available" and value.dtype != bool
        return (value != 0) & ~jnp.isnan(value) if is_number else value
    if not isinstance(value, _LISTS) and not hasattr(value, "to_numpy"):
        return value  # Such as a shape that stands for an array.
    are_names = role in ("categories", "ids")
    if are_names and isinstance(value, list) and {*map(type, value)} == {str}:
        return np.array(value, object)  # A live visit's names, which keep their hashes this way.
    array = _array(name, value)
    if are_names and array.dtype.kind in "OUS":
        array = _names(name, value)
    kind = array.dtype.kind
    may_have_gaps = role in ("categories", "available", "ids") and kind in "fOUS"
    if may_have_gaps and (item := _first_missing(value, array)) is not None:
        raise InputError(f"{name} has no value for item {item}.")
    if name in WHOLE_COLUMNS:
        if kind in "iu" or (name == "ids" and kind in "OUS"):
            return array
        WHOLE.check(f"Each of the {name}", array)
        return array.astype(np.int32)
    if role == "categories":
        return array
    if kind in "OUS":
        cells = array.ravel().tolist()
        words = [cell for cell in cells if not isinstance(cell, numbers.Real | np.bool_)]
        if words and name == "features" and _headers(getattr(value, "columns", ())):
            return TextFeatures(value, words[0])
        if words:
            allowed = "true or false" if name == "available" else "numbers"
            raise InputError(f"{name} must be {allowed}, not {words[0]!r}.")
        array = array.astype(float)
    return array != 0 if name == "available" and kind != "b" else array


def user_features(value: Any) -> Any:
    """Numbers, with NaN for each that is missing. They may be a dict, or a row of pandas."""
    if isinstance(value, jax.Array | jax.ShapeDtypeStruct):
        return value
    given = list(value.values()) if isinstance(value, Mapping) else value
    cells = _array("user_features", given)
    cells = cells[0] if hasattr(value, "columns") and len(cells) == 1 else cells
    if cells.dtype.kind in "US":  # NumPy has turned the numbers beside it into text too.
        cells = np.array(given, object)
    if cells.dtype.kind == "O":
        known = [np.nan if _is_missing(cell) else cell for cell in cells.ravel().tolist()]
        known = [LABELS.get(x.lower(), x) if isinstance(x, str) else x for x in known]
        cells = np.array(known, object).reshape(cells.shape)
    if np.isinf(cells := column("user_features", cells).astype(float)).any():
        raise InputError("user_features must be finite, or NaN where one is not known.")
    return cells


def user_id(value: Any) -> Any:
    """A whole number, a name, or None for a guest."""
    if (isinstance(value, _LISTS) and np.ndim(value)) or isinstance(value, jax.Array):
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        if array.dtype.kind in "iu":
            return array
        raise InputError(f"user_id must be one whole number or name, not {value!r:.60}.")
    value = value.item() if isinstance(value, np.ndarray | np.generic) else value
    if _is_missing(value) or value == "":
        return None
    if isinstance(value, Mapping | set):
        raise InputError(f"user_id must be one whole number or name, not {value!r:.60}.")
    is_whole = type(value) in (int, float) and value % 1 == 0
    return np.int32(value) if is_whole and abs(value) < 2**31 else name_of(value)


class Names(NamedTuple):
    """The names that a `Context` came with.

    Attributes:
        features: the features' column headers.
        categories: each item's category, before it was replaced by a number.
        user_features: the user features' keys.
        attributes: as `categories`, for each attribute that had names.
    """

    features: list[str] | None = None
    categories: Any = None
    user_features: list[str] | None = None
    attributes: dict[str, Any] | None = None


def parse(given: Mapping[str, Any], earlier: Names) -> tuple[dict[str, Any], Names]:
    """The `given` fields as arrays, and their names.

    `dataclasses.replace` passes fields that are arrays already, beside their `earlier` names.
    Columns keep those while there are as many, and categories while they are the same.
    """
    arrays: dict[str, Any] = {}
    for name, value in given.items():
        if name == "user_features":
            arrays[name] = user_features(value)
        elif name in ("user_id", "user_generation"):
            arrays[name] = user_id(value)
        elif name == "attributes":
            arrays[name] = _attributes(value)
        else:
            arrays[name] = column(name, value)

    category_names, attribute_names = None, dict(earlier.attributes or {})
    if "categories" in arrays:
        arrays["categories"], category_names = _as_numbers(arrays["categories"], earlier.categories)
    for name, values in (attributes := arrays.get("attributes") or {}).items():
        attributes[name], attribute_names[name] = _as_numbers(values, attribute_names.get(name))
    named = {name: x for name, x in attribute_names.items() if x is not None and name in attributes}

    feature_names = _headers(getattr(given.get("features"), "columns", ()))
    if feature_names is None and earlier.features is not None:
        is_same = np.shape(arrays.get("features", 0))[1:] == (len(earlier.features),)
        feature_names = earlier.features if is_same else None

    of_user = given.get("user_features", ())
    user_names = _headers(of_user.keys()) if hasattr(of_user, "keys") else None
    if user_names is None and earlier.user_features is not None:
        is_same = np.shape(arrays.get("user_features", 0)) == (len(earlier.user_features),)
        user_names = earlier.user_features if is_same else None
    return arrays, Names(feature_names, category_names, user_names, named or None)


def _attributes(given: Any) -> dict[str, Any] | None:
    """Each column of a dict or a DataFrame, read as categories are."""
    if not hasattr(given, "keys") or getattr(given, "ndim", 2) != 2:
        raise InputError(f'attributes must be a dict such as {{"brand": brands}}: {given!r:.60}.')
    return {str(n): column(f"{_ATTRIBUTE} {n!r}", values) for n, values in given.items()} or None


def _as_numbers(categories: Any, earlier_names: Any) -> tuple[Any, Any]:
    """`categories` as numbers, and the names that those stand for, or None."""
    if _are_names(categories):
        return numbered(categories), categories
    if earlier_names is None or settings.is_traced(categories):
        return categories, None
    is_same = np.array_equal(numbered(earlier_names), np.asarray(categories))
    return categories, earlier_names if is_same else None


def _headers(given: Any) -> list[str] | None:
    headers = list(given)
    return [*map(str, headers)] if any(isinstance(header, str) for header in headers) else None


def _are_names(categories: Any) -> bool:
    """Whether they are text, or numbers that JAX's 32 bits could not tell apart."""
    if not isinstance(categories, np.ndarray | jax.Array) or settings.is_traced(categories):
        return False
    if (kind := categories.dtype.kind) in "OUS" or not categories.size:
        return kind in "OUS"
    if kind != "f":
        is_wide = categories.dtype.itemsize > 4
        return is_wide and bool(np.count_nonzero(categories != categories.astype(np.int32)))
    if (largest := np.abs(values := np.unique(categories)).max()) >= 2 / np.finfo(values.dtype).eps:
        warnings.warn(
            f"categories go up to {largest:.0f}, where {values.dtype} has rounded neighbours into "
            "one. Give them as whole numbers or as text.",
            ResultWarning,
            stacklevel=6,
        )
    return bool(largest >= 2**24 or len(np.unique(values.astype(np.float32))) < len(values))
