"""What agents say of themselves, and what follows from it."""

import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.agents import registry
from dmnl_jax.simulation.preflight import examine
from tests import plugins
from tests.checks.test_check_agent import InBatches

ENV = dj.Synthetic(num_items=4, assortment_size=2, dim=2, base_utility=-2.0)
ESTIMATORS = {
    "likelihood": (dj.MaximumLikelihood, {}, False),
    "mirror descent": (dj.MirrorDescent, {}, True),
    "without λ": (dj.MirrorDescent, {"learns_diversity": False}, False),
    "confidence": (dj.ConfidenceSequence, {}, True),
}


def first_two(self, key, state, context):
    return jnp.arange(2)


@dj.pytree
class Holds:
    """Has an estimator, and says nothing of itself."""

    estimator: object
    select = first_two

    def init(self, problem):
        return self.estimator.init(problem)

    def update(self, state, *seen):
        return self.estimator.update(state, *seen)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["subclass", "field"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_intercept_is_not_read_as_a_weight(name, how):
    cls, settings, learns_diversity = ESTIMATORS[name]
    subclass = dj.pytree(type("Mine", (cls,), {"select": first_two}))
    settings = settings | {"intercept": True}
    agent = subclass(**settings) if how == "subclass" else Holds(cls(**settings))
    trace, history = dj.simulate(ENV, agent, 40, [3], points=1), dj.rollout(ENV, agent, 40, 3)
    base, *weights = np.asarray(history.state.weights)
    error = np.linalg.norm(np.subtract(weights, history.true_weights[: 2 + learns_diversity]))
    expected = weights[-1] if learns_diversity else np.nan
    assert base < -0.1 and trace.parameter_error[0, 0] == pytest.approx(error, abs=1e-4)
    assert trace.diversity_weight_estimate[0, 0] == pytest.approx(expected, abs=1e-4, nan_ok=True)

    live = dj.LiveAgent(agent, history.state.problem)
    live.update(jax.tree.map(lambda x: x[0], history.context), [0, 1], 1)
    learned = live.learned().weights
    assert list(learned.index) == ["x0", "x1", "diversity"][: 2 + learns_diversity]
    np.testing.assert_array_equal(learned["estimate"], live.state.weights[1:])


def test_weights_that_already_leave_out_the_intercept_lose_nothing_more():
    class Wrapped(NamedTuple):
        weights: jax.Array

    @dj.pytree
    class Strips(dj.MirrorDescent):
        select, update = first_two, lambda self, state, *seen: state

        def init(self, problem):
            return Wrapped(jnp.array([0.0, 0.0, 0.25]))

    assert dj.simulate(ENV, Strips(intercept=True), 1, 1).diversity_weight_estimate == 0.25


@dj.pytree
class Speaks(plugins.FirstItems):
    weight: float = 0.0
    megabytes: int = 0
    dim: int = 2

    @property
    def traits(self):
        return dj.Traits(
            estimate=lambda state: dj.Estimate(jnp.zeros(self.dim), self.weight),
            working_memory=lambda problem, context: self.megabytes * 10**6,
        )


def test_an_agent_of_ones_own_says_what_it_estimates_and_needs():
    trace = dj.simulate(ENV, Speaks(weight=np.array([0.5, 0.8])), 1, 3)
    np.testing.assert_allclose(trace.diversity_weight_estimate[:, 0, 0], [0.5, 0.8])
    np.testing.assert_allclose(trace.parameter_error[:, 0, 0], np.hypot(0.5, [0, 0.3]), 1e-6)
    little, much = (examine(ENV, Speaks(megabytes=n), 1, "auto").footprint.run for n in (0, 7))
    assert much - little == 7 * 10**6
    with pytest.raises(dj.InputError, match="One run needs about 3,000"):
        dj.run_sweep({"environment": ENV, "agents": [Speaks(megabytes=3000)]})
    with pytest.raises(dj.InputError, match=r"estimate of Speaks must be .*shape \(2,\)"):
        dj.simulate(ENV, Speaks(dim=3), 1, 1)


@pytest.mark.slow
def test_an_agent_that_takes_batches_is_given_them_and_is_still_checked():
    shapes = []

    @dj.pytree
    class Mapped(InBatches):
        def select(self, key, state, context):
            shapes.append(context.features.shape)
            return super().select(key, state, context)

    @dj.batched
    @dj.pytree
    class Whole(Mapped):
        stride: int = 1

        def select(self, *given):
            return super().select(*given) * self.stride

    mapped = dj.simulate(ENV, Mapped(), 30, 4).regret
    assert set(shapes) == {(4, 2)}
    np.testing.assert_allclose(dj.simulate(ENV, Whole(), 30, 4).regret, mapped, atol=1e-5)
    assert shapes[-1] == (4, 2, 4)
    with pytest.warns(dj.ResultWarning, match="an item twice"):
        dj.simulate(ENV, Whole(stride=0), 30, 4)


def test_nothing_outside_the_agents_asks_for_an_agents_class():
    ancestors = {cls for entry in registry.entries().values() for cls in entry.cls.__mro__[:-1]}
    names = "|".join([*(cls.__name__ for cls in ancestors), r"(?!Environment|Item)[A-Z]\w+State"])
    asks = re.compile(rf"(isinstance|issubclass)\([^)]*\b({names})\b")
    files = [
        path for path in Path(dj.__file__).parent.rglob("*.py") if asks.search(path.read_text())
    ]
    assert files and all("agents" in path.parts for path in files)


@pytest.mark.slow
@pytest.mark.parametrize("agent", [dj.EpsilonGreedy(exploration=0.0), dj.AdaptiveDMNL()])
def test_a_greedy_list_stops_short_where_more_items_would_lose_clicks(agent):
    env = dj.Synthetic(
        **{"num_items": 5, "assortment_size": 3, "dim": 3, "diversity": dj.LogDeterminant()},
        **{"diversity_weight": -9.0, "relevance_norm": 0.5, "base_utility": 3.0},
    )
    state = dj.rollout(env, agent, 1).state
    state = type(state)(**vars(state) | {"weights": jnp.array([0.1, 0.1, 0.1, -9.0])})
    assert (agent.select(jax.random.key(0), state, dj.reset(env)[1]) >= 0).sum() == 1
