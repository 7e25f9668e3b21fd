"""What cannot be trusted is either made right or said aloud."""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dmnl_jax as dj
from dmnl_jax.agents.protocol import tells_exploration
from tests import plugins, reference

X, CATEGORIES = np.array([[0.9], [0.2], [0.8], [-0.4], [0.7]]), np.array([0, 0, 1, 1, 2])


@dj.pytree
class Table:
    """Five fixed items, whose features are NaN in round `breaks_at`."""

    weight: float = 0.5
    diversity: object = dataclasses.field(default_factory=dj.ExponentialDecay)
    breaks_at: float = 0.0

    @property
    def problem(self):
        return dj.Problem(dim=1, assortment_size=3, diversity=self.diversity, norm_bound=4.0)

    def init(self, key):
        return dj.Truth(jnp.array([1.0, self.weight]))

    def observe(self, key, truth, round):
        return dj.Context(jnp.where(round == self.breaks_at, jnp.nan, X), CATEGORIES)


@dj.pytree
class Crowding(dj.ExponentialDecay):
    def __call__(self, offer):
        return super().__call__(offer) - 0.8 * offer.available.sum()


DECAY = reference.exponential(0.5, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "g", "optimum"),
    [
        (Table(weight=-3.0), DECAY, "exact"),
        (Table(3.0, plugins.Wavy()), lambda c: np.sin(2 * len(set(c))), "exact"),
        (Table(1.5, Crowding()), lambda c: DECAY(c) - 0.8 * len(c), "enumeration"),
    ],
    ids=["negative weight", "falling of_count", "replaced call"],
)
def test_regret_is_against_the_true_optimum_where_the_leader_rule_fails(env, g, optimum):
    rewards = {
        tuple(s): reference.reward(X[s, 0], g(CATEGORIES[s]), env.weight)
        for s in reference.subsets(range(5), [1, 2, 3])
    }
    trace = dj.simulate(env, plugins.FirstItems(), 10, 1, points=1)
    assert trace.optimum == optimum and len(max(rewards, key=rewards.get)) < 3
    assert trace.regret[0, 0] == pytest.approx(
        10 * (max(rewards.values()) - rewards[0, 1, 2]), 1e-4
    )
    assert np.isnan(trace.exploration_rounds).all()


@dj.pytree
class Scripted:
    """Offers items 4, 2 and 0; but an item twice in one round, and has NaN from another."""

    repeats_at: float = 0.0
    breaks_at: float = 99.0

    def init(self, problem):
        return jnp.ones(2)

    def select(self, key, state, context):
        return jnp.array([4, 2, jnp.where(state[0] == self.repeats_at, 2, 0)])

    def update(self, state, context, assortment, choice):
        return state + jnp.array([1, jnp.where(state[0] == self.breaks_at, jnp.nan, 0)])


def test_a_round_that_beats_the_optimum_fails_its_run():
    def last_item_first(offer):  # Not a function of the set, as enumeration assumes.
        return 3.0 * (offer.categories[0] > offer.categories[2]) * offer.available.all()

    with pytest.warns(dj.ResultWarning, match="round 1 of seed 0, the offer earned more than"):
        assert not dj.simulate(Table(diversity=last_item_first), Scripted(), 10, 1).finite.any()


def test_a_failed_run_names_its_first_bad_round_and_the_cause():
    env = Table(breaks_at=np.array([0, 3, 0, 0, 0]))
    agent = Scripted(np.array([0, 5, 5, 9, 0]), np.array([99, 99, 99, 7, 8]))
    causes = "4 of 5 .*round 3 of seed 7, the environment.*round 5 .*twice.*round 7 .*state"
    with pytest.warns(dj.ResultWarning, match=causes):
        trace = dj.simulate(env, agent, 10, [7], points=2)
    assert trace.failure_round.ravel().tolist() == [0, 3, 5, 7, 8]
    assert trace.finite.ravel().tolist() == [True, False, False, False, False]


