"""Made-up items, on which a diversity function shows its terms and its scale."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from dmnl_jax.core.capabilities import is_trusted
from dmnl_jax.core.grids import first_cell
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.model.context import Context, Diversity
from dmnl_jax.model.diversity import LearnedShape, joined_terms, parts_of
from dmnl_jax.model.terms import Terms, terms_in


def example_items(count: int, dim: int, user_dim: int = 0) -> Context:
    rows, x = np.arange(count, dtype=np.int32), np.random.default_rng(0).random((count, dim + 3))
    fields: dict[str, Any] = {"features": x[:, 3:], "categories": 2 * rows // 3, "ids": rows}
    fields |= {"levels": x[:, :3], "embeddings": x[:, 3:], "revenues": 1.0 + rows}
    if user_dim:
        fields["user_features"] = np.zeros(user_dim)
    return Context(**fields)


def with_attributes(items: Context, names: Iterable[str]) -> Context:
    """`items`, whose categories are also the attributes of these `names`, and of any other."""
    known = dict.fromkeys(names, items.categories)
    return evolve(items, attributes=defaultdict(lambda: items.categories, known))


@lenient
def terms_of(
    diversity: Diversity | None, size: int, dim: int, user_dim: int = 0, names: Iterable[str] = ()
) -> Terms:
    """The names of g's terms, for offers of `size` items with the attributes in `names`."""

    def value_of(g: Any) -> object:
        if type(g) is LearnedShape:
            return g._counts(size)
        if is_trusted(g):
            return None
        if declared := getattr(g, "terms", None):
            return dict.fromkeys(declared) if isinstance(declared, tuple | list) else None
        items = evolve(example_items(size, dim, user_dim), available=np.ones(size, bool))
        try:
            one = g if jax.tree_util.all_leaves([g]) else first_cell(g)
            return jax.eval_shape(lambda offer: one(with_attributes(offer, names)), items)
        except Exception:  # It may need real items. `score` refuses any terms that it then has.
            return None

    return terms_in(joined_terms({name: value_of(g) for name, g in parts_of(diversity).items()}))
