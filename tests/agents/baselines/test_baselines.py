"""The field's baselines, step by step against float64 readings of their rules."""

import ast
import dataclasses
import inspect

import jax
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.agents.baselines import c2ucb, lsb_greedy, rerankers
from dmnl_jax.agents.paper import thompson
from dmnl_jax.arrays import draws
from tests import plugins, reference
from tests.agents.adaptive.test_adaptive import PROBLEM, V0, D, G, K, N, Reading

pytestmark = pytest.mark.usefixtures("float64")


def context_of(rng, revenues=False):
    return dj.Context(
        rng.normal(size=(N, D)),
        rng.integers(0, 3, N),
        available=np.arange(N) != rng.integers(N),
        revenues=rng.uniform(0.2, 1, N) if revenues else None,
    )


def rounds(rng, agent, revenues=False):
    """Each round's key, offer, context and items, with the reading's mean utilities and widths."""
    state, reading = agent.init(PROBLEM), Reading(1 - 1e-6)
    for round in range(1, 31):
        key, context = jax.random.key(round), context_of(rng, revenues)
        x, items = context.features, np.flatnonzero(context.available).tolist()
        reading.see(x[items])
        to_centred, precision = reading.precision()
        centred = (np.c_[np.ones(N), x, np.zeros(N)] @ to_centred.T)[:, 1:-1]
        widths = np.diag(centred @ np.linalg.inv(precision)[1:-1, 1:-1] @ centred.T) ** 0.5
        offer = agent.select(key, state, context)
        offered = reference.members(offer)
        yield round, key, offered, context, items, reading.w, widths
        choice = int(x[offered, 0].argmax()) if rng.random() < 0.6 else -1
        state = agent.update(state, context, offer, choice)
        reading.update(x[offered], G(context.categories[offered]), choice)


def similarity(context, kind):
    if kind == "cosine":
        return reference.cosines(context.features)
    return 1.0 * (context.categories[:, None] == context.categories)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "revenues"), [("auto", False), ("cosine", True)])
@pytest.mark.parametrize("cls", [dj.MMR, dj.DPP])
def test_a_reranker_follows_its_rule(rng, cls, kind, revenues):
    settings = {"relevance": 0.6, "radius": 0.4, "similarity": kind}
    agent = cls(**settings, **({"ridge": 0.2} if cls is dj.DPP else {}))
    for _, _, offered, context, items, w, widths in rounds(rng, agent, revenues):
        u = context.features @ w[1:-1] + 0.4 * widths + np.log(context.revenues if revenues else 1)
        s, q = similarity(context, kind), np.exp(0.6 * u)

        def value(chosen, u=u, s=s, q=q):
            *rest, last = chosen
            if cls is dj.MMR:
                return 0.6 * u[last] - 0.4 * max(s[last, rest], default=0)
            return np.linalg.det((q[:, None] * (s + 0.2 * np.eye(N)) * q)[np.ix_(chosen, chosen)])

        assert offered == reference.greedy(value, items, K)


@pytest.mark.slow
@pytest.mark.parametrize("revenues", [False, True])
def test_epsilon_greedy_is_random_on_schedule_and_otherwise_optimal(rng, revenues):
    explored = []
    for t, key, offered, context, items, w, _ in rounds(
        rng, dj.EpsilonGreedy(exploration=1.0), revenues
    ):
        explored.append(bool(draws.uniform(key, 1) < t ** (-1 / 3)))
        if explored[-1]:
            assert offered == reference.members(dj.Random().select(key, PROBLEM, context))
            continue
        u = w[0] + context.features @ w[1:-1]

        def value(s, u=u, w=w, context=context):
            earns = context.revenues[s] if revenues else None
            return reference.reward(u[s], G(context.categories[s]), w[-1], earns, V0)

        best = max(map(value, reference.subsets(items, range(1, K + 1))))
        assert value(offered) == pytest.approx(best) and (np.diff(u[offered]) <= 0).all()
    assert 5 < sum(explored) < 25


@pytest.mark.slow
@pytest.mark.parametrize("form", ["categories", "embeddings", "own, with revenues and a base"])
@pytest.mark.parametrize("cls", [dj.LSBGreedy, dj.CascadeLSB])
def test_a_linear_submodular_bandit_is_ridge_regression_on_marginal_features(rng, cls, form):
    own = form.startswith("own")
    told = {"categories": PROBLEM.diversity, "embeddings": dj.LogDeterminant(0.3, normalize=False)}
    problem = dataclasses.replace(PROBLEM, diversity=told.get(form, plugins.Decay(0.6)))
    agent = cls(regularization=2.0, radius=0.3, intercept=own)
    state, gram, clicks = agent.init(problem), 2 * np.eye(D + 1 + own), np.zeros(D + 1 + own)
    for round in range(25):
        context = context_of(rng, own)

        def g(s, context=context):
            if form == "embeddings":
                return reference.log_determinant(context.features[s], 0.3)
            return reference.exponential(0.6, K if own else None)(context.categories[s])

        def delta(s, context=context):
            return np.r_[[1] * own, context.features[s[-1]], g(s) - g(s[:-1])]

        def value(s, gram=gram, clicks=clicks, context=context):
            solved = np.linalg.solve(gram, delta(s))
            bound = solved @ clicks + 0.3 * (solved @ delta(s)) ** 0.5
            return bound * (context.revenues[s[-1]] if own else 1)

        offer = np.array(agent.select(jax.random.key(0), state, context))
        assert offer.tolist() == reference.greedy(value, np.flatnonzero(context.available), K)
        offer[1] = offer[1] if round % 3 else -1  # A gap adds nothing.
        state = agent.update(state, context, offer, choice := [-1, 0, 2][rng.integers(3)])
        examined = choice + 1 if cls is dj.CascadeLSB and choice >= 0 else K
        for place in np.flatnonzero(offer[:examined] >= 0):
            row = delta([item for item in offer[: place + 1] if item >= 0])
            gram, clicks = gram + np.outer(row, row), clicks + row * (place == choice)
    np.testing.assert_allclose(state.gram, gram, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "with_more"), [(D, False), (D, True), (50, True)])
