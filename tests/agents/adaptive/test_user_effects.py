import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import dmnl_jax as dj
from dmnl_jax.agents.adaptive import spreads
from dmnl_jax.agents.adaptive.state import with_full_hessian
from dmnl_jax.agents.adaptive.summary import user_weights
from dmnl_jax.core.pytrees import evolve
from tests import reference

N, K, D, U, USERS = 8, 3, 3, 2, 30
W = D + 2
SIZES = {"num_items": N, "assortment_size": K, "dim": D, "num_categories": 3}
WORLD = SIZES | {"base_utility": -2.0, "relevance_norm": 1.2, "user_dim": U, "num_users": USERS}
SPREADS = {"base_spread": 0.5, "relevance_spread": 1.2, "diversity_spread": 2.0}
G = reference.exponential(0.5, K)


def replayed(estimator, problem, context, assortment, choice):
    def learn(state, visit):
        return estimator.update(state, *visit), None

    visits = (context, assortment, choice)
    return jax.jit(lambda: jax.lax.scan(learn, estimator.init(problem), visits)[0])()


def design(history, centre, user_centre):
    """The regressors of each place, `[T, K, ...]`: z, the steps between places, and v·z."""
    offers, context = np.asarray(history.assortment), history.context
    x = np.take_along_axis(np.asarray(context.features, float), offers[..., None], 1)
    g = [
        G(row[offer[offer >= 0]])
        for row, offer in zip(np.asarray(context.categories), offers, strict=True)
    ]
    z = np.dstack([np.ones(offers.shape), x, np.outer(g, np.ones(K))]) - np.append(0, centre)
    steps = np.tri(K, K - 1, -1)
    crossed = np.einsum("tu,tkw->tkuw", np.asarray(context.user_features) - user_centre, z)
    places = np.broadcast_to(steps - steps.mean(0), (len(z), K, K - 1))
    return np.dstack([z, places, crossed.reshape(len(z), K, -1)])


@pytest.mark.slow
def test_the_hessian_of_places_and_user_features_is_exact_wherever_the_centres_move(float64):
    env = dj.Synthetic(**WORLD | SPREADS | {"num_users": None})
    history = dj.rollout(env, dj.Random(), 40, 0)
    raw = history.context.user_features * jnp.array([12.0, 3e4]) + jnp.array([40.0, 5e4])
    history = evolve(history, context=evolve(history.context, user_features=raw))
    estimator = dj.AdaptiveEstimator(position_effects=True)
    state, utilities = estimator.init(env.problem), []
    for t in range(40):
        visit = (history.context, history.assortment, history.choice)
        state = estimator.update(state, *jax.tree.map(lambda x: x[t], visit))  # noqa: B023
        rows = design(history, state.centre, state.extra.user_moments.centre)
        utilities.append(rows[t] @ state.all_weights)
    expected = 0
    for z, own in zip(rows, np.exp(utilities), strict=True):
        p = own / (1 + own.sum())
        expected = (1 - 1e-6) * expected + z.T @ (np.diag(p) - np.outer(p, p)) @ z
    scale = np.outer(*[np.diag(expected) ** 0.5] * 2)
    np.testing.assert_allclose(
        with_full_hessian(state).hessian / scale, expected / scale, atol=1e-9
    )
    np.testing.assert_allclose(state.extra.user_moments.variance, np.var(raw, 0))
    assert state.hessian.shape == (W, W)


