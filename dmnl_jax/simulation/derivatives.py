"""The one derivative of a run that is refused: that of its rewards by the agent's settings.

A run's derivative holds its offers and choices fixed. An agent's settings reach the rewards through
the offers alone, so that derivative is 0 wherever it exists, whatever a setting is worth.
"""

from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from dmnl_jax.agents.protocol import Agent
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve

T = TypeVar("T")


def decided_by_offers(result: T, names: tuple[str, ...], agent: Agent) -> T:
    """`result`, whose fields of these `names` refuse a gradient by the settings of `agent`."""
    leaves = jax.tree.leaves(agent)
    settings = [leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    if not settings:
        return result
    zero = _zero(settings)
    return evolve(result, **{name: getattr(result, name) + zero for name in names})


@jax.custom_jvp
def _zero(settings: list[Array]) -> Array:
    return jnp.zeros(())


@_zero.defjvp
def _tangent_of_zero(primals: Any, tangents: Any) -> Any:
    zero = _zero(*primals)
    of_any_setting = sum(jnp.sum(tangent).astype(zero.dtype) for tangent in tangents[0])
    return zero, _refused.bind(of_any_setting)


def _refuse(*_: Any) -> NoReturn:
    raise InputError(
        "Regret and reward cannot be differentiated by an agent's settings. Those act through "
        "discrete offers, so the gradient would be 0. Compare a grid of settings on the same "
        "seeds, or differentiate the agent's estimates, `update` or `log_likelihood`."
    )


def _transpose(cotangent: Any, tangent: Any) -> list[None]:
    if not isinstance(cotangent, ad.Zero):
        _refuse()
    return [None]


# A tangent that raises only if it is needed, which a rule of `custom_jvp` cannot tell.
_refused = core.Primitive("refused_tangent")
_refused.def_abstract_eval(lambda tangent: tangent)
_refused.def_impl(_refuse)
mlir.register_lowering(_refused, _refuse)
ad.deflinear2(_refused, _transpose)
batching.defvectorized(_refused)