def test_c2ucb_is_greedy_on_upper_bounds_and_the_sets_entropy(rng, dim, with_more):
    settings = {"regularization": 2.0, "radius": 0.3, "diversity_reward": 0.4, "noise": 0.7}
    agent, size = dj.C2UCB(**settings, intercept=with_more), dim + with_more
    state = agent.init(dj.Problem(dim=dim, assortment_size=K))
    gram, clicks = 2 * np.eye(size), np.zeros(size)
    for _ in range(25):
        x = rng.normal(size=(N, dim))
        context = dataclasses.replace(context_of(rng, with_more), features=x)
        z = np.c_[np.ones((N, int(with_more))), x]
        solved = np.linalg.solve(gram, z.T).T
        bounds = solved @ clicks + 0.3 * (solved * z).sum(1) ** 0.5
        bounds *= context.revenues if with_more else 1

        def value(s, x=x, bounds=bounds):
            return bounds[s].sum() + 0.2 * np.linalg.slogdet(x[s].T @ x[s] + 0.49 * np.eye(dim))[1]

        offer = np.array(agent.select(jax.random.key(0), state, context))
        assert offer.tolist() == reference.greedy(value, np.flatnonzero(context.available), K)
        offer[1] = -1
        state = agent.update(state, context, offer, choice := [-1, 0, 2][rng.integers(3)])
        rows = z[offer[offer >= 0]]
        gram, clicks = gram + rows.T @ rows, clicks + z[offer[choice]] * (choice >= 0)
    np.testing.assert_allclose(state.gram, gram, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("revenues", [False, True])
def test_ts_dmnl_offers_the_best_set_for_a_draw_about_algorithm_1s_estimate(rng, revenues):
    agent = dj.TSDMNL(regularization=2.0, step_size=1.0, radius=1.5)
    state, w, hessian, signs = agent.init(PROBLEM), np.zeros(D + 1), 2 * np.eye(D + 1), set()
    for round in range(30):
        key, context = jax.random.key(round), context_of(rng, revenues)
        # With LLᵀ = H, L⁻ᵀξ has the covariance H⁻¹.
        noise = np.asarray(draws.normal(key, 0, (D + 1,)))
        drawn = w + 1.5 * np.linalg.solve(np.linalg.cholesky(hessian).T, noise)
        signs.add(drawn[-1] > 0)

        def value(s, drawn=drawn, context=context):
            u, earns = context.features[s] @ drawn[:-1], context.revenues[s] if revenues else None
            return reference.reward(u, G(context.categories[s]), drawn[-1], earns, V0)

        offered = reference.members(offer := agent.select(key, state, context))
        sets = reference.subsets(np.flatnonzero(context.available).tolist(), range(1, K + 1))
        assert value(offered) == pytest.approx(max(map(value, sets)))
        state = agent.update(state, context, offer, choice := rng.integers(-1, len(offered)))
        z = reference.augmented(context.features[offered], G(context.categories[offered]))
        gradient, curvature = reference.derivatives(w, z, choice, V0)
        metric = hessian + curvature
        w = reference.project(w - np.linalg.solve(metric, gradient), metric, PROBLEM.norm_bound)
        hessian = hessian + reference.derivatives(w, z, choice, V0)[1]
    np.testing.assert_allclose(state.weights, w, atol=1e-6)
    assert signs == {False, True}


@pytest.mark.slow
@pytest.mark.parametrize(
    "cls", [dj.EpsilonGreedy, dj.MMR, dj.DPP, dj.LSBGreedy, dj.CascadeLSB, dj.C2UCB, dj.TSDMNL]
)
def test_a_batch_plays_as_its_runs_do_one_by_one(cls):
    g = dj.LogDeterminant() if cls in (dj.MMR, dj.LSBGreedy) else dj.ExponentialDecay()
    env = dj.Synthetic(num_items=6, assortment_size=3, dim=2, diversity=g, availability=0.8)
    mapped = dj.pytree(type("Mapped", (cls,), {}))
    together, apart = (dj.simulate(env, kind(), 60, 32, points=2) for kind in (cls, mapped))
    np.testing.assert_allclose(together.regret, apart.regret, atol=1e-9)
    if cls is dj.EpsilonGreedy:
        expected = (0.3 * np.arange(1, 61) ** (-1 / 3)).sum()
        assert together.exploration_rounds[:, -1].mean() == pytest.approx(expected, abs=1.5)


@pytest.mark.parametrize("module", [rerankers, lsb_greedy, c2ucb, thompson])
def test_their_rules_and_models_come_from_the_public_parts(module):
    rooms = (
        "dmnl_jax.assortment",
        "dmnl_jax.agents",
        "dmnl_jax.model.choice",
        "dmnl_jax.model.diversity",
    )
    nodes = ast.walk(ast.parse(inspect.getsource(module)))
    imports = [n for n in nodes if isinstance(n, ast.ImportFrom) and n.module.startswith(rooms)]
    plumbing = {"built_in", "linear", "jit_select", "jit_update", "observing"}
    estimators = {
        "ridge",
        "confidence",
        "Bonus",
        "RidgeState",
        "AdaptiveState",
        "MirrorDescentState",
    }
    names = {alias.name for node in imports for alias in node.names} - plumbing - estimators
    assert names and names <= set(dj.__all__)
