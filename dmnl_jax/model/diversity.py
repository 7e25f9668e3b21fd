"""The set functions g, which score how diverse an offer is."""

import abc
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, Protocol, TypeGuard, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dmnl_jax.arrays.axes import largest, pick, row_indices, total
from dmnl_jax.arrays.batching import across_runs, call, is_batched, trusted
from dmnl_jax.arrays.control_flow import materialize
from dmnl_jax.core import settings
from dmnl_jax.core.capabilities import Capability, declares, has
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.grids import at_cells, grid_shape
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import FRACTION, POSITIVE, Real, is_traced
from dmnl_jax.model.context import Context, Diversity, attribute_of, categories_of, runs_in
from dmnl_jax.model.terms import ByTerm, Terms, stacked, terms_in


@runtime_checkable
class Strict(Protocol):
    """A diversity function that knows the ω of the paper's Definition 2."""

    def strictness(self, size: int) -> Real: ...


@runtime_checkable
class ReadsLevels(Protocol):
    """A diversity function for which built-in environments fill `Context.levels`."""

    @property
    def num_levels(self) -> int: ...


@runtime_checkable
class Bounded(Protocol):
    """A diversity function that knows the most that it can be, for offers of such a shape."""

    def largest_value(self, offer: Context) -> Real: ...


def score(diversity: Diversity | None, offer: Context, terms: Terms = ()) -> Array:
    """g(S), for one run or a batch, with a row for each of any `terms`. No function scores 0."""
    runs = runs_in(offer)
    if diversity is None:
        return jnp.zeros(runs)
    g = call(diversity, offer, runs)
    if sorted(terms_in(g)) != sorted(terms):
        raise InputError(
            f"g returns {', '.join(terms_in(g)) or 'one number'}, where "
            f"{', '.join(terms) or 'one number'} was expected. λ must have the same terms. If a g "
            "of your own fails on made-up items, list its terms in its attribute `terms`."
        )
    return cast(Array, stacked(g, terms))


def count_categories(offer: Context) -> Int[Array, "*runs"]:
    categories, filled = categories_of(offer), offer.mask
    slots = row_indices(len(filled), runs_in(offer))
    repeats = (categories[:, None] == categories) & filled[:, None] & (slots[:, None] < slots)
    is_new = jnp.where(filled, 1 - largest(repeats.astype(jnp.int32)), 0)
    return materialize(total(materialize(is_new)))


class CategoryDiversity(abc.ABC):
    """Base of the functions g(S) = h(number of categories in S).

    A subclass defines `of_count`. It gets the exact optimum at any N and greedy steps in O(N).
    """

    @abc.abstractmethod
    def of_count(self, count: Array, size: int) -> Any:
        """h(count), or a dict of named terms. `count` is a float scalar; `size` is K."""

    def __call__(self, offer: Context) -> Any:
        tables, count = count_scores(self, len(offer.mask), runs_in(offer)), count_categories(offer)
        return jax.tree.map(lambda table: pick(table, count), tables)


def counts_categories(diversity: Diversity | None) -> TypeGuard[CategoryDiversity]:
    """Whether g is its `of_count`. A subclass that replaces `__call__` may be anything."""
    return type(diversity).__call__ is CategoryDiversity.__call__


def never_falls(diversity: Diversity | None) -> bool:
    """Whether it is declared that one more item lowers no term of g."""
    return all(has(g, Capability.MONOTONE) for g in parts_of(diversity).values())


def parts_of(diversity: Diversity | None) -> Mapping[Any, Any]:
    """The functions that make up g, by the attribute that each reads. None is the categories."""
    if type(diversity) is ByAttribute:
        return diversity.functions
    return {} if diversity is None else {None: diversity}


def is_monotone(diversity: Diversity | None, weight: ByTerm, size: int) -> bool | None:
    """Whether it is known that one more item never lowers λ·g. None if a traced value decides."""
    if diversity is None:
        return True
    if is_traced(weight):
        return None
    weights = np.concatenate([np.ravel(each) for each in jax.tree.leaves(weight)])
    if not weights.any() or (weights < 0).any():
        return not weights.any()
    if never_falls(diversity):
        return True
    if not counts_categories(diversity):
        return False
    grid = grid_shape(diversity)
    runs = (math.prod(grid),)
    with jax.ensure_compile_time_eval():
        scores = count_scores(at_cells(diversity, grid, np.arange(runs[0])), size, runs)
    if is_traced(scores):
        return None
    return all((np.diff(np.asarray(x)[1:], axis=0) >= 0).all() for x in jax.tree.leaves(scores))


