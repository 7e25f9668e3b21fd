"""Reads traces: a fingerprint that shows whether users' code has changed, and a count of work."""

import functools
import hashlib
import math
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from dmnl_jax.core.pytrees import is_key

Program: TypeAlias = core.Jaxpr | core.ClosedJaxpr

_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "iota", "stop_gradient")
_LOOK_UPS = ("gather", "slice", "dynamic_slice", "dynamic_update_slice")
_PLAIN_PRIMITIVES = {
    *("geqrf", "platform_index", "random_unwrap", "random_wrap"),  # JAX exports all but these.
    *(
        value.name
        for module in (primitives, jax.lax, jax.lax.linalg)
        for value in vars(module).values()
        if isinstance(value, core.Primitive)
    ),
}


class Fingerprint(NamedTuple):
    """Equal for two traces if one's program can serve the other.

    Attributes:
        digest: a hash of the trace, without names, addresses and callbacks. It may change with the
            version of JAX or of this package.
        callbacks: the kinds of callback to Python that it makes, such as "pure_callback".
        nonce: unique to each trace that has callbacks, since their code may have changed unseen.
        is_complete: whether it has only JAX's plain primitives, so that it hides no code at all.
    """

    digest: str
    callbacks: frozenset[str]
    nonce: uuid.UUID | None
    is_complete: bool


def fingerprint(program: core.ClosedJaxpr, *settings: object) -> Fingerprint:
    """The fingerprint of `program`, and of any `settings` that its trace does not show."""
    hasher = _Hasher()
    digest = hasher.digest(hasher.tokens([program, *settings]))
    callbacks = frozenset(name for name in hasher.primitives if "callback" in name)
    nonce = uuid.uuid4() if callbacks else None
    return Fingerprint(digest, callbacks, nonce, hasher.primitives <= _PLAIN_PRIMITIVES)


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


class _Hasher:
    """Describes a trace in words that are the same in every process."""

    def __init__(self) -> None:
        self.primitives: set[str] = set()
        self._digests: dict[core.Jaxpr, str] = {}  # A trace calls the same functions many times.
        self._text_of_type = functools.cache(str)

    @staticmethod
    def digest(tokens: Iterable[str]) -> str:
        return hashlib.sha256(";".join(tokens).encode()).hexdigest()[:24]

    def tokens(self, value: Any) -> Iterator[str]:
        if hasattr(value, "eqns"):
            yield from self.tokens(list(getattr(value, "consts", ())))
            jaxpr = getattr(value, "jaxpr", value)
            if jaxpr not in self._digests:
                self._digests[jaxpr] = self.digest(self._equation_tokens(jaxpr))
            yield self._digests[jaxpr]
        elif isinstance(value, list | tuple):
            yield f"({len(value)}"
            for item in value:
                yield from self.tokens(item)
        elif value is None or type(value) in (bool, int, float):
            yield repr(value)
        elif isinstance(value, jax.core.Tracer):  # Captured from an enclosing `jit`.
            yield str(value.aval)
        elif hasattr(value, "dtype") and hasattr(value, "__array__") and not callable(value):
            array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
            yield f"{self._text_of_type(array.dtype)}{array.shape}"
            yield hashlib.sha256(array.tobytes()).hexdigest()
        elif not callable(value):
            yield re.sub(r"0x[0-9a-f]+", "", repr(value))

    def _equation_tokens(self, program: core.Jaxpr) -> Iterator[str]:
        numbers = {var: n for n, var in enumerate([*program.constvars, *program.invars])}

        def operands(atoms: Iterable[core.Var | core.Literal]) -> Iterator[str]:
            for atom in atoms:
                if isinstance(atom, core.Literal):
                    yield from self.tokens(atom.val)
                else:
                    yield f"v{numbers[atom]}"

        for equation in program.eqns:
            self.primitives.add(equation.primitive.name)
            yield equation.primitive.name
            yield from operands(equation.invars)
            for name, parameter in sorted(equation.params.items()):
                if name != "name":
                    yield from self.tokens(parameter)
            for var in equation.outvars:
                numbers[var] = len(numbers)
                yield self._text_of_type(var.aval)
        yield from operands(program.outvars)
