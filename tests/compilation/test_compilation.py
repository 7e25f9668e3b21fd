"""The two ways of compiling, and which calls share a program."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.compilation import programs
from dmnl_jax.simulation import plans
from dmnl_jax.simulation.preflight import examine
from dmnl_jax.stored import files
from tests.simulation.test_simulate import AGENT, ENV


def compilations():
    return programs.entries.cache_info().misses


@dj.pytree
class Late:
    """Changes its offer half-way, if it looks at the horizon."""

    looks: str = "never"

    def init(self, problem):
        return problem, jnp.int32(0)

    def select(self, key, state, context):
        problem, played = state
        turn = problem.horizon // 2 if self.looks == "traced" else 5
        if self.looks == "in a callback":
            turn = jax.pure_callback(lambda: np.int32(problem.horizon // 2), played)
        return jnp.arange(3) + (played >= turn)

    def update(self, state, context, assortment, choice):
        return state[0], state[1] + 1


@pytest.mark.slow
@pytest.mark.parametrize("agent", [AGENT, Late()], ids=["ours", "own"])
def test_a_small_job_compiles_once_for_any_horizon_points_and_seeds(agent):
    first, before = dj.simulate(ENV, agent, 40, 3, points=2), compilations()
    longer = dj.simulate(dataclasses.replace(ENV, norm_bound=1.0), agent, 80, 13, points=4)
    dj.simulate(dataclasses.replace(ENV, base_utility=-1.0), agent, 7, [99])
    assert compilations() == before
    np.testing.assert_array_equal(longer.regret[:3, :2], first.regret)


@pytest.mark.slow
def test_a_large_job_compiles_once_for_any_horizon_and_points():
    dj.simulate(ENV, AGENT, 60, 16, points=60, compile="thorough")
    before = compilations()
    dj.simulate(ENV, AGENT, 777, 16, points=3, compile="thorough")
    assert compilations() == before


@pytest.mark.slow
@pytest.mark.parametrize("looks", ["traced", "in a callback"])
def test_an_agent_that_reads_the_horizon_is_told_the_right_one(looks):
    def offers_change_after(horizon):
        first = {"first": lambda turn: turn.assortment[0]}
        trace = dj.simulate(ENV, Late(looks), horizon, 1, points=1, metrics=first)
        return horizon - trace.metrics["first"][0, -1]

    assert [offers_change_after(horizon) for horizon in (20, 30)] == [10, 15]


def test_the_way_follows_from_the_size_of_the_job():
    @dj.pytree
    class Dear(Late):
        def select(self, key, state, context):
            noise = jax.lax.fori_loop(0, 10_000, lambda _, x: jnp.sin(x), jnp.ones(1000))
            return jnp.arange(3) + (noise.sum() > 0)

    def is_quick(agent, runs, horizon, way="auto", env=ENV):
        return plans.is_quick(way, examine(env, agent, horizon, "auto"), runs, horizon)

    assert is_quick(AGENT, 16, 1000) and not is_quick(Dear(), 16, 1000)
    assert not is_quick(AGENT, 256, 10_000) and not is_quick(AGENT, 100_000, 1)
    assert is_quick(AGENT, 256, 10_000, "quick") and not is_quick(AGENT, 1, 1, "thorough")
    assert not is_quick(dj.UCBMNL(), 16, 10_000)
    pool = dataclasses.replace(ENV, item_spread=1.0, num_ids=10**6)
    assert is_quick(dj.AdaptiveDMNL(), 16, 1000, env=pool)
    with pytest.raises(dj.InputError, match="compile must be one of"):
        dj.simulate(ENV, AGENT, 1, 1, compile="fast")


@pytest.mark.slow
def test_a_round_of_large_arrays_comes_out_the_same_both_ways():
    env = dj.Synthetic(num_items=200, dim=24)
    assert examine(env, dj.OFUMNLPlus(), 20, "auto").is_heavy
    quick, thorough = (
        dj.simulate(env, dj.OFUMNLPlus(), 20, 2, compile=way) for way in plans.COMPILE[1:]
    )
    np.testing.assert_allclose(quick.regret, thorough.regret, atol=1e-5)
    assert (quick.compile, thorough.compile) == ("quick", "thorough")
    assert jax.tree.structure(quick) == jax.tree.structure(thorough)


def test_a_sweep_goes_on_the_way_that_it_began(tmp_path):
    spec = {"environment": ENV, "agents": [AGENT], "horizon": 60, "seeds": 16}
    whole = dj.run_sweep(spec, tmp_path, compile="thorough")
    *_, last = sorted((tmp_path / "store").glob("done-*"))
    last.unlink()
    before = compilations()
    assert dj.run_sweep(spec, tmp_path, compile="quick").equals(whole)
    assert compilations() == before
    dj.run_sweep(spec | {"seeds": 20}, tmp_path)
    stored = sorted((tmp_path / "store").glob("plan-*"))
    assert [files.read_arrays(plan, "plan")[0]["quick"] for plan in stored] == [False, True]
