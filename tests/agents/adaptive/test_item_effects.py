import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import dmnl_jax as dj
from tests import reference
from tests.agents.adaptive.test_adaptive import PROBLEM as WITHOUT_IDS
from tests.agents.adaptive.test_adaptive import V0, D, G, K, N, Reading

IDS, W = 12, D + 2
PROBLEM = dataclasses.replace(WITHOUT_IDS, num_ids=IDS)


class FullReading(Reading):
    """One mean and one full precision matrix, over w and every item that was ever met."""

    def __init__(self, kept):
        super().__init__(kept)
        self.rows, self.effects, self.priors = {}, np.zeros(0), np.zeros(0)
        self.full, self.tallies = np.zeros((W, W)), np.zeros((0, 2))

    @property
    def slopes(self):
        """How the likeliest effects follow w."""
        return -np.linalg.solve(self.full[W:, W:], self.full[W:, :W])

    @property
    def variance(self):
        total, weight = np.add(self.tallies.sum(0), [1, 4])
        return np.clip(max(total / weight, 0) + 0.4 * np.sqrt(2 / weight), 0.05**2, 16)

    def meet(self, items):
        for item in items:
            if self.rows.setdefault(item, len(self.rows)) == len(self.effects):
                self.full = np.pad(self.full, (0, 1))
                self.full[-1, -1] = 1
                self.effects, self.priors = np.append(self.effects, 0), np.append(self.priors, 1)
                self.tallies = np.pad(self.tallies, ((0, 1), (0, 0)))
        return np.array([self.rows[item] for item in items], int)

    def see(self, x):
        before = self.w.copy()
        super().see(x)
        self.effects += self.slopes @ (self.w - before)

    def renewed(self, rows):
        """After one more round's fading, with these items' priors at the latest τ: the precision,
        the priors, and the likeliest effects at the same w."""
        full, priors = self.kept * self.full, self.kept * self.priors
        added = np.zeros(len(priors))
        added[rows] = 1 / self.variance - priors[rows]
        full[W:, W:] += np.diag(added)
        return (
            full,
            priors + added,
            self.effects - np.linalg.solve(full[W:, W:], added * self.effects),
        )

    def belief(self, x, items):
        """The mean and covariance of the items' utilities without λ·g, and then of λ."""
        rows, (to_centred, precision) = self.meet(items), self.precision()
        full, _, effects = self.renewed(rows)
        given_w = np.linalg.inv(full[W:, W:])
        z = np.c_[np.ones(len(x)), x, np.zeros(len(x))]
        slopes = np.r_[z - (given_w @ full[W:, :W])[rows], np.eye(W)[-1:]] @ to_centred.T
        covariance = slopes @ np.linalg.solve(precision, slopes.T)
        covariance[:-1, :-1] += given_w[np.ix_(rows, rows)]
        return np.append(z @ self.w + effects[rows], self.w[-1]), covariance

    def expansion(self, z, rows, choice):
        """The loss's gradient, and the bound on its Hessian."""
        design = np.c_[z, np.eye(len(self.effects))[rows]]
        mean = np.append(self.w, self.effects)
        gradient, exact = reference.derivatives(mean, design, choice, V0)
        p = (odds := np.exp(design @ mean)) / (V0 + odds.sum())
        t = np.append(p @ (z + self.slopes[rows]), 0 * self.effects)
        bound = (design - t).T @ np.diag(p) @ (design - t) + (1 - p.sum()) * np.outer(t, t)
        assert np.linalg.eigvalsh(bound - exact).min() > -1e-9 * bound.max()
        following = np.r_[np.eye(W), self.slopes]
        np.testing.assert_allclose((bound - exact) @ following, 0, atol=1e-9 * bound.max())
        return design, gradient, bound

    def update(self, x, g, choice, offered, in_turn):
        rows, touched, before = self.meet(offered), self.meet([*offered, *in_turn]), self.w.copy()
        self.gs.append(np.atleast_1d(g))
        if len(self.gs) == 1:
            self.w[0], self.w[-1] = -0.5, 0.5 / g
        self.effects += self.slopes @ (self.w - before)
        to_centred, prior, hessian = self.frame()
        to_raw, variance = np.linalg.inv(to_centred), self.variance
        self.full, self.priors, effects = self.renewed(touched)
        pull = np.zeros(len(self.full))
        pull[:W] = self.pull() + self.full[:W, W:] @ (effects - self.effects)
        self.effects = effects

        z = np.c_[np.ones(len(x)), x, np.full(len(x), g)]
        design, gradient, bound = self.expansion(z, rows, choice)
        metric = self.full + bound
        metric[:W, :W] += to_raw @ np.diag(prior + 1e-4 * self.kept * np.diag(hessian)) @ to_raw.T
        covariance = np.linalg.inv(metric)
        length = np.abs(design @ covariance @ gradient).max()
        step = covariance @ gradient * np.log1p(length) / length
        step += np.r_[np.eye(W), self.slopes] @ (covariance @ pull)[:W]
        self.w, self.effects = self.w - step[:W], self.effects - step[W:]
        self.full = self.full + self.expansion(z, rows, choice)[2]
        self.hessian = self.full[:W, :W] + self.full[:W, W:] @ self.slopes

        self.tallies *= self.kept
        for row in touched:
            if (c := self.full[W + row, W + row] - 1 / variance) > 1e-12:
                usual, weight = self.full[W + row, :W] / c, 1 / (variance + 1 / c)
                residual = self.effects[row] / (variance * weight)
                estimate = residual**2 - 1 / c + usual @ covariance[:W, :W] @ usual
                self.tallies[row] = weight**2 * estimate, weight**2


