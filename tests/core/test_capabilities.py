"""A class behaves by what it declares and overrides, whatever module it is in."""

import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.core.capabilities import Capability, has, is_trusted
from dmnl_jax.model.diversity import is_monotone

ENV = dj.Synthetic(num_items=5, assortment_size=2, dim=2)


@dj.pytree
class NeverExplores(dj.OFUDMNL):
    def explores(self, state, context):
        return jnp.bool_(False)


def test_an_override_of_explores_decides_the_offers():
    own, off, on = (
        dj.simulate(ENV, agent, 30, 4)
        for agent in (
            NeverExplores(preset="theory"),
            dj.OFUDMNL(preset="theory", exploration=None),
            dj.OFUDMNL(preset="theory"),
        )
    )
    np.testing.assert_allclose(own.regret, off.regret, atol=1e-5)
    assert not own.exploration_rounds.any() and (on.exploration_rounds[:, -1] == 30).all()


@pytest.mark.parametrize("base", [dj.OFUDMNL, dj.EpsilonGreedy])
def test_an_override_of_select_is_obeyed_inside_the_package_too(base):
    @dj.batched
    @dj.pytree
    class FirstTwo(base):
        __module__ = "dmnl_jax.agents.first_two"

        def select(self, key, state, context):
            return (jnp.cumsum(context.mask, 0, dtype=jnp.int32) - 1)[:2]

    history = dj.rollout(ENV, FirstTwo(), 10)
    assert (history.assortment == np.array([0, 1])).all()
    assert not is_trusted(FirstTwo())


def test_a_g_is_monotone_only_if_it_is():
    @dj.pytree
    class Peaked(dj.ExponentialDecay):
        __module__ = "dmnl_jax.model.diversity"

        def of_count(self, count, size):
            return -((count - 2) ** 2)

    assert has(dj.ExponentialDecay(), Capability.MONOTONE)
    assert is_monotone(Peaked(), 1.0, 2) and not is_monotone(Peaked(), 1.0, 3)
