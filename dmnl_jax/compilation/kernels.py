"""Asks XLA to compile much of a CPU's program as one kernel, in place of hundreds of small ones.

This is experimental, and XLA aborts the process if a kernel has a parameter that nothing uses. So
it is used only on the versions of JAX on which benchmarks/compile_grid.py has passed. JAX 0.12 does
it by default.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend import core

from dmnl_jax.compilation import jaxprs

IS_SUPPORTED = jax.__version__ in ("0.10.2", "0.11.2")

# XLA cannot put these operations in a kernel, or runs them slowly there.
_NEED_THE_RUNTIME = ("dot", "conv_general", "scatter", "sort", "top_k", "cholesky", "triangular")
_LARGEST_ARRAY = 4000  # Beyond this, an operation is long enough to be a kernel of its own.


def as_one(function: Callable[..., Any], donated: int | None = None) -> Callable[..., Any]:
    """`function` as one kernel. Its result may reuse the memory of the argument `donated`."""
    from jax.experimental.scheduling_groups import xla_metadata_call

    def with_arguments(*arguments: Any) -> Any:
        # Each argument is also a result, which the barrier below keeps, so that it is used. An
        # empty one would still be dropped.
        return function(*arguments), [x for number, x in enumerate(arguments) if number != donated]

    def one_kernel(*arguments: Any) -> Any:
        marked = xla_metadata_call(with_arguments, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(marked(*arguments))[0]

    return one_kernel


def with_loops_as_kernels(part: Any) -> Any:
    """A jaxpr with each short loop over small arrays as one kernel, between its matrix products.

    `part` may also be any parameter of an equation. Only the jaxprs in it are rewritten.
    """
    if isinstance(part, core.Jaxpr):  # From JAX 0.11, so is a closed one.
        return part.replace(eqns=[_rewritten(equation) for equation in part.eqns])
    if isinstance(part, core.ClosedJaxpr):
        return part.replace(jaxpr=with_loops_as_kernels(part.jaxpr))
    return tuple(map(with_loops_as_kernels, part)) if type(part) is tuple else part


def _rewritten(equation: core.JaxprEqn) -> Any:
    if not any(core.jaxprs_in_params(equation.params)):
        return equation
    if not _is_small_loop(equation):
        params = {name: with_loops_as_kernels(x) for name, x in equation.params.items()}
        return equation.replace(params=params)

    def loop(*operands: jax.Array) -> Any:
        return equation.primitive.bind(*operands, **equation.params)

    def kernel(*operands: jax.Array) -> Any:
        # XLA would move a constant operand into the kernel, and leave its parameter unused.
        return as_one(loop)(*lax.optimization_barrier(operands))

    (call,) = jax.make_jaxpr(jax.jit(kernel))(*(var.aval for var in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _is_small_loop(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name != "scan":
        return False
    return all(map(_fits_a_kernel, [equation, *jaxprs.equations(equation.params["jaxpr"])]))


def _fits_a_kernel(equation: core.JaxprEqn) -> bool:
    is_plain = not equation.effects and not equation.primitive.name.startswith(_NEED_THE_RUNTIME)
    return is_plain and all(0 < jaxprs.size_of(var) <= _LARGEST_ARRAY for var in equation.invars)