@pytest.mark.slow
@pytest.mark.parametrize("memory", [None, 30])
def test_it_equals_a_reading_that_keeps_the_full_covariance(rng, float64, memory):
    estimator, learner = dj.AdaptiveEstimator(memory=memory), FullReading(1 - 1 / (memory or 1e6))
    state, generations = estimator.init(PROBLEM), np.zeros(IDS, int)
    table, qualities = rng.normal([5, 0, -300], [1, 0.1, 40], (IDS, D)), rng.normal(size=(9, IDS))
    for round in range(1, 121):
        generations[round % IDS] += round % 17 == 0
        ids, categories = rng.permutation(IDS)[:N], rng.integers(0, 3, N)
        x = table[ids] + rng.normal(size=(N, D)) * [0, 0, 10]  # One feature varies, as prices do.
        available = (rng.random(N) < 0.8) | (np.arange(N) == 3)
        context = dj.Context(
            x, categories, available=available, ids=ids, generations=generations[ids]
        )
        items, there = list(zip(ids, generations[ids], strict=True)), np.flatnonzero(available)
        learner.see(x[there])
        mean, covariance = learner.belief(x, items)
        apart = np.eye(N) - available / available.sum()
        own = np.diag(np.linalg.inv(learner.renewed(rows := learner.meet(items))[0][W:, W:]))[rows]
        errors = np.sqrt(np.diag(apart @ (covariance[:-1, :-1] - np.diag(own)) @ apart.T) + own)
        found = estimator.upper_bounds(state, context, 1.5)
        np.testing.assert_allclose(found, mean[:-1] + 1.5 * errors, atol=1e-6)
        if round == 120:
            break

        offered = rng.permutation(there)[: rng.integers(1, K + 1)]
        g, utilities = (
            G(categories[offered]),
            qualities[generations[ids], ids] + x @ [0.2, -5, 0.01],
        )
        chances = reference.chances(utilities[offered], categories[offered], g, V0)
        choice = rng.choice(len(offered) + 1, p=[1 - chances.sum(), *chances]) - 1
        assortment = np.append(offered, [-1] * (K - len(offered))).astype(int)
        state = estimator.update(state, context, assortment, choice)
        in_turn = [items[i] for i in {round % N} & set(there) - set(offered)]
        learner.update(x[offered], g, choice, [items[i] for i in offered], in_turn)
        np.testing.assert_allclose(state.weights, learner.w[1:], rtol=1e-6)
        assert state.items.spread**2 == pytest.approx(learner.variance, rel=1e-6)

    keys = jax.random.split(jax.random.key(0), 20_000)
    drawn = np.column_stack(jax.vmap(lambda key: estimator.draw(key, state, context, 0.5))(keys))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T) / 0.5
    np.testing.assert_allclose(whitened.mean(1), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(whitened), np.eye(N + 1), atol=0.04)


def world(**settings):
    sizes = {"num_items": 8, "assortment_size": 3, "dim": 3, "num_categories": 3}
    return dj.Synthetic(**sizes | {"base_utility": -2.0, "relevance_norm": 1.0} | settings)


@dj.pytree
class Watches(dj.AdaptiveEstimator):
    def select(self, key, state, context):
        return dj.Random().select(key, state.problem, context)