def count_scores(diversity: CategoryDiversity, size: int, runs: tuple[int, ...]) -> Any:
    """h(0) … h(K), `[K + 1, *runs]`, or a dict of those."""

    def table(function: CategoryDiversity) -> Any:
        counts = jnp.arange(size + 1, dtype=float)
        return jax.vmap(lambda count: function.of_count(count, size))(counts)

    if is_batched(diversity):
        scores = diversity.of_count(row_indices(size + 1, runs).astype(float), size)
    else:
        scores = across_runs(table, diversity, runs)(diversity)
    shape = (size + 1, *runs)
    return jax.tree.map(lambda table: jnp.broadcast_to(jnp.asarray(table, float), shape), scores)


def knows_largest_score(diversity: Diversity | None) -> bool:
    return isinstance(diversity, Bounded) or counts_categories(diversity)


def largest_score(diversity: Any, offer: Context) -> Float[Array, "*runs"]:
    """The most that g can be for K items of any kind. NaN unless that is above 0."""
    runs = runs_in(offer)
    if not isinstance(diversity, Bounded):
        found = largest(count_scores(diversity, len(offer.mask), runs))
    elif jax.tree_util.all_leaves([diversity]):
        found = call(diversity.largest_value, offer, runs)
    else:
        lifted: Any = across_runs(type(diversity).largest_value, diversity, runs)
        found = lifted(diversity, offer)
    return jnp.where(found > 0, found, jnp.nan)


def _saturation(rho: Real, amount: Real) -> Array:
    """1 - ρ^amount, accurate also for ρ near 1."""
    return -jnp.expm1(amount * jnp.log(rho))


@declares(Capability.MONOTONE)
@trusted
@pytree
class ExponentialDecay(CategoryDiversity):
    """g(S) = 1 + ρ + … + ρⁿ⁻¹ for an assortment of n categories.

    Attributes:
        rho: ρ in (0, 1), what each further category is worth relative to the one before.
        normalize: divide by the value at K categories, so that g ≤ 1 as Assumption 1 asks.
    """

    rho: Real = settings.real(0.5, FRACTION)
    _: KW_ONLY
    normalize: bool = settings.option(True, False)

    def of_count(self, count: Array, size: int) -> Array:
        """h(count), for assortments of at most `size` items."""
        return _saturation(self.rho, count) / _saturation(self.rho, size if self.normalize else 1)

    def strictness(self, size: int) -> Real:
        """ω = 1 - ρ, for assortments of any `size`."""
        return 1 - self.rho


@declares(Capability.MONOTONE)
@trusted
@pytree
class PolynomialDecay(CategoryDiversity):
    """g(S) = nᵅ for an assortment of n categories.

    Attributes:
        exponent: the α of the paper's Example 1, in (0, 1).
        normalize: divide by the value at K categories, so that g ≤ 1 as Assumption 1 asks.
    """

    exponent: Real = settings.real(0.5, FRACTION)
    _: KW_ONLY
    normalize: bool = settings.option(True, False)

    def of_count(self, count: Array, size: int) -> Array:
        """h(count), for assortments of at most `size` items."""
        share = jnp.where(count > 0, count / (size if self.normalize else 1), 1)  # for the gradient
        return jnp.where(count > 0, jnp.exp(self.exponent * jnp.log(share)), 0)

    def strictness(self, size: int) -> Real:
        """ω = 1 - (2M / (2M + 1))¹⁻ᵅ, where an assortment holds at most M = `size` categories."""
        return _saturation(2 * size / (2 * size + 1), 1 - self.exponent)


