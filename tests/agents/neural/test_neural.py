import dataclasses
import pickle
import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dmnl_jax as dj
from dmnl_jax.agents.neural.scale import Scale
from dmnl_jax.simulation import plans
from tests import reference
from tests.simulation.test_forms import job_of
from tests.stored.test_samples import STORED

N, K, D, V0, KEY = 6, 3, 2, 1.5, jax.random.key(0)
G = reference.exponential(0.5, K)
PROBLEM = dj.Problem(dim=D, assortment_size=K, diversity=dj.ExponentialDecay(), outside_weight=V0)
SMALL = {"num_items": N, "assortment_size": K, "dim": D}
LINEAR = (lambda key, dim: jnp.zeros((dim, 1)), lambda theta, x: x @ theta)


def visits(rng, count):
    for _ in range(count):
        context = dj.Context(rng.normal(size=(N, D)) * [1, 50] + 7, rng.integers(3, size=N))
        size = rng.integers(1, K + 1)
        yield context, np.r_[rng.permutation(N)[:size], -1, -1][:K], rng.integers(-1, size)


def test_with_a_history_of_one_round_each_step_equals_numpy(rng):
    settings = {"network": LINEAR, "optimizer": optax.sgd, "learning_rate": 0.1, "history": 1}
    agent = dj.NeuralDMNL(**settings, regularization=1.0)
    state, seen, gs = agent.init(PROBLEM, KEY), [], []
    w = average = first = np.array([0, 0, 0, 0.5])
    for round, (context, assortment, choice) in enumerate(visits(rng, 25), 1):
        state = agent.update(state, context, assortment, choice)
        items = reference.members(assortment)
        seen.append(context.features), gs.append(G(context.categories[items]))
        weights = np.repeat([np.prod(np.arange(t, t + 7.0)) for t in range(1, round + 1)], N)
        mean = np.average(np.vstack(seen), 0, weights)
        spread = np.average((np.vstack(seen) - mean) ** 2, 0, weights) ** 0.5
        x, g = (context.features - mean) / spread, (gs[-1] - np.mean(gs)) / max(gs)
        z = np.c_[np.ones(len(items)), reference.augmented(x[items], g)]
        w = w - 0.1 * (reference.derivatives(w, z, choice, V0)[0] + [1 / 9, 1, 1, 2] * (w - first))
        average = average + (w - average) * 8 / (round + 7)
    weight = average[-1] / max(gs)
    assert state.diversity_weight == pytest.approx(weight, abs=1e-4)
    expected = average[0] + x @ average[1:-1] - weight * np.mean(gs)
    np.testing.assert_allclose(agent.utilities(state, context), expected, atol=1e-4)


@pytest.mark.parametrize("round", [3, 500])
def test_the_prior_that_adapts_pulls_a_small_array_harder_than_a_large_one(round):
    start = {"large": jnp.array([3.0, 0.0]), "small": jnp.zeros(2)}
    unused = (lambda key, dim: start, lambda parameters, x: 0 * x[:, 0])
    agent = dj.NeuralDMNL(network=unused, optimizer="sgd", learning_rate=0.1, history=1000)
    state = agent.init(PROBLEM, KEY)
    moved = state.training.first._replace(network=jax.tree.map(lambda x: x + 0.2, start))
    training = dataclasses.replace(state.training, latest=moved, average=moved)
    nothing_offered = np.zeros((1000, K * D + 1)), np.tile([0] * K + [dj.NO_CHOICE], (1000, 1))
    history = state.history.written(jnp.arange(1000), *map(jnp.asarray, nothing_offered))
    state = dataclasses.replace(state, training=training, history=history, round=jnp.int32(round))
    after = agent.update(state, dj.Context(np.eye(N, D), np.zeros(N, int)), np.arange(K), 0)
    for name, square in (("large", 9.08), ("small", 0.08)):
        pull = min(16 / (0.1 + square), round) / round
        expected = start[name] + 0.2 * (1 - 0.1 * pull)
        np.testing.assert_allclose(after.training.latest.network[name], expected, atol=1e-6)


def test_a_scale_outlives_an_outlier_and_keeps_a_constant_at_zero(rng):
    x = rng.normal(size=(3000, N, 4)) * [1e-3, 1e3, 0, 1] + [5, 0, 0.1, 0]
    x[0, 0, 1], x[2900, 1, 0], x[:, :, 3] = 1e9, 1e30, rng.random((3000, N)) < 0.01
    scale, _ = jax.lax.scan(lambda s, x: (s.after(dj.Context(x)), None), Scale.empty(4, ()), x)
    np.testing.assert_allclose(scale.variance**0.5, [1e-3, 1e3, 0, 0.1], rtol=0.2)
    assert (
        np.abs(scale.standardised(x[2900])).max() == 5 and not scale.standardised(x[0])[:, 2].any()
    )


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_it_learns_a_curve_a_base_rate_and_either_sign_of_diversity():
    tastes = {"diversity_weight": np.array([2.0, -2.0]), "base_utility": np.array([-3.0, 0.0])}
    env = dj.Synthetic(**SMALL, **tastes, relevance_norm=0.0, curvature=2.0, curve="peak")
    neural, random = (dj.simulate(env, a, 4000, 4) for a in (dj.NeuralDMNL(), dj.Random()))
    assert (neural.regret[..., -1].mean(1) < 0.15 * random.regret[..., -1].mean(1)).all()
    estimates = neural.diversity_weight_estimate[..., -1].mean(1)
    assert estimates[0] > 1 and estimates[1] < -1


