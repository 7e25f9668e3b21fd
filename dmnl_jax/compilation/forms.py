"""The forms in which code is traced: for a CPU or an accelerator, and for few or many features.

A CPU is fast with rolled loops that end as soon as they can. An accelerator pays for each kernel
that it launches, and more for each decision that the host must wait for. The array layer reads the
current form, so the mathematics above it is written only once.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import lax

T = TypeVar("T")


class Form(enum.Enum):
    CPU = enum.auto()
    QUICK = enum.auto()  # For a small job on a CPU: few operations, so that it compiles quickly.
    ACCELERATOR = enum.auto()  # Every loop has a fixed length, and every branch runs.
    OPEN_LOOPS = enum.auto()  # As ACCELERATOR, but a search runs until it converges.

    @property
    def is_accelerator(self) -> bool:
        return self in (Form.ACCELERATOR, Form.OPEN_LOOPS)


# Part of `jit`'s cache key. It is None in a user's own program, whose device is not known.
in_form: Any = jax.make_user_context(None)


def form_for(platform: str, quick: bool = False, accelerator: Form = Form.ACCELERATOR) -> Form:
    if platform != "cpu":
        return accelerator
    return Form.QUICK if quick else Form.CPU


def is_users_program() -> bool:
    """Whether what is being traced is part of a user's own program, and not of one of ours."""
    return in_form.value is None


def is_accelerator() -> bool:
    """Whether what is being traced is known to be for an accelerator."""
    return in_form.value is not None and bool(in_form.value.is_accelerator)


def is_quick() -> bool:
    """Whether what is being traced should compile quickly, at the cost of vectorisation."""
    return in_form.value is Form.QUICK


def reduces_in_order() -> bool:
    """Whether `lax.reduce` is known to visit the elements in order, from the first."""
    return in_form.value in (Form.CPU, Form.QUICK)


def by_platform(function: Callable[[], T], accelerator: Form = Form.OPEN_LOOPS) -> T:
    """`function()` in the form that is set, or else in that of the platform it is compiled for."""
    if in_form.value is not None:
        return function()

    def traced_in(form: Form) -> T:
        with in_form(form):
            return function()

    cpu, default = (functools.partial(traced_in, form) for form in (Form.CPU, accelerator))
    return cast(T, lax.platform_dependent(cpu=cpu, default=default))


def with_open_loops() -> Any:
    """A context in which every `search` runs until it converges."""
    return in_form(Form.OPEN_LOOPS if in_form.value is Form.ACCELERATOR else in_form.value)


MANY_FEATURES = 48
"""Below this, elementwise arithmetic across runs is faster than a matrix product for each run."""


def are_many(features: int) -> bool:
    return features >= MANY_FEATURES