def against_the_full_posterior(env, horizon, seed=0):
    """Each user's [b, θ, λ] from the mode of the exact posterior, in standard errors; and the
    ratios of our standard errors to those of its full covariance. Both have the same spreads."""
    history = dj.rollout(env, dj.AdaptiveDMNL(position_effects=True), horizon, seed)
    state, users, size = history.state, np.asarray(history.context.user_id), env.problem.dim + 2
    shared = design(history, state.centre, state.extra.user_moments.centre)
    by_user = np.einsum("tu,tkw->tkuw", np.eye(env.num_users)[users], shared[..., :size])
    blocks = [shared, by_user.reshape(horizon, K, -1)]
    variances = np.repeat(spreads.for_the_prior(state.users.spread_sums) ** 2, [1, size - 2, 1])
    priors = [state.prior_precision, np.tile(state.unit_precision / variances, env.num_users)]
    if state.items is not None:
        ids = np.take_along_axis(np.asarray(history.context.ids), history.assortment, 1)
        blocks.append(np.eye(env.problem.num_ids)[ids])
        priors.append(np.full(env.problem.num_ids, state.items.spread**-2))
    z, prior = np.dstack(blocks), np.concatenate(priors).astype(float)
    start = np.zeros(len(prior))
    start[size - 1] = 0.5 / state.largest_diversity
    chosen, w = np.asarray(history.choice)[:, None] == np.arange(K), np.r_[-2, start[1:]]
    for _ in range(25):
        odds = np.exp(z @ w) * (np.asarray(history.assortment) >= 0)
        p = odds / (1 + odds.sum(1, keepdims=True))
        mean, flat = np.einsum("tk,tkw->tw", p, z), z.reshape(-1, len(w))
        hessian = (flat.T * p.ravel()) @ flat - mean.T @ mean + np.diag(prior)
        step = np.linalg.solve(hessian, (p - chosen).ravel() @ flat + prior * (w - start))
        w = w - step / max(np.abs(flat @ step).max(), 1)
    assert np.abs(step).max() < 1e-6
    covariance, ours = (
        np.linalg.inv(hessian),
        np.linalg.inv(np.asarray(state.precision, float)),
    )

    distances, ratios = [], []
    for user, visit in zip(*np.unique(users, return_index=True), strict=True):
        context = jax.tree.map(lambda x: x[visit], history.context)  # noqa: B023
        weights, gradients, own = user_weights(dj.AdaptiveDMNL(), state, context)
        parts = [
            [1],
            context.user_features - state.extra.user_moments.centre,
            np.eye(env.num_users)[user],
        ]
        rows = [np.kron(part, np.eye(size)) for part in parts]
        rows.insert(1, np.zeros((size, K - 1)))
        rows = np.pad(whole := np.hstack(rows), ((0, 0), (0, len(w) - whole.shape[1])))
        errors = np.sqrt(np.diag(rows @ covariance @ rows.T))
        distances.append((weights - rows @ w) / errors)
        ratios.append(np.sqrt(np.diag(gradients @ ours @ gradients.T) + own) / errors)
    return np.array(distances), np.array(ratios)


@pytest.mark.slow
@pytest.mark.parametrize("items", [{}, {"num_ids": 20, "item_spread": 0.6}], ids=["", "items"])
def test_it_is_near_the_posterior_that_keeps_the_full_covariance(items):
    env = dj.Synthetic(**WORLD | SPREADS | items, position_decay=0.6)
    distances, ratios = against_the_full_posterior(env, 5000)
    # Given the shared weights, items and users are taken to be independent, and are not.
    distance, error = (0.5, 0.2) if items else (0.2, 0.05)
    assert np.sqrt(np.mean(distances**2)) < distance and np.abs(distances).max() < 3 * distance
    assert np.median(ratios) == pytest.approx(1, abs=error) and np.abs(ratios - 1).max() < 3 * error


@functools.cache
def visits(horizon=3000):
    env = dj.Synthetic(**WORLD | SPREADS)
    history = dj.rollout(env, dj.Random(), horizon, 1)
    return env.problem, history.context, history.assortment, history.choice


def each_users_weights(estimator, state, context):
    return jax.vmap(estimator.user_weights, (None, 0))(
        state, jax.tree.map(lambda x: x[-99:], context)
    )


@pytest.mark.slow
def test_units_and_origins_change_nothing():
    problem, context, *answers = visits()
    x_unit, estimator = np.array([1e3, 1e-2, 1]), dj.AdaptiveEstimator(position_effects=True)
    raw = evolve(
        context,
        features=context.features * x_unit + 5 * x_unit,
        user_features=context.user_features * np.array([12, 3e4]) + np.array([40, 5e4]),
    )
    plain, other = (
        each_users_weights(estimator, replayed(estimator, problem, each, *answers), each)
        for each in (context, raw)
    )
    np.testing.assert_allclose(other * np.append(x_unit, 1), plain, atol=0.02)


