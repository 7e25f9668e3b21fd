"""A check of the paper's assumptions on a diversity function, by trying every small set."""

import dataclasses
import itertools
import math

import jax
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.settings import FINITE, check_size
from dmnl_jax.model.context import Context, Diversity
from dmnl_jax.model.diversity import score

_MAX_SETS = 200_000


@dataclasses.dataclass(frozen=True)
class Witness:
    """Sets S ⊆ S' and an item outside both, with what that item adds to g on each."""

    smaller: tuple[int, ...]
    larger: tuple[int, ...]
    item: int
    gain_on_smaller: float
    gain_on_larger: float


@dataclasses.dataclass(frozen=True)
class DiversityCheck:
    """What `check_diversity` found.

    Attributes:
        monotone: whether no item lowers g.
        submodular: whether no item adds more to a larger set.
        strictness: the largest ω of the paper's Definition 2, from 0 to 1. None unless g is
            monotone and submodular.
        witness: sets that break monotonicity; else that break submodularity; else that attain ω.
    """

    monotone: bool
    submodular: bool
    strictness: float | None
    witness: Witness | None


@lenient
def check_diversity(diversity: Diversity, context: Context, size: int) -> DiversityCheck:
    """Whether g is monotone and submodular on the sets of at most `size` (K) of the N items.

    It evaluates up to 200,000 sets in float64. Differences below 1e-6 of g's largest value count
    as ties, since g may round to float32 inside.
    """
    size = check_size("size", size)
    items = np.flatnonzero(context.mask).tolist()
    if (count := sum(math.comb(len(items), k) for k in range(size + 1))) > _MAX_SETS:
        raise InputError(
            f"{len(items)} items have {count:,} sets of at most {size}, and the limit is "
            f"{_MAX_SETS:,}. Check fewer items or a smaller size."
        )
    sets = [s for k in range(size + 1) for s in itertools.combinations(items, k)]
    values = _scores(diversity, context, sets, size)
    FINITE.check("The diversity of every set, the empty one included,", values)
    g, tie = dict(zip(sets, values.tolist(), strict=True)), 1e-6 * float(np.abs(values).max())

    def without(members: tuple[int, ...], item: int) -> tuple[int, ...]:
        return tuple(member for member in members if member != item)

    # Pairs that differ by one item are enough: longer chains multiply their ratios.
    falling = growing = tightest = None
    largest_ratio = 0.0
    for whole in sets:
        for item in whole:
            larger = without(whole, item)
            gain = g[whole] - g[larger]
            if gain < -tie:
                falling = falling or Witness(larger, larger, item, gain, gain)
            for other in larger:
                smaller = without(larger, other)
                before = g[without(whole, other)] - g[smaller]
                if gain > before + tie:
                    growing = growing or Witness(smaller, larger, item, before, gain)
                elif min(before, g[larger] - g[smaller]) > tie and gain / before > largest_ratio:
                    largest_ratio = gain / before
                    tightest = Witness(smaller, larger, item, before, gain)
    strictness = None if falling or growing else max(1 - largest_ratio, 0.0)
    return DiversityCheck(not falling, not growing, strictness, falling or growing or tightest)


def _scores(
    diversity: Diversity, context: Context, sets: list[tuple[int, ...]], size: int
) -> NDArray[np.float64]:
    padded = np.array([members + (-1,) * (size - len(members)) for members in sets], np.int32)
    context = jax.tree.map(
        lambda column: np.asarray(column, float if column.dtype.kind == "f" else None), context
    )
    with jax.enable_x64(True):
        scores = jax.jit(jax.vmap(lambda members: score(diversity, context.take(members))))
        return np.asarray(scores(padded))
