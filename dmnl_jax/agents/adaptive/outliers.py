"""Finds a feature whose scale was set by an outlier, which comes too early to be clipped.

A feature's first rounds are cut into windows that double in length. No standard deviation is above
half the range of its data. So if that of all rounds exceeds a window's whole range, and a few
rounds can account for it, it is suspect. A feature that moves in steps, as a weekday does, is not.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.arrays.axes import largest
from dmnl_jax.core.pytrees import evolve, pytree

_FIRST_END, _LAST_END = 16, 4096  # After that, clipping is enough.
_FEW_ROUNDS = 8


@pytree
class RangeWindow:
    """The range of each feature within its current window of rounds.

    Attributes:
        age: the rounds so far, counting only those after the feature first varied in their window.
        low: the least value in the window.
        high: the largest.
        widest: the largest range of any window.
        is_open: whether the window has had a value.
    """

    age: Int[Array, "d *runs"]
    low: Float[Array, "d *runs"]
    high: Float[Array, "d *runs"]
    widest: Float[Array, "d *runs"]
    is_open: Bool[Array, "d *runs"]

    @classmethod
    def empty(cls, dim: int, runs: tuple[int, ...]) -> "RangeWindow":
        zeros = jnp.zeros((dim, *runs))
        return cls(zeros.astype(jnp.int32), zeros, zeros, zeros, zeros.astype(bool))

    @property
    def is_young(self) -> Bool[Array, "d *runs"]:
        return self.age <= _LAST_END

    def after(self, x: Float[Array, "N d *runs"], mask: Array) -> "RangeWindow":
        """The window with the values of a round that `mask` marks."""
        high, low = (largest(jnp.where(mask, side, -jnp.inf)) for side in (x, -x))
        high = jnp.where(self.is_open, jnp.maximum(high, self.high), high)
        low = jnp.where(self.is_open, jnp.minimum(-low, self.low), -low)
        age = self.age + ((high > low) & self.is_young)
        return RangeWindow(age, low, high, jnp.maximum(self.widest, high - low), high >= low)

    def suspects(self, variance: Array, rounds: Array) -> Bool[Array, "d *runs"]:
        """The features whose window ends, and whose `variance` over all `rounds` is suspect."""
        is_from_few = self.widest**2 > variance * (rounds / _FEW_ROUNDS)
        return self._ends & is_from_few & (variance > (self.high - self.low) ** 2)

    def rescaled(self, suspects: Array, centre: Array, variance: Array) -> tuple[Array, Array]:
        """`centre` and `variance`, with those of the `suspects` from their window's range."""
        middle, spread = (self.low + self.high) / 2, (self.high - self.low) / 4
        return jnp.where(suspects, middle, centre), jnp.where(suspects, spread**2, variance)

    def next_window(self, suspects: Array) -> "RangeWindow":
        """With a new window for each feature whose window has ended."""
        widest = jnp.where(suspects, self.high - self.low, self.widest)
        return evolve(self, widest=widest, is_open=self.is_open & ~self._ends)

    @property
    def _ends(self) -> Bool[Array, "d *runs"]:
        is_power_of_two = self.age & (self.age - 1) == 0
        return is_power_of_two & (self.age >= _FIRST_END) & (self.high > self.low)
