"""What a trace tells: whether users' own code still computes the same, and how much work it is."""

import hashlib
import math
import re
import uuid
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from dmnl_jax.core.pytrees import is_key

_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "iota", "stop_gradient")
_LOOK_UPS = ("gather", "slice", "dynamic_slice", "dynamic_update_slice")


class Fingerprint(NamedTuple):
    """Equal for two traces if one's program can serve the other.

    Attributes:
        digest: of all but names, addresses and callbacks. Another version of JAX or of ours may
            give another.
        callbacks: the kinds of call back to Python that it makes, such as "pure_callback".
        occasion: new in each trace that has callbacks, since those may have changed unseen.
    """

    digest: str
    callbacks: frozenset[str]
    occasion: uuid.UUID | None


def fingerprint(program: core.ClosedJaxpr, *settings: Any) -> Fingerprint:
    """That of `program`, with any `settings` that it does not show."""
    names = {equation.primitive.name for equation in equations(program)}
    digest, callbacks = hashlib.sha256(), frozenset(name for name in names if "callback" in name)
    for part in _parts([program, *settings]):
        digest.update(part if isinstance(part, bytes) else f"{part};".encode())
    return Fingerprint(digest.hexdigest()[:24], callbacks, uuid.uuid4() if callbacks else None)


def equations(program: Any) -> Iterator[Any]:
    """Every operation of `program`, those inside its loops and calls too."""
    for equation in program.eqns:
        yield equation
        for inner in _inner(equation):
            yield from equations(inner)


def work(program: Any) -> float:
    """Roughly, how many numbers `program` computes. An open loop counts as two passes."""

    def of(equation: Any) -> float:
        name, touched = equation.primitive.name, [*equation.invars, *equation.outvars]
        if inner := _inner(equation):
            passes = equation.params.get("length", 2 if name == "while" else 1)
            return float(passes * sum(map(work, inner)))
        if name in _LOOK_UPS:  # In however long a table.
            touched = equation.invars[1:] if name == "dynamic_update_slice" else equation.outvars
        sizes = (math.prod(getattr(var.aval, "shape", ())) for var in touched)
        return 0 if name in _VIEWS else max(sizes, default=0)

    return sum(map(of, program.eqns))


def work_in_scope(program: Any, scope: str) -> float:
    """The `work` of what `program` does within `jax.named_scope(scope)`."""
    within = [eqn for eqn in program.eqns if scope in str(eqn.source_info.name_stack)]
    return work(program.replace(eqns=within))


def numbers_computed(program: Any) -> int:
    """The size of all the arrays that `program` makes, in every pass of its loops."""

    def of(equation: Any) -> int:
        if inner := _inner(equation):
            return int(equation.params.get("length", 1) * sum(map(numbers_computed, inner)))
        return sum(math.prod(getattr(var.aval, "shape", ())) for var in equation.outvars)

    return sum(map(of, program.eqns))


def _inner(equation: Any) -> list[Any]:
    return list(core.jaxprs_in_params(equation.params))


def _parts(value: Any) -> Iterator[str | bytes]:
    if hasattr(value, "eqns"):
        yield from _parts(list(getattr(value, "consts", ())))
        yield from _operations(getattr(value, "jaxpr", value))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _parts(item)
    elif isinstance(value, jax.core.Tracer):  # Captured from an enclosing `jit`.
        yield str(value.aval)
    elif hasattr(value, "dtype") and hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        yield from (f"{array.dtype}{array.shape}", array.tobytes())
    elif not callable(value):
        yield re.sub(r"0x[0-9a-f]+", "", repr(value))


def _operations(program: core.Jaxpr) -> Iterator[str | bytes]:
    numbers = {var: n for n, var in enumerate([*program.constvars, *program.invars])}

    def operands(atoms: Any) -> Iterator[str | bytes]:
        for atom in atoms:
            yield from _parts(atom.val) if isinstance(atom, core.Literal) else [f"v{numbers[atom]}"]

    for equation in program.eqns:
        yield equation.primitive.name
        yield from operands(equation.invars)
        for name, parameter in sorted(equation.params.items()):
            if name != "name":
                yield from _parts(parameter)
        for var in equation.outvars:
            numbers[var] = len(numbers)
            yield str(var.aval)
    yield from operands(program.outvars)
