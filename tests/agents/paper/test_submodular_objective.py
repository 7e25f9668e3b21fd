"""The paper's Lemma: log Σ exp(ucb) is monotone and submodular once the exploration test passes."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from tests import reference


def worst_violations(state, context, radius, g, size):
    """The largest fall, and the largest growth of a gain, over non-empty sets."""
    learner = reference.MirrorDescent(len(state.weights), 1, 1)
    learner.w, learner.hessian = np.asarray(state.weights, float), np.asarray(state.hessian, float)
    x, categories = np.asarray(context.features, float), np.asarray(context.categories)
    f = {
        frozenset(s): np.log(
            np.exp(learner.upper_bounds(reference.augmented(x[s], g(categories[s])), radius)).sum()
        )
        for s in reference.subsets(range(len(x)), range(1, size + 1))
    }
    falls, growths = zip(
        *(
            (f[s] - f[s | {a}], f[s | {a, b}] - f[s | {b}] - f[s | {a}] + f[s])
            for s in f
            if len(s) <= size - 2
            for a, b in itertools.permutations(set(range(len(x))) - s, 2)
        ),
        strict=True,
    )
    return max(falls), max(growths)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_it_holds_on_the_states_that_runs_reach(seed):
    rho, radius = [0.2, 0.5, 0.8, 0.5][seed], [0.3, 0.3, 0.1, 1.0][seed]
    env = dj.Synthetic(num_items=6, assortment_size=4, dim=3, diversity=dj.ExponentialDecay(rho))
    agent = dj.OFUDMNL(radius=radius, exploration=(1 - rho) / 2)

    @jax.jit
    def step(env, agent, state, key):
        keys, truth = jax.random.split(key, 3), env.init(jax.random.key(0))
        context = env.observe(keys[0], truth, state.round)
        assortment = agent.select(keys[1], state, context)
        choice = dj.sample_choice(keys[2], env.problem, truth, context, assortment)
        return (
            agent.update(state, context, assortment, choice),
            context,
            agent.explores(state, context),
        )

    state, checked = agent.init(env.problem), 0
    for key in jax.random.split(jax.random.key(seed), 5000):
        after, context, exploring = step(env, agent, state, key)
        if not exploring:
            fall, growth = worst_violations(
                state, context, radius, reference.exponential(rho, 4), 4
            )
            assert fall < 0 and growth < 0
            if (checked := checked + 1) == 40:
                break
        state = after
    assert checked == 40


def test_it_fails_where_theta_is_far_less_certain_than_lambda():
    """The counterexample of docs/agents.md."""
    problem = dj.Problem(dim=1, assortment_size=3, diversity=dj.ExponentialDecay(0.5))
    agent = dj.OFUDMNL(radius=1.0, exploration=0.25)
    state = dataclasses.replace(
        agent.init(problem),
        weights=jnp.array([0.0, 1.0]),
        hessian=jnp.linalg.inv(jnp.array([[25.0, 1.0], [1.0, 0.05]])),
    )
    context = dj.Context(np.array([[-1.0], [1.0], [0.0]]), [0, 0, 1])
    assert not agent.explores(state, context)
    _, growth = worst_violations(state, context, 1.0, reference.exponential(0.5, 3), 3)
    assert growth == pytest.approx(0.06, abs=1e-3)