def test_a_learning_rate_is_an_axis_and_a_run_that_diverges_fails():
    agent = dj.NeuralDMNL(network=LINEAR, optimizer="sgd", learning_rate=np.array([0.01, 1e9]))
    with pytest.warns(dj.ResultWarning, match="2 of 4 runs.*state turned non-finite"):
        trace = dj.simulate(dj.Synthetic(**SMALL, diversity=None), agent, 20, 2)
    assert trace.finite.tolist() == [[True, True], [False, False]]


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.rmsprop(0.01), optax.lbfgs()], ids=["ready", "search"])
def test_any_optimizer_works_under_vmap_as_alone(rng, optimizer):
    agent, (visit,) = dj.NeuralDMNL(optimizer=optimizer, width=3, history=2), visits(rng, 1)

    def after_one(key):
        return agent.utilities(agent.update(agent.init(PROBLEM, key), *visit), visit[0])

    together = jax.jit(jax.vmap(after_one))(keys := jax.random.split(KEY))
    np.testing.assert_allclose(together[1], jax.jit(after_one)(keys[1]), rtol=1e-3, atol=1e-5)
    assert np.ptp(together[0] - together[1]) > 0


@pytest.mark.slow
def test_live_it_goes_on_from_a_file_or_a_copy_with_the_same_numbers(rng, tmp_path):
    live = dj.LiveAgent(dj.NeuralDMNL(width=4, history=8, optimizer="adamw"), PROBLEM)
    for visit in visits(rng, 12):
        live.update(*visit)
    live.save(tmp_path / "agent.npz")
    agents = [live, dj.LiveAgent.load(tmp_path / "agent.npz"), pickle.loads(pickle.dumps(live))]
    before = live.learned().weights.loc["diversity", "estimate"]
    for context, assortment, choice in visits(rng, 5):
        assert len({tuple(agent.select(context)) for agent in agents}) == 1
        for agent in agents:
            agent.update(context, assortment, choice)
    (after,) = {agent.learned().weights.loc["diversity", "estimate"] for agent in agents}
    assert after != before


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"network": LINEAR[0]}, "a pair of functions"),
        ({"network": (LINEAR[0], lambda theta, x: x)}, "one number for each row"),
        ({"optimizer": "adom"}, "must be one of Optax's"),
        ({"optimizer": "apply_updates"}, "must be one of Optax's"),
        ({"optimizer": optax.sgd(0.1), "learning_rate": 0.2}, "its own learning rate"),
        ({"history": 0}, "history must be"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(dj.InputError, match=message):
        dj.simulate(dj.Synthetic(**SMALL), dj.NeuralDMNL(**settings), 1, 1)


@pytest.mark.slow
def test_its_products_ask_for_full_precision_unless_another_is_set():
    env = dj.Synthetic(num_items=3, assortment_size=2, dim=48)

    def precisions(agent):
        traced = jax.jit(lambda seeds: dj.simulate(env, agent, 2, seeds).regret).trace(np.arange(2))
        module = traced.lower(lowering_platforms=("cuda",)).as_text()
        products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
        return {re.search(r"precision = \[(\w+)|$", line)[1] for line in products}

    assert precisions(dj.NeuralDMNL()) == precisions(dj.OFUDMNL()) == {"HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions(dj.OFUDMNL()) == {"HIGH"}


@pytest.mark.slow
def test_the_guess_at_memory_covers_a_users_network():
    def apply(weights, x):  # Few parameters, and many activations.
        return (jnp.sin(x[:, :1] * jnp.arange(20_000.0)) * weights[0]) @ jnp.ones(20_000)

    agent = dj.NeuralDMNL(network=(lambda key, dim: jnp.zeros(1), apply), history=10)
    job = job_of(dj.Synthetic(num_items=3, assortment_size=2, dim=2), agent)
    held = job.program(jax.devices()[0]).call.memory_analysis()
    assert 5e6 < held.temp_size_in_bytes < plans.batch_bytes(job.preflight, 4, "cpu")


@pytest.mark.slow
def test_what_was_stored_before_the_prior_adapted_keeps_the_fixed_one(tmp_path, rng):
    shutil.copytree(STORED / "neural", tmp_path, dirs_exist_ok=True)
    stored, agent = (
        dj.load_results(tmp_path / "sweep"),
        {"kind": "neural-dmnl", "width": 4, "history": 8},
    )
    spec = {"horizon": 30, "seeds": 3, "points": 3, "environment": SMALL, "agents": [agent]}
    with pytest.warns(dj.ResultWarning, match="goes on with {'prior': 'fixed'}"):
        longer = dj.run_sweep(spec, tmp_path / "sweep")
    np.testing.assert_array_equal(longer.regret[:, :2], stored.regret)
    fixed = dj.simulate(
        dj.Synthetic(**SMALL), dj.NeuralDMNL(width=4, history=8, prior="fixed"), 30, 3, points=3
    )
    np.testing.assert_allclose(
        longer.diversity_weight_estimate[0], fixed.diversity_weight_estimate, atol=1e-3
    )

    for given in (None, dj.NeuralDMNL(width=4, history=8)):
        assert dj.LiveAgent.load(tmp_path / "agent.npz", agent=given)._agent.prior == "fixed"
        dj.LiveAgent.load(tmp_path / "agent.npz", agent=given).save(tmp_path / "later.npz")
        assert dj.LiveAgent.load(tmp_path / "later.npz", agent=given)._agent.prior == "fixed"
    for prior in ("adaptive", "fixed"):
        dj.LiveAgent(dj.NeuralDMNL(width=4, history=8, prior=prior), PROBLEM).save(
            tmp_path / "new.npz", overwrite=True
        )
        assert dj.LiveAgent.load(tmp_path / "new.npz")._agent.prior == prior
