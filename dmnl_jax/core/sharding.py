"""Running our code under explicit sharding, which is the default of `jax.make_mesh`.

There each operation must say how its result is sharded, and `vmap` fails on many that mix mapped
and unmapped arrays. So our functions let the compiler shard their intermediate values, as on an
automatic mesh.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh

T = TypeVar("T")


def explicit_mesh_of(tree: Any) -> Any:
    """The mesh of a traced array in `tree` that has explicit axes, or None."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            sharding = getattr(jax.typeof(leaf), "sharding", None)  # A reference has none.
            if sharding is not None and sharding.mesh.explicit_axes:
                return sharding.mesh
    return None


def with_automatic_axes(
    function: Callable[..., T], mesh: AbstractMesh, spec: jax.P | None = None
) -> Callable[..., T]:
    """`function`, run with the explicit axes of `mesh` made automatic.

    Its results are sharded by `spec`, or else replicated, except along an axis that `vmap` maps.
    """

    def automatic(*args: Any, **kwargs: Any) -> Any:
        arrays, with_arrays = _arrays_in((args, kwargs))
        with_results = []

        def on_arrays(*arrays: jax.Array) -> list[jax.Array]:
            args, kwargs = with_arrays(arrays)
            results, rebuild = _arrays_in(function(*args, **kwargs))
            with_results.append(rebuild)
            return results

        with jax.sharding.use_abstract_mesh(mesh):
            options: Any = {"axes": mesh.explicit_axes, "out_sharding": spec or jax.P()}
            results = jax.sharding.auto_axes(on_arrays, **options)(*arrays)
        return with_results[0](results)

    return automatic


def _arrays_in(tree: Any) -> tuple[list[jax.Array], Callable[[Iterable[jax.Array]], Any]]:
    """The JAX arrays in `tree`, and a function that rebuilds `tree` with other arrays."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(arrays: Iterable[jax.Array]) -> Any:
        new = iter(arrays)
        replaced = [next(new) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
        return jax.tree.unflatten(structure, replaced)

    return [leaf for leaf in leaves if isinstance(leaf, jax.Array)], rebuild
