"""Random draws with runs on the trailing axis.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), the one behind
JAX's keys. `jax.random` would put a batch of keys on the leading axis. A draw here is a function
of the key, a stream number that the caller picks, and the position in the output.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dmnl_jax.arrays import control_flow, loops
from dmnl_jax.arrays.axes import row_indices
from dmnl_jax.arrays.control_flow import materialize
from dmnl_jax.compilation import forms
from dmnl_jax.compilation.jit import jit

_ROTATIONS = tuple(map(tuple, np.array([[13, 15, 26, 6], [17, 29, 16, 24]], np.uint32)))
_KEY_PARITY = np.uint32(0x1BD11BDA)


@jit
def threefry(key: Array, first: ArrayLike, second: ArrayLike) -> tuple[Array, Array]:
    """The two output words for the counter (`first`, `second`)."""
    words = jax.random.key_data(key)
    low, high = materialize((words[..., 0], words[..., 1]))
    x = jnp.asarray(first).astype(jnp.uint32) + low
    y = jnp.asarray(second).astype(jnp.uint32) + high

    # Four rounds, and then two words of the key's schedule, which moves on by one.
    def block(carry: Any, number: ArrayLike) -> tuple[Any, None]:
        x, y, (a, b, c), (rotations, later) = carry
        for rotation in rotations:
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        return (x + a, y + b + number, (b, c, a), (later, rotations)), None

    carry: Any = (*jnp.broadcast_arrays(x, y), (high, low ^ high ^ _KEY_PARITY, low), _ROTATIONS)
    numbers = np.arange(1, 6, dtype=np.uint32)
    if forms.is_quick():
        carry = loops.scan(block, carry, numbers)[0]
    else:
        for number in numbers:
            carry, _ = block(carry, number)
    return carry[0], carry[1]


def _as_key(first: Array, second: Array) -> Array:
    key: Array = jax.random.wrap_key_data(jnp.stack([first, second], -1), impl="threefry2x32")
    return key


def seed_key(seed: Array) -> Array:
    """The key of each 32-bit seed, equal to `jax.random.key(seed)`."""
    return _as_key(jnp.zeros_like(seed, jnp.uint32), seed.astype(jnp.uint32))


def keys_at(key: Array, first: ArrayLike, second: ArrayLike) -> Array:
    """An independent key for each pair of numbers."""
    return _as_key(*materialize(threefry(key, first, second)))


def round_keys(key: Array, round: ArrayLike, count: int) -> Array:
    """`count` independent keys for one round, `[count, *runs]`."""
    return keys_at(key, row_indices(count, runs_of(key)), round)


def runs_of(key: Array) -> tuple[int, ...]:
    """The shape of a batch's runs: () for a single key."""
    return tuple(jax.random.key_data(key).shape[:-1])


def _bits(key: Array, stream: int, shape: tuple[int, ...]) -> Array:
    runs = runs_of(key)
    return _bits_at(key, stream, row_indices(math.prod(shape), runs)).reshape((*shape, *runs))


def _bits_at(key: Array, first: ArrayLike, second: ArrayLike) -> Array:
    # Folding both words into one keeps the draw in a single XLA kernel.
    return materialize(jnp.bitwise_xor(*threefry(key, first, second)))


def uniform(key: Array, stream: int, shape: tuple[int, ...] = ()) -> Array:
    """Uniform on 2²³ midpoints in (0, 1), so the same values in float32 and float64."""
    return _midpoints(_bits(key, stream, shape))


def _midpoints(bits: Array) -> Array:
    return ((bits >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def integers(key: Array, stream: int, shape: tuple[int, ...], limit: ArrayLike) -> Array:
    """Uniform on 0 … limit - 1: the top word of 32 random bits times `limit`."""
    bits, factor = _bits(key, stream, shape), jnp.asarray(limit).astype(jnp.uint32)
    # 64-bit integers need JAX's x64 mode, so the product is built from 16-bit halves.
    high, low, factor_high, factor_low = bits >> 16, bits & 0xFFFF, factor >> 16, factor & 0xFFFF
    middle = high * factor_low + ((low * factor_low) >> 16)
    carry = (low * factor_high + (middle & 0xFFFF)) >> 16
    return (high * factor_high + (middle >> 16) + carry).astype(jnp.int32)


def normal(key: Array, stream: int, shape: tuple[int, ...]) -> Array:
    """Standard normal, by the inverse of its distribution function."""
    return _as_normal(_bits(key, stream, shape))


def normal_at(key: Array, first: Array, second: Array) -> Array:
    """An independent `normal` for each pair of numbers."""
    return _as_normal(_bits_at(key, first, second))


def _as_normal(bits: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * _midpoints(bits) - 1)


def clipped_normal(key: Array, stream: int, shape: tuple[int, ...], limit: float) -> Array:
    """`normal` clipped to ±limit, for a limit of at most 1.

    Only the centre of the inverse error function is needed, where its Maclaurin series reaches
    full precision in a few terms and costs a tenth of `erf_inv`.
    """
    edge = math.erf(limit / math.sqrt(2))
    precision = float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
    series = _inverse_normal_series(edge, precision)
    centred = 2 * uniform(key, stream, shape) - 1
    square, value = centred * centred, jnp.zeros_like(centred)
    for coefficient in reversed(series):
        value = value * square + coefficient
    # The coefficients are positive, so beyond the edge the series lies beyond the limit too.
    return jnp.clip(value * centred, -limit, limit)


def _inverse_normal_series(edge: float, precision: float) -> list[float]:
    """aₖ with √2·erf⁻¹(y) = Σ aₖ·y²ᵏ⁺¹ to a relative `precision` for |y| ≤ edge."""
    c = [1.0]
    while edge ** (2 * len(c)) > precision:
        k = len(c)
        c.append(sum(c[m] * c[k - 1 - m] / ((m + 1) * (2 * m + 1)) for m in range(k)))
    return [math.sqrt(2) * ck / (2 * k + 1) * (math.pi / 4) ** (k + 0.5) for k, ck in enumerate(c)]


def distinct(key: Array, stream: int, count: int, population: ArrayLike) -> Array:
    """A uniform ordered sample without replacement from 0 … population - 1, `[count, *runs]`.

    Positions past the population hold -1. The cost is count², whatever the population.
    """
    positions = row_indices(count, runs_of(key))
    remaining = jnp.asarray(population, jnp.int32) - positions
    ranks = integers(key, stream, (count,), jnp.maximum(remaining, 1))
    return jnp.where(remaining > 0, among_the_rest(ranks), -1)


def among_the_rest(ranks: Array) -> Array:
    """Decode a Lehmer code into distinct values.

    Each of `ranks` is the rank of a value among those that are not listed before it.
    """
    count, positions = len(ranks), row_indices(len(ranks), ranks.shape[1:])

    def skip_over(step: Array, ranks: Array) -> Array:
        position = count - 2 - step  # Decoding runs from the right.
        return ranks + ((positions > position) & (ranks >= ranks[position]))

    return control_flow.loop(count - 1, skip_over, ranks)
