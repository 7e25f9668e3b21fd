import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from tests import plugins, reference

N, K, D, V0 = 7, 3, 3, 1.5
G = reference.exponential(0.6)
PROBLEM = dj.Problem(
    dim=D, assortment_size=K, diversity=dj.ExponentialDecay(0.6, normalize=False), outside_weight=V0
)


class Reading:
    """The agent in float64 and in raw coordinates [1, x, g], so that nothing is ever recentred."""

    def __init__(self, kept, terms=1):
        size, self.kept, self.terms = 1 + D + terms, kept, terms
        self.w, self.hessian = np.zeros(size), np.zeros((size, size))
        self.rounds, self.gs, self.w[1 + D :] = [], [], 0.5 / terms

    def units(self):
        largest = np.max(self.gs or [np.zeros(self.terms)], 0)
        return np.where(largest > 0, largest, 1)

    def frame(self):
        """The map to centred coordinates, the prior there, and H there."""
        mean = np.mean([x.mean(0) for x in self.rounds], 0)
        variance = np.mean([((x - mean) ** 2).mean(0) for x in self.rounds], 0)
        to_centred = np.eye(len(self.w))
        to_centred[1:, 0] = -np.append(mean, np.mean(self.gs or [np.zeros(self.terms)], 0))
        prior = np.array([1 / 9, *variance * D / 0.4**2, *(self.units() / 0.7) ** 2])
        return to_centred, prior, to_centred @ self.hessian @ to_centred.T

    def see(self, x):
        if self.rounds:
            _, prior, hessian = self.frame()
        self.rounds.append(x)
        if len(self.rounds) > 1:
            to_centred, new_prior, _ = self.frame()
            centred = np.linalg.solve(to_centred.T, self.w)
            centred[1:] *= np.minimum(
                (np.diag(hessian) + prior) / (np.diag(hessian) + new_prior), 1
            )[1:]
            self.w = to_centred.T @ centred

    def precision(self):
        to_centred, prior, hessian = self.frame()
        return to_centred, hessian + np.diag(prior + 1e-4 * np.diag(hessian))

    def optimistic(self, x, g):
        to_centred, precision = self.precision()
        covariance, z = np.linalg.inv(precision), reference.augmented(np.c_[np.ones(len(x)), x], g)
        centred, of_x, of_g = z @ to_centred.T, slice(1, 1 + D), slice(1 + D, None)
        widths = np.sqrt(np.diag(centred[:, of_x] @ covariance[of_x, of_x] @ centred[:, of_x].T))
        away, errors = (
            centred[0, of_g] - precision[0, of_g] / precision[0, 0],
            covariance[of_g, of_g],
        )
        bonus = self.terms * (away @ errors @ away) ** 0.5 + 0.45 * np.diag(errors) ** 0.5 @ away
        return z @ self.w + 0.8 * widths + 0.45 * bonus

    def pull(self):
        """The share of the prior's gradient that the fading evidence no longer balances."""
        to_centred, prior, _ = self.frame()
        to_raw = np.linalg.inv(to_centred)
        away = to_raw.T @ self.w - np.pad(0.5 / self.terms / self.units(), (1 + D, 0))
        return (1 - self.kept) * to_raw @ (prior * away * [*np.ones(D + 1), *[0.1] * self.terms])

    def update(self, x, g, choice):
        self.gs.append(np.atleast_1d(g))
        if len(self.gs) == 1:
            self.w[0], self.w[1 + D :] = -0.5, 0.5 / self.terms / self.gs[0]
        z, (to_centred, precision) = (
            reference.augmented(np.c_[np.ones(len(x)), x], g),
            self.precision(),
        )
        gradient, curvature = reference.derivatives(self.w, z, choice, V0)
        metric = precision + to_centred @ curvature @ to_centred.T
        step = to_centred.T @ np.linalg.solve(metric, to_centred @ gradient)
        length = np.abs(z @ step).max()
        back = to_centred.T @ np.linalg.solve(metric, to_centred @ self.pull())
        self.w = self.w - back - step * np.log1p(length) / length
        self.hessian = self.kept * self.hessian + reference.derivatives(self.w, z, choice, V0)[1]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "revenues, cap and memory", "any g"])
