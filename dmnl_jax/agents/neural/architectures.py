"""The networks that `NeuralDMNL` takes, each as a pair of pure functions."""

import contextlib
import functools
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dmnl_jax.arrays import draws
from dmnl_jax.arrays.products import precision
from dmnl_jax.core.errors import InputError

_GAIN = 1.5  # of the hidden layer over the linear term, under the same prior and learning rate
_FORMS = (
    "network must be a pair of functions, (init, apply); a Flax or Equinox module; or a function "
    "from a key and d to an Equinox module"
)


def _with_nnx_constants(parameters: Any, source: Any) -> Any:
    """Flax NNX trains only its `Param`s, and not such variables as batch norm's statistics."""
    nnx = sys.modules.get("flax.nnx")  # Whoever has made such a module has imported it.
    if nnx is None:
        return parameters

    def is_constant(node: Any) -> bool:
        return isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param)

    def chosen(own: Any, other: Any) -> Any:
        return other if is_constant(own) else own

    return jax.tree.map(chosen, parameters, source, is_leaf=is_constant)


def _with_linen_constants(variables: Any, source: Any) -> Any:
    """Flax Linen trains only the collection "params"."""

    def chosen(path: Any, own: Any, other: Any) -> Any:
        return own if path[0].key == "params" else other

    return jax.tree.map_with_path(chosen, variables, source)


class Network(NamedTuple):
    """A network as pure functions.

    Attributes:
        init: from a key and d to the parameters.
        apply: from those and `[N, d]` to `[N]`.
        with_constants: from two sets of parameters to the first, with the second's arrays wherever
            they are not to be trained.
    """

    init: Callable[[Array, int], Any]
    apply: Callable[[Any, Array], Array]
    with_constants: Callable[[Any, Any], Any] = _with_nnx_constants


def perceptron(width: int) -> Network:
    """A linear term, plus one layer of `width` GELU units whose output starts at 0."""

    def init(key: Array, dim: int) -> dict[str, Array]:
        return {
            "linear": jnp.zeros(dim),
            "inner": draws.normal(key, 0, (dim, width)),
            "bias": draws.normal(key, 1, (width,)) / 2,
            "outer": jnp.zeros(width),
        }

    def apply(parameters: dict[str, Array], x: Array) -> Array:
        x = x / math.sqrt(x.shape[1])
        times = functools.partial(jnp.matmul, precision=precision())
        units = jax.nn.gelu(times(x, parameters["inner"]) + parameters["bias"])
        hidden = times(units, parameters["outer"]) * (_GAIN / math.sqrt(width))
        return times(x, parameters["linear"]) + hidden

    return Network(init, apply)


def is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and all(map(callable, value))


def as_setting(given: Any) -> Any:
    """A user's network as functions, which are static: a pair, or one that makes a module."""
    if is_pair(given):
        return tuple(given)
    if not callable(given) or isinstance(given, type):
        raise InputError(f"{_FORMS}; not {given!r:.60}.")
    if hasattr(given, "init") and hasattr(given, "apply"):
        return given.init, given.apply
    return given if jax.tree_util.all_leaves([given]) else functools.partial(_itself, given)


def _itself(module: Any, key: Array, dim: int) -> Any:
    return module


def from_setting(setting: Any) -> Network:
    """The network for what `as_setting` gave. What cannot be trained is refused as it starts."""
    init, apply, with_constants = _of_pair(*setting) if is_pair(setting) else _of_module(setting)

    def checked_init(key: Array, dim: int) -> Any:
        try:
            parameters = init(key, dim)
            _check_parameters(parameters)
            x = jax.ShapeDtypeStruct((2, dim), jnp.result_type(float))
            output = jax.eval_shape(functools.partial(apply), parameters, x)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The network does not run on {dim} features, with no key and no state of its own, "
                f"such as dropout or batch norm would need: {error!r:.300}"
            ) from error
        if not isinstance(output, jax.ShapeDtypeStruct):
            raise InputError("The network must give one number for each row, and nothing else.")
        return parameters

    return Network(checked_init, apply, with_constants)


def _of_pair(init: Callable[..., Any], apply: Callable[..., Any]) -> Network:
    module = getattr(init, "__self__", None)

    def init_either_way(key: Array, dim: int) -> Any:
        """Flax's `init` takes an example of the input, where ours takes its length."""
        if not hasattr(module, "apply"):
            with contextlib.suppress(TypeError, IndexError, AttributeError, ValueError):
                return init(key, dim)
        return init(key, jnp.zeros((1, dim)))

    if hasattr(module, "is_mutable_collection"):  # One of Linen's.
        return Network(init_either_way, apply, _with_linen_constants)
    return Network(init_either_way, apply)


def _of_module(make: Callable[[Array, int], Any]) -> Network:
    """A module is a pytree that maps one item's features. Its real arrays are the parameters."""

    def init(key: Array, dim: int) -> Any:
        if not callable(module := make(key, dim)):
            raise InputError(f"{_FORMS}. This function gave a {type(module).__name__}.")
        return jax.tree.map(lambda leaf: leaf if _is_real_array(leaf) else None, module)

    def apply(parameters: Any, x: Array) -> Array:
        rest = make(draws.seed_key(jnp.uint32(0)), x.shape[1])
        module = jax.tree.map(lambda fixed, own: fixed if own is None else own, rest, parameters)
        return jnp.asarray(jax.vmap(lambda row: module(row))(x))

    return Network(init, apply)


def _is_real_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _check_parameters(parameters: Any) -> None:
    if isinstance(parameters, Mapping) and "batch_stats" in parameters:
        raise InputError(
            "The network keeps batch statistics, which would be trained as if they were "
            "parameters. Its input is standardised already, so leave batch norm out."
        )
    for path, leaf in jax.tree.leaves_with_path(parameters):
        if not (isinstance(leaf, float) or _is_real_array(leaf)):
            raise InputError(
                f"The network's parameters must be real numbers, but {jax.tree_util.keystr(path)} "
                f"is {leaf!r:.40}. For a module, pass the function that makes it, with no apply."
            )
