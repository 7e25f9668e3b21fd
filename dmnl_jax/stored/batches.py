"""A batch's progress as plain arrays, to store or to send."""

import dataclasses
from pathlib import Path

from dmnl_jax.simulation.executor import Progress
from dmnl_jax.simulation.interaction import Carry
from dmnl_jax.stored import files
from dmnl_jax.stored.migrations import Arrays
from dmnl_jax.stored.states import named_leaves, with_leaves


@dataclasses.dataclass(frozen=True)
class _PlainCarry:
    arrays: Arrays

    def __call__(self, shapes: Carry) -> Carry:
        carry: Carry = with_leaves(shapes, self.arrays, "A checkpoint")
        return carry


def portable(progress: Progress) -> Progress:
    """`progress` with none of JAX's arrays or users' classes in it."""
    if not isinstance(progress.carry, Carry):
        return progress
    return dataclasses.replace(progress, carry=_PlainCarry(named_leaves(progress.carry)))


def write_batch(path: Path, progress: Progress, with_carry: bool) -> None:
    arrays = {"records": progress.records, "finite": progress.finite, "failures": progress.failures}
    if with_carry:
        carry = portable(progress).carry
        assert isinstance(carry, _PlainCarry)
        arrays |= carry.arrays
    files.write_arrays(path, "batch", {"round": progress.round}, arrays)


def read_batch(path: Path) -> Progress:
    header, arrays = files.read_arrays(path, "batch")
    carry = _PlainCarry(arrays) if ".round" in arrays else None
    return Progress(header["round"], carry, arrays["records"], arrays["failures"])
