"""The suite's worlds. A world never changes, and each version of the suite adds a part."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from dmnl_jax.catalog.files import read_catalog
from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.sweep.document import Table

VERSION = 5
OWN = 0  # The part that custom worlds are in.


class Size(NamedTuple):
    name: str
    horizon: int
    seeds: int
    tuning_seeds: int


FULL, QUICK = Size("full", 5000, 64, 16), Size("quick", 1000, 16, 8)


class World(NamedTuple):
    """An environment, as a spec's table or an instance, with the question that it tests."""

    question: str
    environment: object
    optimum: str = "exact"
    part: int = 1  # The version that added it. Agents have one setting for each part.
    length: int = 1  # Its horizon, as a multiple of `Size.horizon`.


# The paper's users, on a shape that is small enough to enumerate.
_PAPER = {
    "num_items": 16,
    "assortment_size": 4,
    "dim": 5,
    "num_categories": 4,
    "relevance_norm": 0.5,
    "diversity_weight": 0.5,
}
# Users who click on about 1 random offer in 2, and mind relevance more.
_ORDINARY = _PAPER | {"base_utility": -2.0, "relevance_norm": 1.5, "norm_bound": 3.0}
# Those users, but with rarer clicks, and with items that differ more than their features show.
_OWN_QUALITY = _ORDINARY | {"base_utility": -3.5, "relevance_norm": 1.0, "item_spread": 0.8}
# Users who come with two features and an id.
_KNOWN_USERS = _ORDINARY | {
    "base_utility": -3.0,
    "norm_bound": 5.0,
    "user_dim": 2,
    "num_users": 150,
}
_REAL_USERS = {
    "real_users": True,
    "num_items": 16,
    "assortment_size": 4,
    "base_utility": -4.0,
    "relevance_norm": 20.0,
    "norm_bound": 21.0,
    "activity_skew": 1.0,
}


# Users whose g has named terms, among items that are few enough to enumerate.
_TERMS = _ORDINARY | {"num_items": 12, "num_categories": 6, "base_utility": -3.0, "norm_bound": 4.0}
_BY_ATTRIBUTE = _TERMS | {
    "attributes": {"brand": 6},
    "diversity": {"kind": "by-attribute", "category": "exponential", "brand": "exponential"},
    "diversity_weight": {"category": 2.0, "brand": -2.0},
}
_STEPS = {"at_least_2": 0.6, "at_least_3": 0.1, "at_least_4": -0.6}
_BY_COUNT = _TERMS | {"diversity": {"kind": "learned-shape"}, "diversity_weight": _STEPS}


def _with_ids(question: str, environment: Table, length: int = 4) -> World:
    return World(question, environment, part=2, length=length)


def _personal(question: str, environment: Table) -> World:
    return World(question, environment, part=4, length=4)


