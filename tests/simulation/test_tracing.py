"""Tracing changes no answer: plain, closed over, passed to `jit`, or built from traced values."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dmnl_jax as dj
from dmnl_jax.checks.device_check import environment_for
from dmnl_jax.stored.descriptions import describe
from dmnl_jax.stored.kinds import KINDS
from tests import plugins
from tests.simulation.test_python_agent import Scripted

SIZES = {"num_items": 5, "assortment_size": 2}
ITEMS = dj.Context(np.sin(np.arange(18)).reshape(9, 2) / 2, np.arange(9) % 3)
OFFER, ROUNDS = np.array([0, 1]), 12
synthetic = functools.partial(dj.Synthetic, **SIZES, dim=2, num_categories=3)


@dj.pytree
class Peaked(dj.CategoryDiversity):
    """It falls from the second category on, if `slope` is below 0."""

    slope: float = 1.0

    def of_count(self, count, size):
        return jnp.minimum(count, 1) + self.slope * jnp.maximum(count - 1, 0)


def random_environment(seed):
    """A function from real settings to an environment, and two values of each setting."""
    rng = np.random.default_rng(seed)

    def some(options):
        return {name: x for name, x in options.items() if rng.random() < 0.3}

    kind = ["decay", "own", "log-determinant"][seed % 3]
    fixed = some({"category_cap": 1, "visitor_dim": 1}) | {"relevance_norm": 1.0}
    ranges = {"diversity_weight": (0.3, 2), "g": (0.2, 0.8), "base_utility": (-1, 0)}
    ranges |= {"position_decay": (0.2, 1)} if seed % 2 == 0 else some({"nests": (0.2, 0.9)})
    ranges |= some({"loyalty": (1, 3)})
    is_catalog = rng.random() < 0.3
    ranges |= {} if is_catalog else some({"revenue_spread": (0.2, 0.9), "availability": (0.8, 1)})
    values = {name: rng.uniform(*ends, 2).astype(np.float32) for name, ends in ranges.items()}
    values["g" if kind == "own" else "diversity_weight"][1] *= -1  # So λ·g falls in the second.

    def build(settings):
        settings = dict(settings)
        g = {"decay": dj.ExponentialDecay, "own": Peaked}.get(kind, dj.LogDeterminant)
        settings["diversity"] = g(settings.pop("g"))
        if "nests" in settings:
            settings["users"] = dj.NestedLogit(settings.pop("nests"))
        if is_catalog:
            return dj.Catalog(ITEMS, [1.0, -0.5], **SIZES, **fixed, **settings)
        return synthetic(**fixed, **settings)

    return build, values


def played(env):
    """The first state, and the rewards and regrets of random offers."""

    def one_round(state, _):
        offer = dj.Random().select(state.select_key, env.problem, state.context)
        state, _, turn = dj.step(env, state, offer)
        return state, jnp.stack([turn.reward, turn.regret])

    start, _ = dj.reset(env, 3)
    return start, jax.lax.scan(one_round, start, length=ROUNDS)[1]


def form_of(state):
    return jax.tree.structure(state), [(x.shape, x.dtype) for x in jax.tree.leaves(state)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_plain_closed_over_passed_and_mapped_agree(seed):
    build, values = random_environment(seed)
    starts, mapped = jax.jit(jax.vmap(lambda settings: played(build(settings))))(values)
    passed = jax.jit(played)
    for number in range(2):
        env = build({name: float(pair[number]) for name, pair in values.items()})
        plain, _ = dj.reset(env, 3)
        history = dj.rollout(env, dj.Random(), ROUNDS, 3)
        expected = np.stack([history.reward, history.regret], 1)
        assert history.optimum == plain.optimum and history.regret.sum() > 0
        for start, numbers in (passed(env), jax.jit(functools.partial(played, env))()):
            assert form_of(start) == form_of(plain)
            np.testing.assert_allclose(numbers, expected, atol=1e-6)
        np.testing.assert_allclose(mapped[number], expected, atol=1e-6)
        if number == 0:
            assert form_of(jax.tree.map(lambda x: x[0], starts)) == form_of(plain)


@pytest.mark.parametrize(
    ("settings", "optimum"),
    [
        ({}, "exact"),
        ({"diversity": Peaked()}, "exact"),
        ({"diversity_weight": -0.5}, "greedy"),
        ({"diversity": Peaked(-1.0)}, "greedy"),
        ({"revenue_spread": 0.5}, "greedy"),
    ],
)
def test_the_rule_for_the_optimum_stays_known_under_jit(settings, optimum):
    env = dj.Synthetic(num_items=30, position_decay=0.5, **settings)

    def first_state(env):
        return dj.reset(env, 0)[0]

    for same in (env, pickle.loads(pickle.dumps(env)), jax.device_put(env)):
        assert jax.eval_shape(first_state, same).optimum == optimum
    assert jax.eval_shape(lambda: first_state(env)).optimum == optimum


@pytest.mark.slow
def test_a_traced_weight_gets_the_exact_optimum_or_none():
    def run(weight):
        env = dj.Synthetic(num_items=30, position_decay=0.5, diversity_weight=weight)
        return dj.simulate(env, dj.Random(), 4, 1, points=1)

    mapped = jax.jit(jax.vmap(run))(jnp.array([0.5, -0.5]))
    assert mapped.optimum == "exact" and mapped.finite.ravel().tolist() == [True, False]
    np.testing.assert_allclose(mapped.regret[0], run(0.5).regret, rtol=1e-5)


def test_a_state_can_be_reset_inside_a_program_that_is_given_the_environment():
    def restart(env, state):
        return jax.lax.cond(state.round > 5, lambda: dj.reset(env, 1)[0], lambda: state)

    env = synthetic()
    assert jax.jit(restart)(env, dj.reset(env, 0)[0]).round == 1


def test_environments_of_either_sign_stack():
    stacked = jax.tree.map(lambda *x: jnp.stack(x), synthetic(), synthetic(diversity_weight=-0.5))
    weights = jax.vmap(lambda env: dj.reset(env)[0].truth.weights[-1])(stacked)
    assert weights.tolist() == [0.5, -0.5]


def catalog(features=ITEMS.features, weights=(0.6, 0.0), **settings):
    return dj.Catalog(dj.Context(features, ITEMS.categories), weights, **SIZES, **settings)


REFUSED = {
    "λ past the bound": (lambda x: synthetic(diversity_weight=x), 0.5, 1.5),
    "a bound below λ": (lambda x: synthetic(norm_bound=x), 1.0, 0.2),
    "ρ": (lambda x: synthetic(diversity=dj.ExponentialDecay(x)), 0.5, 1.5),
    "availability": (lambda x: synthetic(availability=x), 1.0, 2.0),
    "a period": (lambda x: synthetic(switch_every=x), 2.0, 2.5),
    "ε": (lambda x: dj.LowerBound(assortment_size=2, epsilon=x), 0.1, 0.2),
    "a catalog's norm": (lambda x: catalog(weights=[x, 0.0], rescale=False), 0.6, 0.9),
    "a catalog's θ": (lambda x: catalog(weights=[x, 0.0]), 0.6, 0.0),
    "a catalog's table": (lambda x: catalog(qualities=jnp.zeros(9).at[8].set(x)), 0.6, np.inf),
}


@pytest.mark.parametrize(("build", "good", "bad"), REFUSED.values(), ids=REFUSED)
def test_a_traced_setting_that_a_plain_call_refuses_gives_nan(build, good, bad):
    def weights(value):
        return dj.reset(build(value), 0)[0].truth.weights

    with pytest.raises(dj.InputError):
        build(bad)
    found = jax.jit(jax.vmap(weights))(jnp.array([good, bad]))
    assert np.isfinite(found[0]).all() and np.isnan(found[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("wrong", ["environment", "agent"])
def test_a_run_with_a_refused_setting_fails_in_every_kind_of_loop(wrong):
    def runs(value):
        env = synthetic(availability=2 - value if wrong == "environment" else None)
        agent = dj.OFUMNLPlus(step_size=value - 0.75 if wrong == "agent" else 0.3)
        (state, context), belief = dj.reset(env, 0), agent.init(env.problem)
        turn = dj.step(env, state, agent.select(state.select_key, belief, context))[2]
        learned = agent.update(belief, context, OFFER, 0).weights[0]
        trace, history = dj.simulate(env, agent, 2, 1, points=1), dj.rollout(env, agent, 2)
        numbers = [turn.reward, trace.regret[0, 0], history.reward[0]]
        return jnp.stack(numbers + [learned] * (wrong == "agent")), trace.finite[0] | history.finite

    numbers, finite = jax.jit(jax.vmap(runs))(jnp.array([1.0, 0.5]))
    assert np.isfinite(numbers[0]).all() and np.isnan(numbers[1]).all()
    assert finite.tolist() == [True, False]


def test_a_refused_setting_is_named_as_the_cause_outside_the_trace():
    env = jax.vmap(lambda x: synthetic(base_utility=x))(jnp.array([0.0, jnp.inf]))
    with pytest.warns(dj.ResultWarning, match="1 of 2 runs.*traced value that is not allowed"):
        assert dj.simulate(env, dj.Random(), 3, 1).finite.ravel().tolist() == [True, False]


@pytest.mark.parametrize("kind", KINDS["agent"])
def test_a_state_keeps_its_structure_whatever_is_put_in_its_leaves(kind):
    env = environment_for(agent := KINDS["agent"][kind](), **SIZES, dim=2)
    history = jax.eval_shape(lambda: dj.rollout(env, agent, 2))
    tree = env, agent, history, jax.eval_shape(dj.reset, env)
    for label in ("adam", np.sin):
        labels = jax.tree.map(lambda _, label=label: label, tree)
        assert jax.tree.structure(labels) == jax.tree.structure(tree)


def test_optax_takes_labels_in_the_form_of_our_pytrees():
    agent = dj.OFUDMNL(regularization=0.5, radius=2.0)
    labels = jax.tree.unflatten(jax.tree.structure(agent), ["learned", "frozen"])
    optimizer = optax.partition({"learned": optax.sgd(0.25), "frozen": optax.set_to_zero()}, labels)
    steps, _ = optimizer.update(jax.tree.map(jnp.ones_like, agent), optimizer.init(agent))
    assert jax.tree.leaves(optax.apply_updates(agent, steps)) == [0.25, 2.0]


def test_orbax_restores_the_states_of_a_run(tmp_path):
    checkpoint = pytest.importorskip("orbax.checkpoint")
    state, context = dj.reset(env := synthetic(), 0)
    agent = dj.OFUDMNL()
    saved = {"state": state, "belief": agent.update(agent.init(env.problem), context, OFFER, 0)}
    with checkpoint.StandardCheckpointer() as store:
        store.save(tmp_path / "run", saved)
        store.wait_until_finished()
        restored = store.restore(tmp_path / "run", saved)
    assert jax.tree.all(jax.tree.map(lambda a, b: bool((a == b).all()), restored, saved))


@pytest.mark.parametrize(
    ("build", "before", "changes"),
    [
        (dj.NeuralDMNL, {}, {"regularization": 4.0}),
        (dj.NeuralDMNL, {}, {"regularization": 1.0}),
        (dj.NeuralDMNL, {}, {"exploration": 1.0}),
        (dj.NeuralDMNL, {}, {"regularization": 4.0, "prior": "adaptive"}),
        (dj.NeuralDMNL, {"prior": "adaptive"}, {"regularization": 4.0}),
        (dj.NeuralDMNL, {"prior": "fixed"}, {"prior": "auto"}),
        (catalog, {"tastes": np.ones((3, 2))}, {"tastes": np.ones((4, 2))}),
        (synthetic, {"position_decay": 1, "diversity_weight": -0.5}, {"diversity_weight": 0.5}),
        (synthetic, {"position_decay": 1, "diversity_weight": -0.5}, {"position_decay": 0}),
    ],
)
def test_replacing_a_setting_equals_building_with_it(build, before, changes):
    if build is not dj.NeuralDMNL:  # That b is 0 is part of the structure, and no tracer shows it.
        before = before | {"base_utility": -1.0}
    built, replaced = build(**before | changes), dataclasses.replace(build(**before), **changes)
    assert describe(replaced) == describe(built)
    traced = jax.eval_shape(lambda first: dataclasses.replace(first, **changes), build(**before))
    assert jax.tree.structure(replaced) == jax.tree.structure(traced) == jax.tree.structure(built)


def test_a_python_agents_settings_can_be_replaced():
    replaced = dataclasses.replace(dj.PythonAgent(Scripted, offer=(1,), fails_at=2), fails_at=3)
    assert (replaced.make, dict(replaced.settings)) == (Scripted, {"offer": (1,), "fails_at": 3})


def test_a_key_on_the_host_is_met_as_one_on_a_device():
    keys = jax.device_get(jax.random.split(jax.random.PRNGKey(7)))
    with pytest.warns(dj.ResultWarning, match="looks like a jax.random.PRNGKey"):
        dj.simulate(synthetic(), dj.Random(), 3, keys[0])
    with pytest.raises(dj.InputError, match="cannot be random keys"):
        dj.simulate(synthetic(), plugins.Shuffles(), 3, keys)
