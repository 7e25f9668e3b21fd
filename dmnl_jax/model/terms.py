"""A diversity function with named terms, for which λ·g stands for Σⱼ λⱼ·gⱼ.

Users see such a g and its λ as dicts. Inside, each is one array with the terms on a leading axis,
in the order of a tuple of their names. An empty tuple stands for the paper's g, a plain number.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from dmnl_jax.arrays.axes import dot
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.settings import Real

Terms: TypeAlias = tuple[str, ...]
ByTerm: TypeAlias = Real | Mapping[Any, Real]
"""g or λ as users give it: a number, or a dict with one for each term."""


def in_order(names: Iterable[object]) -> Terms:
    """`names` in alphabetical order, where "at_least_9" comes before "at_least_10"."""
    return tuple(sorted(map(str, names), key=lambda x: re.sub(r"\d+", lambda n: n[0].zfill(9), x)))


def terms_in(values: object) -> Terms:
    return in_order(values) if isinstance(values, Mapping) else ()


def check_names(what: str, values: object, terms: Terms) -> None:
    """Raise unless `values` has one number for each of g's `terms`. A lone term needs no name."""
    given = terms_in(values)
    if sorted(given) == sorted(terms) or (len(terms) == 1 and not given):
        return
    if not terms:
        raise InputError(f"{what} has the terms {', '.join(given)}, but g is one number.")
    has = f"has {', '.join(given)}" if given else "is one number"
    raise InputError(
        f"g has the terms {', '.join(terms)}, but {what} {has}. Give a dict with a weight for each."
    )


def stacked(values: Any, terms: Terms, what: str = "diversity_weight") -> Any:
    """`values` with a row for each of the `terms`. Without terms, it stays as it is."""
    check_names(what, values, terms)
    if not terms:
        return values
    given = values if isinstance(values, Mapping) else {terms[0]: values}
    by_name = {str(name): jnp.asarray(value, float) for name, value in given.items()}
    return jnp.stack(jnp.broadcast_arrays(*(by_name[name] for name in terms)))


def named(rows: Any, terms: Terms) -> Any:
    """The inverse of `stacked`."""
    return dict(zip(terms, rows, strict=True)) if terms else rows


def weighted(weight: Any, g: Any, terms: Terms) -> Array:
    """λ·g, where both are `stacked`."""
    return dot(weight, g) if terms else weight * g