WORLDS = {
    "paper": World("Can it learn relevance and diversity together?", _PAPER),
    "indifferent": World(
        "Does it pay for diversity that nobody wants?", _ORDINARY | {"diversity_weight": 0.0}
    ),
    "dislike": World(
        "Does it notice that users dislike diversity?",
        _ORDINARY | {"base_utility": -0.5, "diversity_weight": -1.5},
    ),
    "rare-clicks": World("Can it learn from 1 click in 20?", _ORDINARY | {"base_utility": -5.0}),
    "position": World("Does it put the best item first?", _ORDINARY | {"position_decay": 0.8}),
    "nested": World(
        "Does it cope when items of a category take each other's clicks?",
        _ORDINARY | {"diversity_weight": 0.0, "users": {"kind": "nested", "dissimilarity": 0.5}},
    ),
    "mixed": World(
        "Can it serve users of several tastes?",
        _ORDINARY | {"diversity_weight": 0.0, "users": {"kind": "mixed", "spread": 2.0}},
        "enumeration",
    ),
    "drift": World("Does it follow tastes that change?", _ORDINARY | {"drift_period": 20_000}),
    "delay": World(
        "Can it learn from late feedback, in batches?",
        _ORDINARY | {"feedback_delay": 100, "feedback_batch": 100},
    ),
    "revenues": World(
        "Does it weigh clicks by what they earn?", _ORDINARY | {"revenue_spread": 0.8}
    ),
    "embeddings": World(
        "Can it find diversity in the items' features?",
        _ORDINARY
        | {
            "base_utility": -3.0,
            "diversity_weight": 2.0,
            "diversity": {"kind": "log-determinant", "ridge": 0.1},
        },
        "enumeration",
    ),
    "many-items": World(
        "Does it scale to long lists?",
        _ORDINARY
        | {"num_items": 200, "assortment_size": 8, "num_categories": 10, "base_utility": -3.0},
    ),
    "item-quality": _with_ids(
        "Does it find the items that are better than they look?",
        _OWN_QUALITY | {"fixed_items": True},
    ),
    "arrivals": _with_ids(
        "Does it give new items a chance?", _OWN_QUALITY | {"item_lifetime": 10_000}
    ),
    "pool": _with_ids("Does it know an item when it comes again?", _OWN_QUALITY | {"num_ids": 100}),
    "textbook": _with_ids("Can it play the classic MNL bandit?", {"kind": "textbook"}, length=2),
    "curved": World(
        "Can it learn relevance that is not linear?",
        _ORDINARY | {"relevance_norm": 0.5, "curvature": 1.0},
        part=3,
        length=4,
    ),
    "tastes-by-features": _personal(
        "Does it learn what a user's features say of their tastes?",
        _KNOWN_USERS | {"relevance_spread": 1.2, "feature_share": 1.0},
    ),
    "tastes-by-user": _personal(
        "Does it get to know each user?",
        _KNOWN_USERS | {"relevance_spread": 1.2, "feature_share": 0.0},
    ),
    "diversity-by-user": _personal(
        "Does it learn who wants variety?",
        _KNOWN_USERS | {"diversity_spread": 2.5, "feature_share": 0.0},
    ),
    "attributes": World("Does it learn what must differ?", _BY_ATTRIBUTE, "enumeration", 5, 4),
    "shape": World("Does it learn how many categories are enough?", _BY_COUNT, "exact", 5, 4),
}


def with_catalog(path: Path | None) -> dict[str, World]:
    """`WORLDS`, plus those that the catalog or fit at `path` has the data for."""
    if path is None:
        return WORLDS
    items = {"kind": "catalog", "path": str(path.resolve())}
    catalog = read_catalog(path)
    if "diversity_weight" in catalog.attrs:
        return WORLDS | {"fit": World("Does it work on the fitted users?", items, "auto")}
    users = {"base_utility": -4.3, "relevance_norm": 4.0, "norm_bound": 5.0}
    worlds = WORLDS | {"films": World("Does it work on real items?", items | users)}
    if "quality" in catalog:
        users = users | {"num_items": 16, "assortment_size": 4, "item_quality": True}
        worlds["film-quality"] = _with_ids("Does it learn real items' quality?", items | users)
    if "taste" in catalog:
        worlds["real-users"] = _personal("Does it learn real people's tastes?", items | _REAL_USERS)
    return worlds


def chosen(wanted: object, catalog: Path | None, own: object = None) -> dict[str, World]:
    """The `wanted` worlds: names of known ones, and dicts of new ones. None means all known ones.

    `own` has the worlds of a spec file, which count as known.
    """
    known = with_catalog(catalog)
    if own is not None:
        known = known | _custom(own, known)
    if wanted is None:
        return known
    worlds = dict[str, World]()
    for entry in wanted if isinstance(wanted, list | tuple) else [wanted]:
        if not isinstance(entry, str):
            worlds |= _custom(entry, known | worlds)
        elif entry in known:
            worlds[entry] = known[entry]
        else:
            raise unknown("world", entry, known)
    if not worlds:
        raise InputError("worlds is empty. For all of them, leave it out.")
    return worlds


def _custom(environments: object, taken: Mapping[str, World]) -> dict[str, World]:
    if not isinstance(environments, Mapping):
        raise InputError('A world of your own needs a name, as in {"mine": environment}.')
    for name in environments:
        # It names a folder, and some file systems ignore case.
        if not re.fullmatch(r"\w([\w .=-]{0,78}\w)?", str(name)) or not isinstance(name, str):
            raise InputError(f"A world's name has letters, digits, spaces and _.=-, not {name!r}.")
        others = [*taken, *(environments.keys() - {name}), "worst"]  # A column of the heat map.
        if name.casefold() in {str(other).casefold() for other in others}:
            raise InputError(f"The name {name!r} is taken. Give your world another.")
    return {name: World("", environment, "auto", OWN) for name, environment in environments.items()}


def by_part(worlds: dict[str, World]) -> dict[int, dict[str, World]]:
    parts: dict[int, dict[str, World]] = {}
    for name, world in worlds.items():
        parts.setdefault(world.part, {})[name] = world
    return parts
