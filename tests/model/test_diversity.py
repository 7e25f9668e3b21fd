import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj

LEVELS = np.array([[1, 0, 0], [0.5, 0.5, 0], [0, 0, 0.5], [0, 1, 0]])
ITEMS = dj.Context(np.zeros((4, 1)), [7, 7, 3, 9], levels=LEVELS)


@pytest.mark.parametrize(
    ("diversity", "expected"),
    [
        (dj.ExponentialDecay(0.5, normalize=False), 1.5),
        (dj.ExponentialDecay(0.5), 1.5 / 1.875),
        (dj.PolynomialDecay(0.3, normalize=False), 2**0.3),
        (dj.PolynomialDecay(0.3), 0.5**0.3),
        (dj.LevelCoverage(0.6, num_levels=2, scale=3, normalize=False), 3 * (1 - 0.6**2)),
        (dj.LevelCoverage(0.6, num_levels=2), (1 - 0.6**2) / (1 - 0.6**3)),
    ],
)
def test_values_follow_the_appendix(diversity, expected):
    assert diversity(ITEMS.take(jnp.array([1, 2, 0, -1]))) == pytest.approx(expected, rel=1e-6)
    assert diversity(ITEMS.take(jnp.full(4, -1))) == 0


@pytest.mark.parametrize("seed", range(6))
def test_each_function_meets_its_stated_strictness(seed):
    rng = np.random.default_rng(seed)
    size, num_levels, decay = int(rng.integers(2, 6)), 1 + seed % 3, rng.uniform(0.1, 0.95)
    levels = rng.integers(0, num_levels + 1, (8, 4)) * (rng.random((8, 4)) < 0.5) / num_levels
    context = dj.Context(np.zeros((8, 1)), rng.integers(0, 6, 8), levels=levels)
    for diversity in (
        dj.ExponentialDecay(decay),
        dj.PolynomialDecay(decay),
        dj.LevelCoverage(decay, num_levels=num_levels),
    ):
        check = dj.check_diversity(diversity, context, size)
        assert check.monotone and check.submodular
        assert check.strictness >= diversity.strictness(size) - 1e-6


def test_the_checker_finds_the_exact_strictness():
    assert dj.check_diversity(dj.ExponentialDecay(0.3), ITEMS, 3).strictness == pytest.approx(0.7)
    assert dj.check_diversity(lambda offer: offer.available.sum(), ITEMS, 3).strictness == 0


def test_the_checker_does_not_take_float32_rounding_for_a_violation():
    def share_filled(offer):
        return offer.available.sum().astype(jnp.float32) / 7

    assert dj.check_diversity(share_filled, dj.Context(np.zeros((7, 1))), 7).submodular


def test_the_checker_gives_the_sets_that_break_an_assumption():
    convex = dj.check_diversity(lambda offer: offer.available.sum() ** 2, ITEMS, 3)
    assert (convex.monotone, convex.submodular, convex.strictness) == (True, False, None)
    witness = convex.witness
    assert witness.gain_on_smaller == 2 * len(witness.smaller) + 1
    assert witness.gain_on_larger == 2 * len(witness.larger) + 1 > witness.gain_on_smaller

    def penalty(offer):
        return -(offer.available & (offer.categories == 3)).sum()

    falling = dj.check_diversity(penalty, ITEMS, 3)
    assert not falling.monotone and (falling.witness.item, falling.witness.gain_on_larger) == (
        2,
        -1,
    )


def test_the_checker_refuses_too_many_sets():
    with pytest.raises(dj.InputError, match="79,375,496 sets"):
        dj.check_diversity(dj.ExponentialDecay(), dj.Context(np.zeros((100, 1)), np.arange(100)), 5)
