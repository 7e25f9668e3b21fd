"""How many runs, rounds or assortments to process at once on each kind of device."""

from dmnl_jax.compilation.forms import are_many, is_accelerator
from dmnl_jax.core.jax_settings import jit_is_off

VECTOR = 16  # The float32 lanes of the widest vector of a CPU.
STAGED_BYTES = 2**22  # Enough rounds to repay the calls, and few enough to stay in the cache.
_CHUNK_BYTES = 2**29
_CPU_WIDTH, _ACCELERATOR_WIDTH = 128, 16_384
_RUNS_OF_A_LAUNCH = 256  # An accelerator takes about as long for any smaller batch.
_CACHE_BYTES = 3 * 2**17
_LONGEST_BLOCK, _BLOCK_BYTES = 32, 2**28

ROUNDS_ALIKE = 32  # From this width on, a CPU's batches give the same bits, as far as measured.


def widest_batch(platform: str, hot_bytes: int, dim: int) -> int:
    """The most runs in a batch, where a round reads and writes `hot_bytes` for each run."""
    if platform != "cpu":
        return _ACCELERATOR_WIDTH
    if are_many(dim):  # A single run's matrices need no transposing, and stay in the cache.
        return 1
    return min(max(_CACHE_BYTES // hot_bytes // VECTOR * VECTOR, VECTOR), _CPU_WIDTH)


def quick_width(dim: int) -> int:
    """The fixed batch width of a small job on a CPU, so that one program serves any seeds."""
    return 1 if jit_is_off() or are_many(dim) else 4


def padded_width(platform: str, runs: int) -> int:
    """The width of a batch of `runs`. On a CPU it is rounded up to fill whole vectors."""
    if platform != "cpu":
        return runs
    step = min(1 << (runs - 1).bit_length(), VECTOR)
    return -(-runs // step) * step


def useful_workers(platform: str, workers: int, runs: int) -> int:
    """How many of the `workers` it pays to split `runs` among."""
    if platform == "cpu":
        return workers
    return min(workers, max(runs // _RUNS_OF_A_LAUNCH, 1))


def cost(platform: str, runs: int) -> float:
    """The time of one round of a batch, in units of one run's share of a wide batch.

    A CPU vectorises a single run along its items, but a batch of a few runs hardly at all.
    """
    if platform != "cpu":
        return runs + _RUNS_OF_A_LAUNCH
    return 3.3 if runs == 1 else runs + 10


def longest_block(round_bytes: int) -> int:
    """How many rounds' contexts an accelerator draws at once, at `round_bytes` for each."""
    return min(max(_BLOCK_BYTES // round_bytes, 1), _LONGEST_BLOCK)


def extra_bytes(platform: str, round_bytes: int, search_bytes: int) -> int:
    """The most memory that an accelerator needs for a block of rounds and a search's chunk."""
    block = min(_LONGEST_BLOCK * round_bytes, _BLOCK_BYTES)
    return 0 if platform == "cpu" else block + min(search_bytes, _CHUNK_BYTES)


def widest_chunk(least: int, row_bytes: int) -> int:
    """How many rows of a search to take at once: `least` on a CPU, and elsewhere all that fit."""
    return max(_CHUNK_BYTES // row_bytes, least) if is_accelerator() else least


def staged_rounds(round_bytes: int) -> int:
    """How many rounds' contexts a CPU draws ahead, for several agents to share."""
    return min(max(STAGED_BYTES // round_bytes, 1), 1024)