AWKWARD = {
    "an outlier first": (np.s_[0, 0], 1e9),
    "an early outlier": (np.s_[1, 1], -1e12),
    "a late outlier": (np.s_[1500, 0], 1e9),
    "none at first": (np.s_[:600], np.nan),
    "a tenth missing": (np.s_[:2800:10, 0], np.nan),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", AWKWARD)
def test_awkward_user_features_do_little_harm(change):
    problem, context, *answers = visits()
    problem, context = evolve(problem, num_users=None), evolve(context, user_id=None)
    estimator, context = (
        dj.AdaptiveEstimator(),
        evolve(context, user_features=context.user_features + 40),
    )
    where, value = AWKWARD[change]
    awkward = evolve(context, user_features=context.user_features.at[where].set(value))
    clean, found = (
        each_users_weights(estimator, replayed(estimator, problem, each, *answers), context)
        for each in (context, awkward)
    )
    assert np.std(found - clean) < 0.1 * np.std(clean - clean.mean(0))


@pytest.mark.slow
def test_one_hot_and_constant_user_features_are_learned():
    problem, context, *answers = visits()
    is_high = np.asarray(context.user_features[:, :1] > 0)
    wide, narrow = np.c_[is_high, ~is_high, 0 * is_high + 7.0], 1.0 * is_high
    found = []
    for features in (wide, narrow):
        own = evolve(context, user_features=jnp.asarray(features), user_id=None)
        told = evolve(problem, user_dim=features.shape[1], num_users=None)
        state = replayed(estimator := dj.AdaptiveEstimator(), told, own, *answers)
        found.append(each_users_weights(estimator, state, own))
    np.testing.assert_allclose(*found, atol=0.05)
    assert np.ptp(found[0], axis=0).max() > 0.5


@pytest.mark.slow
def test_a_new_user_a_guest_and_a_forgotten_one_are_the_typical_user_with_their_features():
    problem, context, *answers = visits()
    estimator = dj.AdaptiveEstimator()
    state = replayed(estimator, evolve(problem, num_users=USERS + 1), context, *answers)
    last = jax.tree.map(lambda x: x[-1], context)

    def weights(state=state, **user):
        return estimator.user_weights(state, dataclasses.replace(last, **user))

    typical = weights(user_id=None)
    assert np.abs(weights() - typical).max() > 0.2
    for user in ({"user_id": USERS}, {"user_id": -1}, {"user_generation": 1}):
        np.testing.assert_allclose(weights(**user), typical, atol=1e-6)
    np.testing.assert_allclose(weights(user_id=None, user_features=None), state.weights)
    later = dataclasses.replace(state, round=state.round + 1000)
    forgetful = dj.AdaptiveEstimator(memory=50).user_weights(later, last)
    np.testing.assert_allclose(forgetful, typical, atol=1e-4)

    # Late news of an id's earlier holder leaves the present one alone.
    offer = np.arange(K)
    state = estimator.update(state, dataclasses.replace(last, user_generation=1), offer, 0)
    after = estimator.update(state, last, offer, 1)
    np.testing.assert_array_equal(after.users.table.reals[:-1], state.users.table.reals[:-1])


@pytest.mark.slow
def test_a_draw_and_the_bounds_have_the_spread_of_a_users_weights():
    problem, context, *answers = visits(300)
    state = replayed(estimator := dj.AdaptiveEstimator(), problem, context, *answers)
    last = jax.tree.map(lambda x: x[-1], context)
    keys = jax.random.split(jax.random.key(0), 20_000)
    utilities, weight = jax.vmap(estimator.draw, (0, None, None))(keys, state, last)
    _, gradients, own = map(np.asarray, user_weights(estimator, state, last))
    covariance = gradients @ linalg.inv(state.precision) @ gradients.T
    assert weight.std() == pytest.approx((covariance[-1, -1] + own[-1]) ** 0.5, rel=0.03)
    assert weight.mean() == pytest.approx(float(estimator.user_weights(state, last)[-1]), abs=0.03)
    # With one item at the centre, the others' differences from it are their x·θ.
    last = dataclasses.replace(last, features=last.features.at[0].set(state.centre[:-1]))
    utilities, _ = jax.vmap(estimator.draw, (0, None, None))(keys, state, last)
    widths = np.subtract(*(estimator.upper_bounds(state, last, r) for r in (1.0, 0.0)))
    np.testing.assert_allclose((utilities - utilities[:, :1]).std(0), widths, rtol=0.03, atol=0.01)


def test_without_users_or_told_to_ignore_them_it_is_the_plain_estimator():
    problem, context, *answers = visits(300)
    ignoring = replayed(dj.AdaptiveEstimator(user_effects=False), problem, context, *answers)
    alone = evolve(context, user_features=None, user_id=None)
    plain = replayed(dj.AdaptiveEstimator(), dj.Synthetic(**SIZES).problem, alone, *answers)
    assert plain.extra is plain.users is None
    for pair in zip(*map(jax.tree.leaves, (ignoring, plain)), strict=True):
        np.testing.assert_array_equal(*pair)


@dj.pytree
class Thompson(dj.AdaptiveEstimator):
    def select(self, key, state, context):
        return dj.best_list(*self.draw(key, state, context, 0.3), context, state.problem)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "world"),
    [
        (dj.EpsilonGreedy(exploration=0.0), {"diversity_spread": 3.0, "user_dim": 0}),
        (Thompson(), SPREADS | {"feedback_delay": 20}),
        (dj.AdaptiveDMNL(), {"dim": 25, "user_dim": 0, "num_users": 4, "relevance_spread": 1.5}),
        (dj.AdaptiveDMNL(), {"dim": 8, "user_dim": 4, "relevance_spread": 1.5, "num_ids": 50}),
    ],
    ids=["λ by user", "own agent", "a diagonal record", "many weights"],
)
def test_knowing_the_visitor_pays(agent, world):
    env, ignoring = dj.Synthetic(**WORLD | world), dj.AdaptiveDMNL(user_effects=False)
    knows, ignores = (
        np.diff(dj.simulate(env, each, 8000, 2, points=2).regret).mean()
        for each in (agent, ignoring)
    )
    assert knows < 0.5 * ignores


