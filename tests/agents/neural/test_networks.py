"""Users' own networks and optimisers in `NeuralDMNL`, against the same in plain functions."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import dmnl_jax as dj
from tests.agents.neural.test_neural import KEY, PROBLEM, SMALL, D, visits

START = {"w": jnp.array([[0.3], [-0.2]]), "b": jnp.array([0.1])}
AFFINE = (lambda key, dim: START, lambda p, x: x @ p["w"] + p["b"])
DENSE = nn.Dense(1, kernel_init=lambda *_: START["w"], bias_init=lambda *_: START["b"])


def linear(key=KEY, dim=D):
    layer = eqx.nn.Linear(dim, "scalar", key=key)
    return eqx.tree_at(lambda x: (x.weight, x.bias), layer, (START["w"].T, START["b"]))


def states(count=6, **settings):
    agent = dj.NeuralDMNL(history=4, replays=2, **{"network": AFFINE} | settings)
    state = agent.init(PROBLEM, KEY)
    for visit in visits(np.random.default_rng(0), count):
        state = agent.update(state, *visit)
        yield state.training.latest, agent.utilities(state, visit[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "network",
    [
        linear(),
        linear,
        DENSE,
        (DENSE.init, DENSE.apply),
        (lambda k, x: DENSE.init(k, x), DENSE.apply),
    ],
    ids=["equinox", "its maker", "flax", "its pair", "a wrapped pair"],
)
def test_a_module_learns_as_the_same_functions_do(network):
    for (_, found), (_, expected) in zip(states(network=network), states(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_an_equinox_network_is_swept_resumed_and_saved(tmp_path, rng):
    def agent():
        module = eqx.nn.MLP(D, "scalar", 4, 1, activation=jax.nn.tanh, key=KEY)
        return dj.NeuralDMNL(network=module, history=8)

    for _ in range(2):
        spec = {"environment": SMALL, "agents": [agent()], "horizon": 20, "seeds": 2}
        assert dj.run_sweep(spec, tmp_path / "sweep").finite.all()
    live, (visit,) = dj.LiveAgent(agent(), PROBLEM), visits(rng, 1)
    live.update(*visit)
    live.save(tmp_path / "agent.npz")
    loaded = dj.LiveAgent.load(tmp_path / "agent.npz", agent=agent())
    np.testing.assert_array_equal(loaded.select(visit[0]), live.select(visit[0]))


class WithConstants(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(1)(x * self.variable("constants", "scale", jnp.ones, D).value)


def normalised():
    norm = nnx.BatchNorm(D, use_running_average=True, rngs=nnx.Rngs(0))
    return nnx.Sequential(norm, nnx.Linear(D, 1, rngs=nnx.Rngs(0)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "constants"), [(normalised, ("mean", "var")), (WithConstants, ("constants",))]
)
def test_flax_variables_that_are_no_parameters_stay_as_they_are(rng, network, constants):
    agent = dj.NeuralDMNL(
        network=network(), optimizer=optax.adamw(0.1, weight_decay=0.1), history=8
    )
    state = agent.init(PROBLEM, KEY)
    for visit in visits(rng, 4):
        state = agent.update(state, *visit)
    first, latest = state.training.first.network, state.training.latest.network
    for (path, was), now in zip(
        jax.tree.leaves_with_path(first), jax.tree.leaves(latest), strict=True
    ):
        is_constant = any(name in jax.tree_util.keystr(path) for name in constants)
        assert np.array_equal(was, now) == is_constant, path


@pytest.mark.slow
def test_multi_steps_moves_every_third_round():
    for optimizer in (
        optax.MultiSteps(optax.sgd(0.1), 3),
        lambda r: optax.MultiSteps(optax.sgd(r), 3),
    ):
        bases = [0, *(latest.base for latest, _ in states(optimizer=optimizer))]
        assert (np.diff(bases) != 0).tolist() == [False, False, True] * 2


def test_sharpness_aware_steps_first_go_up_the_gradient():
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.1))
    ((first, _),), ((plain, _),) = (states(1, optimizer=each) for each in (sam, optax.sgd(0.1)))
    np.testing.assert_allclose(first.base, -plain.base, atol=1e-6)


def test_lookahead_falls_back_towards_its_slow_weights():
    *before, (synced, _) = states(3, optimizer=optax.lookahead(optax.sgd(0.1), 3, 0.25))
    *fast, (ahead, _) = states(3, optimizer=optax.sgd(0.1))
    np.testing.assert_allclose(before[1][1], fast[1][1], atol=1e-6)
    expected = START["w"] + 0.25 * (ahead.network["w"] - START["w"])
    np.testing.assert_allclose(synced.network["w"], expected, atol=1e-6)


@pytest.mark.parametrize(
    "mask",
    [{"w": True, "b": False}, lambda p: jax.tree.map(lambda x: x.ndim > 1, p)],
    ids=["tree", "function"],
)
def test_a_mask_freezes_its_part_of_the_network_and_nothing_else(mask):
    *_, (latest, _) = states(
        optimizer=optax.selective_transform(optax.sgd(0.1), freeze_mask=mask)
        if isinstance(mask, dict)
        else optax.chain(optax.sgd(0.1), optax.masked(optax.set_to_zero(), mask))
    )
    np.testing.assert_array_equal(latest.network["w"], START["w"])
    assert latest.network["b"] != START["b"] and latest.base != 0 and latest.diversity_weight != 0.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"network": eqx.nn.Linear(D + 1, 1, key=KEY)}, "does not run on 2 features"),
        ({"network": eqx.nn.Sequential([linear(), eqx.nn.Dropout()])}, "dropout"),
        ({"network": eqx.nn.Linear(D, 3, key=KEY)}, "one number for each row"),
        ({"network": nn.Sequential([nn.BatchNorm(True), nn.Dense(1)])}, "batch statistics"),
        (
            {"network": (lambda k, d: eqx.nn.MLP(d, 1, 2, 1, key=k), AFFINE[1])},
            "must be real numbers",
        ),
        ({"network": eqx.nn.MLP}, "Flax or Equinox module"),
        ({"optimizer": "scale_by_adam"}, "steps up the gradient"),
        (
            {"optimizer": optax.masked(optax.sgd(0.1), lambda p: jax.tree.map(jnp.ndim, p))},
            "selective_transform",
        ),
        ({"optimizer": optax.adamw(0.1, mask={"other": True})}, "Any mask must fit"),
        ({"optimizer": optax.MultiSteps(optax.lookahead(optax.sgd(0.1), 2, 0.5), 2)}, "outermost"),
    ],
)
def test_what_it_cannot_take_is_refused_in_words(settings, message):
    with pytest.raises(dj.InputError, match=message):
        dj.simulate(dj.Synthetic(**SMALL), dj.NeuralDMNL(**settings), 1, 1)