@pytest.mark.slow
@pytest.mark.parametrize("base", [-3.0, 0.0])
def test_it_ends_near_the_exact_posterior_and_finds_the_spread(base):
    count, spread = 60, 0.7
    env = world(num_items=count, fixed_items=True, item_spread=spread, base_utility=base)
    history = dj.rollout(env, Watches(), 20_000, seed=1)
    context = jax.tree.map(lambda column: column[0], history.context)
    offers, x = np.asarray(history.assortment), np.asarray(context.features, float)
    g = np.array(
        [reference.exponential(0.5, 3)(row) for row in np.array(context.categories)[offers]]
    )
    chosen = np.asarray(history.choice)[:, None] == np.arange(3)

    def loss(parameters):
        u, weight = parameters[:-1], parameters[-1]
        odds = np.exp(utilities := u[offers] + weight * g[:, None])
        errors = odds / (1 + odds.sum(1, keepdims=True)) - chosen
        value = np.log1p(odds.sum(1)).sum() - utilities[chosen].sum() + u @ prior @ u / 2
        slope = np.bincount(offers.ravel(), errors.ravel()) + prior @ u
        return value + (weight - 0.5) ** 2, np.append(slope, errors.sum(1) @ g + 2 * weight - 1)

    standard = (x - x.mean(0)) / x.std(0)
    prior = np.linalg.inv(9 + standard @ standard.T * 0.4**2 / 3 + spread**2 * np.eye(count))
    exact = optimize.minimize(loss, np.zeros(count + 1), jac=True, method="L-BFGS-B").x
    found = np.asarray(Watches().upper_bounds(history.state, context, 0.0))
    gaps = (found + history.state.weights[-1] * g.mean()) - (exact[:-1] + exact[-1] * g.mean())
    errors = np.bincount(offers.ravel(), chosen.ravel()).clip(1) ** -0.5
    # The bound on the curvature is loose for an item that is chosen most times that it is offered.
    assert np.sqrt(np.mean(gaps**2)) < 0.1 and np.median(abs(gaps - gaps.mean()) / errors) < 0.5
    truth = history.truth.hidden_relevance(context)
    assert history.state.items.spread == pytest.approx(float(truth.std()), rel=0.15)


def after_clicks(estimator, context, clicks, state=None):
    state = estimator.init(PROBLEM) if state is None else state
    for choice in clicks:
        state = estimator.update(state, context, np.arange(K), choice)
    return state


ALIKE = dj.Context(np.zeros((5, D)), np.arange(5), ids=[7, 1, 2, 3, 4], generations=[0] * 5)
RENEWED = dataclasses.replace(ALIKE, generations=[1, 0, 0, 0, 0])


@pytest.mark.slow
def test_a_new_item_inherits_nothing_even_from_late_news_of_the_old_one():
    estimator = dj.AdaptiveEstimator()
    state = after_clicks(estimator, ALIKE, [0] * 30)
    old, *_, untried = estimator.upper_bounds(state, ALIKE, 1.0)
    new, *_, also_untried = estimator.upper_bounds(state, RENEWED, 1.0)
    assert old > untried + 0.1 and new == also_untried

    state = after_clicks(estimator, RENEWED, [1], state)
    late = after_clicks(estimator, ALIKE, [0] * 30, state)
    chex.assert_trees_all_equal(*(s.items.records(np.array([7])) for s in (state, late)))


def test_an_unavailable_item_may_have_any_features():
    estimator = dj.AdaptiveEstimator()
    gap = dataclasses.replace(
        ALIKE, features=np.r_[np.eye(4, D), [[np.nan] * D]], available=[1] * 4 + [0]
    )
    state = after_clicks(estimator, gap, [0, -1] * 3)
    assert np.isfinite(estimator.upper_bounds(state, gap, 1.0)[:4]).all()


