import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from tests import reference
from tests.agents.adaptive.test_adaptive import V0, D, G, K, Reading

H = dj.ExponentialDecay(0.6, normalize=False)
PROBLEM = dj.Problem(
    dim=D,
    assortment_size=K,
    diversity=dj.ByAttribute(genre=H, brand=H),
    outside_weight=V0,
    caps={"brand": 2},
)
KEY = jax.random.key(0)
ENV = dj.Synthetic(
    num_items=7,
    assortment_size=K,
    dim=D,
    attributes={"genre": 4, "brand": 3},
    diversity=PROBLEM.diversity,
    diversity_weight={"genre": 1.0, "brand": -1.0},
    base_utility=-1.0,
    norm_bound=3.0,
)


class Items:
    def __init__(self, rng, count):
        self.x = rng.normal(size=(count, D))
        self.brands, self.genres = rng.integers(3, size=(2, count))
        named = {"genre": [f"genre {n}" for n in self.genres], "brand": self.brands}
        self.context = dj.Context(self.x, attributes=named)

    def g(self, offer):
        return np.array([G(self.brands[offer]), G(self.genres[offer])])

    def best(self, utilities, searches=False):
        """By enumeration or local search, where `utilities` takes an offer's features and g."""

        def value(offer):
            is_allowed = reference.keeps_cap(self.brands, offer, 2)
            return np.exp(utilities(self.x[offer], self.g(offer))).sum() if is_allowed else -1

        items = range(len(self.x))
        if searches:
            return reference.with_swaps(value, items, K)
        return max(reference.subsets(items, range(1, K + 1)), key=value)

    def choice(self, rng, offer):
        shift = self.g(offer) @ [-1, 1]
        chances = reference.chances(self.x[offer, 0], self.genres[offer], shift, V0)
        return rng.choice(len(offer) + 1, p=[1 - chances.sum(), *chances]) - 1


@pytest.mark.slow
@pytest.mark.parametrize("count", [7, 20], ids=["enumeration", "local search"])
def test_adaptive_agrees_step_by_step_with_numpy(rng, float64, count):
    agent, learner = dj.AdaptiveDMNL(memory=20), Reading(0.95, terms=2)
    state = agent.init(PROBLEM)
    for _ in range(40):
        items = Items(rng, count)
        learner.see(items.x)
        assortment = np.asarray(agent.select(KEY, state, items.context))
        offer = reference.members(assortment)
        assert sorted(offer) == sorted(items.best(learner.optimistic, searches=count > 7))
        choice = items.choice(rng, offer)
        state = agent.update(state, items.context, assortment, choice)
        learner.update(items.x[offer], items.g(offer), choice)
        np.testing.assert_allclose(state.weights, learner.w[1:], rtol=1e-6)
    assert state.diversity_weight == pytest.approx({"brand": learner.w[4], "genre": learner.w[5]})


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "count"), [(dj.OFUDMNL, 20), (dj.OFUDMNLFull, 7)])
def test_the_papers_agents_agree_step_by_step_with_numpy(rng, float64, kind, count):
    agent = kind(regularization=2.0, step_size=1.5, radius=0.4)
    learner, state = reference.MirrorDescent(D + 2, 2.0, 1.5, outside=V0), agent.init(PROBLEM)

    def bounds(x, g):
        return learner.upper_bounds(reference.augmented(x, g), 0.4)

    for _ in range(40):
        items = Items(rng, count)
        assortment = np.asarray(agent.select(KEY, state, items.context))
        offer = reference.members(assortment)
        assert sorted(offer) == sorted(items.best(bounds, searches=count > 7))
        choice = items.choice(rng, offer)
        state = agent.update(state, items.context, assortment, choice)
        learner.update(reference.augmented(items.x[offer], items.g(offer)), choice)
        np.testing.assert_allclose(state.weights, learner.w, atol=1e-7)
    errors = np.diag(np.linalg.inv(learner.hessian))[D:]
    threshold = 0.4 * errors.sum() ** 0.5 / np.linalg.norm(learner.w[D:])
    testers = [dj.OFUDMNL(radius=0.4, exploration=threshold * x) for x in (0.99, 1.01)]
    assert [bool(each.explores(state, items.context)) for each in testers] == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "settings"),
    [
        (dj.TSDMNL(intercept=True, regularization=2.0, radius=1.0), {}),
        (dj.EpsilonGreedy(exploration=2.0), {}),
        (dj.AdaptiveDMNL(), {"dim": 48}),
        (
            dj.AdaptiveDMNL(position_effects=True),
            {"user_dim": 1, "num_users": 5, "diversity_spread": 0.2, "num_ids": 30},
        ),
    ],
    ids=["thompson", "epsilon", "many features", "users and ids"],
)
def test_every_term_is_learned(optimised, agent, settings):
    trace = dj.simulate(dataclasses.replace(ENV, **settings), agent, 3000, 4, compile="thorough")
    found = {name: curve[:, -1].mean() for name, curve in trace.diversity_weight_estimate.items()}
    assert found == pytest.approx({"genre": 1.0, "brand": -1.0}, abs=0.45)
    assert trace.finite.all() and (trace.regret > 0).all()