def test_it_agrees_step_by_step_with_numpy(rng, float64, case):
    priced, problem = "revenues" in case, PROBLEM
    if priced:
        problem = dataclasses.replace(problem, category_cap=2)
    if case == "any g":
        problem = dataclasses.replace(
            problem, diversity=lambda o: plugins.Decay(0.6)(o) * G(range(K))
        )
    agent, learner = (
        dj.AdaptiveDMNL(memory=20 if priced else None),
        Reading(0.95 if priced else 1 - 1e-6),
    )
    state, sizes = agent.init(problem), set()
    for _ in range(80):
        x, categories = rng.normal([5, 0, -300], [1, 0.1, 40], (N, D)), rng.integers(0, 3, N)
        revenues = rng.lognormal(size=N) if priced else None
        available = (rng.random(N) < 0.8) | (np.arange(N) == 3)
        context = dj.Context(x, categories, revenues=revenues, available=available)
        items = np.flatnonzero(available).tolist()
        learner.see(x[items])

        def value(s, x=x, categories=categories, revenues=revenues):
            earned = None if revenues is None else revenues[s]
            return reference.reward(learner.optimistic(x[s], G(categories[s])), 0, 0, earned, V0)

        sets = reference.subsets(items, range(1, K + 1))
        best = max(
            (s for s in sets if reference.keeps_cap(categories, s, problem.category_cap)), key=value
        )
        if case == "any g":
            best = reference.greedy(value, items, K, stop_early=True)
        assortment = np.asarray(agent.select(jax.random.key(0), state, context))
        offered = reference.members(assortment)
        assert offered == [best[i] for i in np.argsort(-learner.optimistic(x[best], 0))]

        g = G(categories[offered])
        chances = reference.chances(x[offered] @ [1, -5, 0.01], categories[offered], -g, V0)
        choice = rng.choice(len(offered) + 1, p=[1 - chances.sum(), *chances]) - 1
        state = agent.update(state, context, assortment, choice)
        learner.update(x[offered], g, choice)
        np.testing.assert_allclose(state.weights, learner.w[1:], rtol=1e-6)
        sizes.add(len(set(categories[offered])))
    assert len(sizes) > 1


@dj.pytree
class Distorted(dj.AdaptiveDMNL):
    """Sees the three features and a fourth through distortion number `case`."""

    case: float = 0.0

    def init(self, problem):
        return super().init(dataclasses.replace(problem, dim=4))

    def _seen(self, state, context):
        x, late = context.features, state.round > 300
        padded = jnp.pad(x, ((0, 0), (0, 1)))
        cases = [
            padded,
            padded * jnp.array([0.01, 100, 3, 1]) + jnp.array([-7, 5000, 0.1, 0.1]),
            padded.at[:, 3].set(x[:, 0] - 2 * x[:, 1]),
            padded.at[:, 3].set(jnp.where(late, 1000 + x[:, 0], 0.1)),
            padded.at[:, 3].set(jnp.where(late, 1, 1e-6) * jnp.sin(50 * x.sum(1))),
            padded.at[0, 0].add(jnp.where(state.round == 300, 1e9, 0)),
        ]
        return dataclasses.replace(context, features=jnp.stack(cases)[self.case.astype(int)])

    def select(self, key, state, context):
        return super().select(key, state, self._seen(state, context))

    def update(self, state, context, assortment, choice):
        return super().update(state, self._seen(state, context), assortment, choice)


ENV = dj.Synthetic(
    num_items=8, assortment_size=3, dim=3, num_categories=3, base_utility=-3, relevance_norm=2
)


@functools.cache
def regret_of(agent, env=ENV):
    return np.asarray(dj.simulate(env, agent, 3000, 32, points=3).regret).mean(-2)


@pytest.mark.slow
def test_units_collinear_or_late_features_and_a_glitch_change_little():
    trace = dj.simulate(ENV, Distorted(case=np.arange(6)), 3000, 32, points=3)
    plain, rescaled, *others = np.asarray(trace.regret).mean(1)[:, -1]
    assert trace.finite.all() and plain < 0.1 * regret_of(dj.Random())[-1]
    assert rescaled == pytest.approx(plain, rel=0.1)
    assert max(others) < 1.6 * plain


@pytest.mark.slow
def test_it_learns_the_sign_of_diversity_and_forgets_a_switch():
    env = dataclasses.replace(
        ENV, base_utility=-1, diversity_weight=np.array([-2.0, 2]), switch_every=2000
    )
    trace = dj.simulate(env, dj.AdaptiveDMNL(memory=np.array([[1e6], [200]])), 4000, 16, points=2)
    estimates = np.mean(trace.diversity_weight_estimate, 2)[0, :, 0]
    assert estimates[0] < 0 and estimates[1] > 0.5  # It starts at 0.5.
    keeping, forgetting = np.diff(np.mean(trace.regret, 2))
    assert (forgetting < keeping / 2).all()


def test_rounds_with_nothing_to_offer_and_no_diversity_function_do_no_harm():
    agent, problem = dj.AdaptiveDMNL(), dj.Problem(dim=1, assortment_size=2)
    state, x = agent.init(problem), np.array([[1e3], [1001.0], [1002.0]])
    for available, choice in [([0, 0, 0], -1), ([1, 1, 1], 0), ([0, 0, 0], -1), ([1, 1, 1], 0)]:
        context = dj.Context(x, available=available)
        assert (agent.select(jax.random.key(0), state, context) >= 0).sum() == 2 * available[0]
        state = agent.update(state, context, np.where(available[0], [2, 0], -1), choice)
    assert state.centre[0] == pytest.approx(1001) and state.variance[0] == pytest.approx(2 / 3)
    assert 0 < state.weights[0] < 1 and agent.select(jax.random.key(0), state, context)[0] == 2


def test_a_tiny_first_diversity_does_not_set_the_scale_of_its_weight():
    agent = dj.AdaptiveDMNL()
    state = agent.init(dj.Problem(dim=1, assortment_size=1, diversity=lambda o: o.features[0, 0]))
    for item in (0, 1):
        state = agent.update(state, dj.Context([[1e-4], [2.0]]), np.array([item]), dj.NO_CHOICE)
    assert 0 < 2 * state.weights[-1] < 0.5