@pytest.mark.slow
def test_without_item_effects_ids_change_nothing():
    plain, named = world(fixed_items=True), world(fixed_items=True, item_spread=0.0)
    expected = dj.simulate(plain, dj.AdaptiveDMNL(), 300, 4).regret
    found = dj.simulate(named, dj.AdaptiveDMNL(item_effects=False), 300, 4).regret
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("problem", "ids", "message"),
    [
        (PROBLEM, None, "each Context needs ids"),
        (WITHOUT_IDS, [0, 1, 2], "the Problem needs num_ids"),
        (PROBLEM, [0, 1, 1], "distinct whole numbers below num_ids = 12"),
        (PROBLEM, [0, 1, 12], "distinct whole numbers below"),
        (PROBLEM, [0, 1, -1], "distinct whole numbers below"),
        (PROBLEM, [0, 1, 2**32 + 2], "distinct whole numbers below"),
    ],
)
def test_wrong_ids_are_refused(problem, ids, message):
    agent, context = dj.AdaptiveDMNL(), dj.Context(np.eye(3), np.arange(3), ids=ids)
    with pytest.raises(dj.InputError, match=message):
        agent.update(agent.init(problem), context, np.arange(3), 0)


def test_under_jit_a_wrong_id_cannot_pass_for_another():
    agent = dj.AdaptiveDMNL()

    @jax.jit
    def weights(ids):
        context = dj.Context(np.eye(3), np.arange(3), ids=ids)
        return agent.update(agent.init(PROBLEM), context, np.arange(3), 0).weights

    assert np.isfinite(weights(np.array([0, 1, 11]))).all()
    assert all(np.isnan(weights(np.array([0, 1, wrong]))).all() for wrong in (1, 12, -1))


@dj.pytree
class InOtherUnits(dj.AdaptiveDMNL):
    """Sees a fourth feature that repeats the first, and all of them scaled and shifted."""

    distortion: float = 0.0

    def init(self, problem):
        return super().init(dataclasses.replace(problem, dim=4))

    def _seen(self, context):
        x = jnp.concatenate([context.features, 1.9 * context.features[:, :1]], 1)
        x = x * jnp.array([0.01, 100, 3, 1]) ** self.distortion
        return dataclasses.replace(
            context, features=x + self.distortion * jnp.array([-7, 5e3, 0.1, 50])
        )

    def select(self, key, state, context):
        return super().select(key, state, self._seen(context))

    def update(self, state, context, assortment, choice):
        return super().update(state, self._seen(context), assortment, choice)


ARRIVALS = world(item_spread=1.0, item_lifetime=4000)


@functools.cache
def regret_of(agent, env=ARRIVALS):
    return np.asarray(dj.simulate(env, agent, 4000, 32, points=2).regret).mean(-2)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_exploring_items_pays_in_any_units():
    trace = dj.simulate(ARRIVALS, InOtherUnits(distortion=np.array([0.0, 1])), 4000, 32, points=1)
    plain, distorted = np.asarray(trace.regret).mean((1, 2))
    assert plain < 0.13 * regret_of(dj.Random())[-1]
    assert 2 * plain < regret_of(dj.EpsilonGreedy(exploration=0.0))[-1]
    assert distorted == pytest.approx(plain, rel=0.1)


@pytest.mark.slow
def test_it_does_not_herd_on_one_new_item_while_it_waits_for_news():
    agent, problem = dj.AdaptiveDMNL(), dj.Problem(dim=1, assortment_size=1, num_ids=5)
    context, state = dj.Context(np.zeros((5, 1)), ids=np.arange(5)), agent.init(problem)
    for round in range(40):
        state = agent.update(state, context, np.array([0]), -(round % 4 > 0))
    keys = jax.random.split(jax.random.key(0), 1000)
    offers = np.bincount(jax.vmap(lambda key: agent.select(key, state, context)[0])(keys))
    assert offers.min() > 100 and offers.max() < 300


@dj.pytree
class Reversal:
    """Six items alike, whose qualities change places after round 2,000."""

    @property
    def problem(self):
        return dj.Problem(dim=1, assortment_size=2, num_ids=6)

    def init(self, key):
        return dj.Truth(jnp.zeros(2), hidden_relevance=lambda context: context.embeddings[:, 0])

    def observe(self, key, truth, round):
        before = jnp.array([-1, -1, -2, -2, -3, -3.0])[:, None]
        qualities = jnp.where(round > 2000, before[::-1], before)
        return dj.Context(jnp.zeros((6, 1)), embeddings=qualities, ids=jnp.arange(6))


@pytest.mark.slow
def test_with_a_memory_it_tries_again_what_it_found_poor():
    agent = dj.AdaptiveDMNL(memory=np.array([100, 500]))
    rewards = np.diff(dj.simulate(Reversal(), agent, 4000, 8, points=4).reward)[..., -1] / 1000
    assert rewards.mean(1).min() > 0.35  # The best is 0.424, and the old favourites give 0.091.