@pytest.mark.slow
def test_true_weights_outside_the_ball_are_pointed_out():
    def remarks(env, agent):
        with warnings.catch_warnings(record=True, action="always") as caught:
            jax.eval_shape(lambda: dj.simulate(env, agent, 10, 2))
        return " ".join(str(warning.message) for warning in caught)

    env = dj.Synthetic(relevance_norm=np.array([0.1, 0.9]), diversity_weight=-0.8)
    assert "norm_bound = 1, but the true weights have norm 1.2" in remarks(env, dj.OFUDMNL())
    assert not remarks(env, dj.OFUMNLPlus()) + remarks(env, dj.AdaptiveDMNL())
    with pytest.warns(dj.ResultWarning, match="norm_bound = 4, .* norm 5.1"):
        dj.simulate(Table(weight=5.0), plugins.FirstItems(), 10, 1, points=1)


@pytest.mark.slow
def test_exploration_is_reported_only_where_it_is_known():
    @dj.pytree
    class Reselects(dj.OFUDMNL):
        def select(self, key, state, context):
            return jnp.arange(2)

    class AlsoTells(Reselects):
        def explores(self, state, context):
            return False

    assert all(map(tells_exploration, [plugins.Replica(), dj.OFUMNLPlus(), AlsoTells()]))
    trace = dj.simulate(plugins.Shelf(), Reselects(), 5, 1)
    assert np.isnan(trace.exploration_rounds).all() and trace.finite.all()


def test_a_random_key_is_not_quietly_taken_for_seeds():
    def run(seeds):
        return dj.simulate(Table(), plugins.FirstItems(), 10, seeds, points=1)

    with pytest.warns(dj.ResultWarning, match="looks like a jax.random.PRNGKey"):
        run(jax.random.PRNGKey(42))
    for keys in (jax.random.key(42), jax.random.split(jax.random.PRNGKey(42), 3)):
        with pytest.raises(dj.InputError, match="seeds cannot be random keys"):
            run(keys)


@dj.pytree
class Descends(plugins.FirstItems):
    optimiser: object = None

    def init(self, problem):
        return Learned(jnp.zeros(1), self.optimiser.init(jnp.zeros(1)))

    def select(self, key, state, context):
        return jnp.arange(3)

    def update(self, state, context, assortment, choice):
        step, rest = self.optimiser.update(state.weights - 1, state.rest)
        return Learned(state.weights + step, rest)


class Learned(NamedTuple):
    weights: jax.Array
    rest: object


def test_an_optax_optimiser_can_be_a_field():
    trace = dj.simulate(Table(), Descends(optimiser=optax.sgd(0.5)), 3, 1)
    np.testing.assert_allclose(trace.parameter_error[0], [0.5, 0.25, 0.125])
    with pytest.raises(dj.InputError, match=r"Descends.optimiser\[0\] is .* tuple of functions"):
        dj.simulate(Table(), Descends(optimiser=[jnp.sin]), 3, 1)


@pytest.mark.parametrize("count", [1, 3])
def test_a_truth_needs_theta_and_lambda(count):
    @dj.pytree
    class Miscounted(Table):
        def init(self, key):
            return dj.Truth(jnp.ones(count))

    with pytest.raises(dj.InputError, match=r"Truth needs 2 weights: θ\*, and then λ\*"):
        dj.simulate(Miscounted(), dj.Random(), 3, 1)


def test_a_trace_can_be_plotted_and_summarised():
    trace = dj.simulate(Table(weight=np.array([0.2, 0.4])), plugins.FirstItems(), 10, 3, points=2)
    for panel, regret in zip(dj.plot(trace).axes, trace.regret, strict=True):
        np.testing.assert_allclose(panel.lines[0].get_ydata(), regret.mean(0), rtol=1e-6)
    np.testing.assert_allclose(dj.summarize(trace)["regret_mean"], trace.regret[:, 0, -1], 1e-6)
    with pytest.raises(dj.InputError, match="what run_sweep or simulate returned"):
        dj.plot("results")
