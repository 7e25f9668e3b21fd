"""Reads traces: a fingerprint that shows whether users' code has changed, and a count of work."""

import hashlib
import math
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend import core

from dmnl_jax.core.pytrees import is_key

Program: TypeAlias = core.Jaxpr | core.ClosedJaxpr

_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "iota", "stop_gradient")
_LOOK_UPS = ("gather", "slice", "dynamic_slice", "dynamic_update_slice")


class Fingerprint(NamedTuple):
    """Equal for two traces if one's program can serve the other.

    Attributes:
        digest: a hash of the trace, without names, addresses and callbacks. It may change with the
            version of JAX or of this package.
        callbacks: the kinds of callback to Python that it makes, such as "pure_callback".
        nonce: unique to each trace that has callbacks, since their code may have changed unseen.
    """

    digest: str
    callbacks: frozenset[str]
    nonce: uuid.UUID | None


def fingerprint(program: core.ClosedJaxpr, *settings: object) -> Fingerprint:
    """The fingerprint of `program`, and of any `settings` that its trace does not show."""
    names = {equation.primitive.name for equation in equations(program)}
    digest, callbacks = hashlib.sha256(), frozenset(name for name in names if "callback" in name)
    for part in _tokens([program, *settings]):
        digest.update(part if isinstance(part, bytes) else f"{part};".encode())
    return Fingerprint(digest.hexdigest()[:24], callbacks, uuid.uuid4() if callbacks else None)


def equations(program: Program) -> Iterator[core.JaxprEqn]:
    """Every operation of `program`, those inside its loops and calls too."""
    for equation in program.eqns:
        yield equation
        for inner in _inner_programs(equation):
            yield from equations(inner)


def work(program: Program) -> float:
    """Roughly, how many numbers `program` computes. An open loop counts as two passes."""

    def work_of(equation: core.JaxprEqn) -> float:
        name = equation.primitive.name
        if inner := _inner_programs(equation):
            passes = equation.params.get("length", 2 if name == "while" else 1)
            return float(passes * sum(map(work, inner)))
        touched: Sequence[core.Var | core.Literal] = [*equation.invars, *equation.outvars]
        if name in _LOOK_UPS:  # These cost the same however long the table is.
            touched = equation.invars[1:] if name == "dynamic_update_slice" else equation.outvars
        return 0 if name in _VIEWS else max(map(size_of, touched), default=0)

    return sum(map(work_of, program.eqns))


def work_in_scope(program: Any, scope: str) -> float:
    """The `work` of what `program` does within `jax.named_scope(scope)`."""
    within = [eqn for eqn in program.eqns if scope in str(eqn.source_info.name_stack)]
    return work(program.replace(eqns=within))


def numbers_computed(program: Program) -> int:
    """The size of all the arrays that `program` makes, in every pass of its loops."""

    def numbers_of(equation: core.JaxprEqn) -> int:
        if inner := _inner_programs(equation):
            return int(equation.params.get("length", 1) * sum(map(numbers_computed, inner)))
        return sum(map(size_of, equation.outvars))

    return sum(map(numbers_of, program.eqns))


def size_of(variable: core.Var | core.Literal) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _inner_programs(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    return list(core.jaxprs_in_params(equation.params))


def _tokens(value: Any) -> Iterator[str | bytes]:
    """The text and bytes to hash for `value`, which are the same in every process."""
    if hasattr(value, "eqns"):
        yield from _tokens(list(getattr(value, "consts", ())))
        yield from _equation_tokens(getattr(value, "jaxpr", value))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tokens(item)
    elif isinstance(value, jax.core.Tracer):  # Captured from an enclosing `jit`.
        yield str(value.aval)
    elif hasattr(value, "dtype") and hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        yield from (f"{array.dtype}{array.shape}", array.tobytes())
    elif not callable(value):
        yield re.sub(r"0x[0-9a-f]+", "", repr(value))


def _equation_tokens(program: core.Jaxpr) -> Iterator[str | bytes]:
    numbers = {var: n for n, var in enumerate([*program.constvars, *program.invars])}

    def operands(atoms: Iterable[core.Var | core.Literal]) -> Iterator[str | bytes]:
        for atom in atoms:
            if isinstance(atom, core.Literal):
                yield from _tokens(atom.val)
            else:
                yield f"v{numbers[atom]}"

    for equation in program.eqns:
        yield equation.primitive.name
        yield from operands(equation.invars)
        for name, parameter in sorted(equation.params.items()):
            if name != "name":
                yield from _tokens(parameter)
        for var in equation.outvars:
            numbers[var] = len(numbers)
            yield str(var.aval)
    yield from operands(program.outvars)
