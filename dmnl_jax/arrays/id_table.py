"""A table with a row for each id, of which a round reads and writes only a few."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.arrays import control_flow
from dmnl_jax.arrays.batching import RunsFirst
from dmnl_jax.arrays.control_flow import materialize
from dmnl_jax.compilation import forms
from dmnl_jax.core.pytrees import evolve, pytree

T = TypeVar("T")


@pytree
class IdTable(RunsFirst):
    """Real and whole numbers for each id.

    Runs come first here, so that a row is contiguous in memory and `vmap` moves nothing. Rows go in
    and out with runs last, as everywhere else. A spare last row receives the writes that are
    dropped: those to an id out of range, and all writes while `is_open` is false.
    """

    reals: Float[Array, "*runs ids+1 R"]
    wholes: Int[Array, "*runs ids+1 W"]
    is_open: Bool[Array, ""] | None = None

    @classmethod
    def zeros(cls, num_ids: int, reals: int, wholes: int, runs: tuple[int, ...]) -> "IdTable":
        rows = (*runs, num_ids + 1)
        return cls(jnp.zeros((*rows, reals)), jnp.zeros((*rows, wholes), jnp.int32))

    @property
    def length(self) -> int:
        """The number of ids."""
        return int(self.reals.shape[-2]) - 1

    def read(
        self, ids: Int[Array, "N *runs"]
    ) -> tuple[Float[Array, "N R *runs"], Int[Array, "N W *runs"]]:
        rows = self._rows(ids)

        def gathered(cells: Array) -> Array:
            values = (
                _flat(cells).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
            )
            return jnp.moveaxis(values.reshape(*rows.shape, cells.shape[-1]), -1, 1)

        # Together, so that XLA sees both read before either is written, and copies neither.
        return control_flow.together((gathered(self.reals), gathered(self.wholes)))

    def written(self, ids: Int[Array, "K *runs"], reals: Array, wholes: Array) -> "IdTable":
        """The table with new rows for `ids`. An id of -1 writes nothing."""
        ids = ids if self.is_open is None else jnp.where(self.is_open, ids, -1)
        rows = self._rows(ids).ravel()
        new = [_flat(jnp.moveaxis(x, 1, -1)) for x in (reals, wholes)]
        tables = control_flow.with_rows([_flat(self.reals), _flat(self.wholes)], rows, new)
        reals, wholes = tables[0].reshape(self.reals.shape), tables[1].reshape(self.wholes.shape)
        return IdTable(reals, wholes, self.is_open)

    def _rows(self, ids: Array) -> Array:
        *runs, length, _ = self.reals.shape
        starts = length * jnp.arange(math.prod(runs), dtype=jnp.int32).reshape(runs)
        return materialize(starts + jnp.where((ids >= 0) & (ids < length), ids, length - 1))


def when(condition: Array, step: Callable[[T], T], state: T, only_writes: bool) -> T:
    """`control_flow.when`, for a `state` that holds large tables.

    An accelerator has no branch, so it would select between two whole tables. If `step`
    `only_writes` rows of them, the tables are closed instead where `condition` fails, which drops
    the writes.
    """
    if not (forms.is_accelerator() and only_writes):
        return control_flow.when(condition, step, state)

    def is_table(node: object) -> bool:
        return isinstance(node, IdTable)

    def gated(node: Any) -> Any:
        if not is_table(node):
            return node
        return evolve(node, is_open=condition if node.is_open is None else condition & node.is_open)

    def chosen(new: Any, old: Any) -> Any:
        return evolve(new, is_open=old.is_open) if is_table(new) else jnp.where(condition, new, old)

    after = step(jax.tree.map(gated, state, is_leaf=is_table))
    return cast(T, jax.tree.map(chosen, after, state, is_leaf=is_table))


def _flat(cells: Array) -> Array:
    """The rows of all runs. XLA would copy a single column to change its layout, so it is 1-D."""
    return cells.ravel() if cells.shape[-1] == 1 else cells.reshape(-1, cells.shape[-1])