@dj.pytree
class TakesTheLastWeight(dj.AdaptiveEstimator):
    def select(self, key, state, context):
        utilities = self.upper_bounds(state, context, 1.0)
        return dj.best_list(utilities, state.weights[-1], context, state.problem)


@dj.pytree
class HasOneWeight(dj.Random):
    def init(self, problem):
        return collections.namedtuple("State", "weights")(jnp.zeros(problem.dim + 1))

    def select(self, key, state, context):
        return jnp.arange(K)


@pytest.mark.parametrize(
    "agent",
    [dj.CertifiedDMNL, dj.NeuralDMNL, dj.LSBGreedy, dj.CascadeLSB, dj.OFUMNLDR, HasOneWeight],
)
def test_an_agent_with_one_weight_is_refused(agent):
    with pytest.raises(
        dj.InputError, match="works with one λ, but g has named terms: brand, genre"
    ):
        dj.simulate(ENV, agent(), 10, 1)


def test_one_number_never_stands_for_several_terms(rng):
    context = Items(rng, 5).context
    with pytest.raises(dj.InputError, match="terms brand, genre, but diversity_weight is one"):
        dj.simulate(ENV, TakesTheLastWeight(), 10, 1)
    with pytest.raises(dj.InputError, match="diversity_weight is one number"):
        dj.best_assortment(np.zeros(5), context, PROBLEM.diversity, 0.5, K)
    with pytest.raises(dj.InputError, match="marginal_diversity works with one λ"):
        dj.marginal_diversity(context, PROBLEM)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"diversity_weight": 0.5}, "diversity_weight is one number"),
        ({"diversity_weight": {"genre": 1, "make": 1}}, "but diversity_weight has genre, make"),
        ({"diversity_weight": {"genre": np.nan, "brand": 1}}, "of genre must be finite"),
        ({"diversity": dj.ExponentialDecay()}, "but g is one number"),
        ({"attributes": {"genre": 4}}, "Unknown attribute 'brand'"),
        ({"attributes": ["genre", "brand"]}, "attributes must be a dict"),
        ({"caps": {"brnad": 1}}, "Did you mean 'brand'"),
        ({"caps": {"brand": 0}}, "caps of brand must be a whole number"),
        ({"loyalty": 1.0}, "has no named terms"),
    ],
)
def test_settings_that_do_not_fit_together_are_refused(settings, message):
    with pytest.raises(dj.InputError, match=message):
        dataclasses.replace(ENV, **settings)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"genre": [0, 1, 2]}, "needs the attribute 'brand', which the items lack"),
        ({"brand": [0, 1]}, "The attribute 'brand' has shape"),
        ({"brand": ["a", None, "b"]}, "The attribute 'brand' has no value for item 1"),
        ([0, 1, 2], "attributes must be a dict"),
    ],
)
def test_bad_attributes_are_refused(attributes, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Random().select(KEY, PROBLEM, dj.Context(np.eye(3), attributes=attributes))


def test_terms_have_one_order_whatever_their_dict_has():
    def each_attribute(offer):
        return {name: values.max() for name, values in offer.attributes.items()}

    shape = dj.Problem(dim=1, assortment_size=11, diversity=dj.LearnedShape())
    assert shape.terms == tuple(f"at_least_{n}" for n in range(2, 12))
    nested = dj.ByAttribute({"top genre": dj.LearnedShape()}, brand=lambda offer: 1.0)
    terms = dataclasses.replace(PROBLEM, diversity=nested).terms
    assert terms == ("brand", "top genre_at_least_2", "top genre_at_least_3")
    assert dataclasses.replace(ENV, diversity=each_attribute).problem.terms == ("brand", "genre")