@declares(Capability.MONOTONE)
@trusted
@pytree
class LevelCoverage:
    """g(S) = k·(1 - ρ^c(S)), where c(S) sums each attribute's highest level in S (Example 2).

    Attributes:
        rho: ρ in (0, 1).
        num_levels: n, where `Context.levels` takes the values 0, 1/n, …, 1.
        scale: k.
        normalize: divide by 1 - ρᴹ, so that g = k when all M attributes are at level 1.
    """

    rho: Real = settings.real(0.5, FRACTION)
    _: KW_ONLY
    num_levels: int = settings.size(1)
    scale: Real = settings.real(1.0, POSITIVE)
    normalize: bool = settings.option(True, False)

    def __call__(self, offer: Context) -> Array:
        if offer.levels is None:
            raise InputError("LevelCoverage reads attribute levels: give Context.levels.")
        covered = largest(jnp.where(offer.mask[:, None], offer.levels, 0))
        value = _saturation(self.rho, total(covered)) * self.scale
        return value / _saturation(self.rho, len(covered)) if self.normalize else value

    def largest_value(self, offer: Context) -> Real:
        """g where all of the offer's M attributes are at level 1."""
        count = np.shape(offer.levels)[1]  # type: ignore[arg-type]
        return self.scale if self.normalize else _saturation(self.rho, count) * self.scale

    def strictness(self, size: int) -> Real:
        """ω = 1 - ρ^(1/n), for assortments of any `size`."""
        return _saturation(self.rho, 1 / self.num_levels)


@declares(Capability.MONOTONE)
@trusted
@pytree
class LearnedShape(CategoryDiversity):
    """A term for each number of categories, so that agents learn what each further one is worth.

    For n = 2 … K, the term "at_least_n" is 1 if S has n categories or more, and otherwise 0. Its
    weight may have either sign.
    """

    def of_count(self, count: Array, size: int) -> dict[str, Array]:
        """The terms, for assortments of at most `size` items."""
        return {name: jnp.asarray(count >= n, float) for name, n in self._counts(size).items()}

    def _counts(self, size: int) -> dict[str, int]:
        if size < 2:
            raise InputError("LearnedShape needs an assortment_size of 2 or more.")
        return {f"at_least_{n}": n for n in range(2, size + 1)}


@pytree
class _PlainFunction:
    """Keeps a function static inside a dict, where it would be a leaf."""

    function: Diversity

    def __call__(self, offer: Context) -> Any:
        return self.function(offer)


@trusted
@pytree
class ByAttribute:
    """A g for each attribute: `ByAttribute(genre=ExponentialDecay(), brand=ExponentialDecay())`.

    Each function gets its attribute as the offer's `categories`, and its term takes the
    attribute's name. If it has terms of its own, they are named as in "genre_at_least_2". The name
    "category" stands for `Context.categories`.

    Attributes:
        functions: the same as a dict, for names that are no keywords.
    """

    functions: dict[str, Diversity]

    def __init__(self, functions: Mapping[str, Diversity] | None = None, **more: Diversity) -> None:
        if not isinstance(functions, Mapping | None) or not (functions or more):
            raise InputError("Name each attribute, as in ByAttribute(brand=ExponentialDecay()).")
        wrapped = {}
        for name, g in {**(functions or {}), **more}.items():
            check_diversity_function(f"The g of {name}", "None" if g is None else g)
            wrapped[str(name)] = _PlainFunction(g) if jax.tree_util.all_leaves([g]) else g
        vars(self).update(functions=wrapped)

    def __call__(self, offer: Context) -> Any:
        def score_of(name: str, g: Diversity) -> Any:
            return call(g, evolve(offer, categories=attribute_of(offer, name)), runs_in(offer))

        return joined_terms({name: score_of(name, g) for name, g in self.functions.items()})


def joined_terms(by_attribute: Mapping[Any, Any]) -> Any:
    """The value of g, from that of each of its `parts_of`."""
    if None in by_attribute:
        return by_attribute[None]
    terms: dict[str, Any] = {}
    for attribute, value in by_attribute.items():
        if isinstance(value, Mapping):
            terms |= {f"{attribute}_{name}": term for name, term in value.items()}
        else:
            terms[attribute] = value
    return terms


def check_diversity_function(name: str, value: Any) -> None:
    if value is not None and (not callable(value) or isinstance(value, type)):
        raise InputError(
            f"{name} must be a function of an offer, such as ExponentialDecay(), not {value!r}."
        )
