import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from dmnl_jax.arrays import draws

KEYS = draws.seed_key(jnp.arange(20_000))


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # The known answers published with Random123.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_its_known_answers(key, counter, expected):
    words = draws.threefry(jnp.array(key, jnp.uint32), *np.array(counter, np.uint32))
    assert tuple(map(int, words)) == expected


def test_a_batch_draws_what_each_key_draws_alone():
    together = draws.uniform(KEYS[:5], 3, (4, 2))
    for seed in range(5):
        np.testing.assert_array_equal(
            together[..., seed], draws.uniform(jax.random.key(seed), 3, (4, 2))
        )


def test_draws_are_independent_across_seeds_rounds_streams_and_positions():
    def sample(round, purpose=0, stream=0, position=0):
        key = draws.round_keys(KEYS, round, 3)[purpose]
        return np.asarray(draws.uniform(key, stream, (2,)))[position]

    base = sample(1)
    assert stats.kstest(base, "uniform").pvalue > 1e-3
    others = [np.roll(base, 1), sample(2), sample(1, 1), sample(1, 0, 1), sample(1, 0, 0, 1)]
    for other in others:
        counts, _, _ = np.histogram2d(base, other, 10)
        assert stats.chi2_contingency(counts).pvalue > 1e-3


@pytest.mark.parametrize("dim", [1, 2, 5, 100])
@pytest.mark.parametrize(("x64", "tolerance"), [(False, 3e-7), (True, 1e-14)])
def test_clipped_normal_is_the_clipped_inverse_distribution(dim, x64, tolerance):
    limit = dim**-0.5
    with jax.enable_x64(x64):
        uniform = np.asarray(draws.uniform(KEYS, 0, (3,)), float)
        drawn = draws.clipped_normal(KEYS, 0, (3,), limit)
    np.testing.assert_allclose(drawn, stats.norm.ppf(uniform).clip(-limit, limit), atol=tolerance)


@pytest.mark.parametrize("limit", [1, 5, 140_000, 2**31 - 1])
def test_integers_are_the_top_word_of_the_product(limit):
    bits = np.asarray(draws._bits(KEYS, 0, ()), np.uint64)
    np.testing.assert_array_equal(draws.integers(KEYS, 0, (), limit), bits * limit >> 32)


def test_distinct_is_uniform_over_ordered_samples():
    samples, counts = np.unique(
        np.asarray(draws.distinct(KEYS, 0, 3, 5)).T, axis=0, return_counts=True
    )
    assert list(map(tuple, samples)) == list(itertools.permutations(range(5), 3))
    assert stats.chisquare(counts).pvalue > 1e-3


def test_distinct_pads_past_the_population():
    sample = np.asarray(draws.distinct(KEYS[:50], 0, 4, 2))
    assert (np.sort(sample[:2], 0).T == [0, 1]).all() and (sample[2:] == -1).all()