@pytest.mark.slow
def test_users_that_the_problem_does_not_allow_are_refused():
    problem, context, *_ = visits(300)
    last, estimator = jax.tree.map(lambda x: x[-1], context), dj.AdaptiveEstimator()
    state, offer = estimator.init(problem), np.arange(K)
    for user, words in [
        ({"user_id": USERS}, "below num_users = 30"),
        ({"user_id": "ann"}, "Only a LiveAgent takes names"),
        ({"user_features": [1.0]}, "user_dim = 2"),
    ]:
        with pytest.raises(dj.InputError, match=words):
            estimator.update(state, dataclasses.replace(last, **user), offer, 0)
    with pytest.raises(dj.InputError, match="needs num_users"):
        estimator.update(estimator.init(evolve(problem, num_users=None)), last, offer, 0)
    traced = jax.jit(estimator.update)(state, dataclasses.replace(last, user_id=USERS), offer, 0)
    assert np.isnan(traced.weights).all()


def test_crossed_features_are_those_made_by_hand(rng):
    problem, context, assortments, choices = visits(300)
    agent = dj.OFUDMNL(intercept=True, exploration=None)
    x, v = np.asarray(context.features), np.asarray(context.user_features)[:, None]
    features = np.dstack([x, *(v[..., [u]] * np.dstack([1 + 0 * x[..., :1], x]) for u in range(U))])
    by_hand = evolve(context, features=jnp.asarray(features))
    expected = replayed(
        agent, evolve(problem, dim=features.shape[2]), by_hand, assortments, choices
    )
    state = replayed(dj.Crossed(agent), problem, context, assortments, choices)
    np.testing.assert_allclose(state.inner.weights, expected.weights, atol=1e-5)
    first, key = (lambda each: jax.tree.map(lambda x: x[0], each)), jax.random.key(0)
    offers = (
        dj.Crossed(agent).select(key, state, first(context)),
        agent.select(key, expected, first(by_hand)),
    )
    np.testing.assert_array_equal(*offers)
    with pytest.raises(dj.InputError, match="for the paper's agents"):
        dj.Crossed(dj.AdaptiveDMNL())


@pytest.mark.slow
def test_a_spec_crosses_an_agents_features(tmp_path):
    world, settings = WORLD | {"relevance_spread": 1.0, "norm_bound": 5.0}, {"refit_every": 10}
    agents = [{"kind": "ucb-mnl", "crossed": True, **settings}]
    results = dj.run_sweep(
        {"environment": world, "agents": agents, "horizon": 50, "seeds": 2}, tmp_path
    )
    trace = dj.simulate(dj.Synthetic(**world), dj.Crossed(dj.UCBMNL(**settings)), 50, 2)
    np.testing.assert_allclose(results["regret"].squeeze()[:, -1], trace.regret[:, -1], atol=1e-4)
    assert np.isfinite(trace.parameter_error).all()
    with pytest.raises(dj.InputError, match="need user features"):
        dj.simulate(dj.Synthetic(), dj.Crossed(dj.OFUDMNL()), 5, 1)
