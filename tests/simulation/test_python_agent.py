"""A plain class with NumPy state plays as its twin in JAX does."""

import enum
import runpy
import traceback
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import dmnl_jax as dj
from dmnl_jax.compilation import forms
from tests import plugins
from tests.sweep.common import computed

LinUCB = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "paper_figure.py"))["LinUCB"]
SMALL = {"num_items": 6, "assortment_size": 3, "dim": 2}
ENV = dj.Synthetic(**SMALL)


class Estimating(LinUCB):
    @property
    def weights(self):
        return np.linalg.solve(self.gram, self.clicks)


@dj.pytree
class InJax:
    @property
    def traits(self):
        return dj.Traits(estimate=lambda state: dj.Estimate(jnp.linalg.solve(*state)))

    def init(self, problem):
        return jnp.eye(problem.dim), jnp.zeros(problem.dim)

    def select(self, key, state, context):
        solved = context.features @ jnp.linalg.inv(state[0])
        bounds = solved @ state[1] + 0.3 * jnp.sqrt((solved * context.features).sum(1))
        return jax.lax.top_k(bounds, 3)[1]

    def update(self, state, context, assortment, choice):
        x = context.features[assortment]
        return state[0] + x.T @ x, state[1] + jnp.where(choice >= 0, x[choice], 0)


class Scripted:
    def __init__(self, problem, rng, offer=(0,), fails_at=None, **notes):
        self.offer, self.fails_at, self.draw = offer, fails_at, rng.random()
        self.problem, self.seen, self.notes = problem, [], notes

    def select(self, context):
        if (self.draw, len(self.seen) + 1) == self.fails_at:
            raise KeyError("mine")
        return self.offer

    def update(self, context, assortment, choice):
        self.seen.append((context, assortment, choice))


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("settings", "seeds"),
    [
        ({}, 67),
        (
            {"feedback_delay": 3, "feedback_batch": 4, "loyalty": 2.0, "num_users": 5},
            [7, 2**32 - 1],
        ),
        ({"base_utility": np.array([-1.0, 1.0]), "feedback_delay": 2, "fixed_items": True}, 2),
    ],
)
def test_linucb_in_numpy_has_the_regret_of_linucb_in_jax(settings, seeds):
    options = {"points": 7, "metrics": {"clicks": plugins.clicks}}
    env = dj.Synthetic(**SMALL, **settings)
    ours, twin = (
        dj.simulate(env, a, 60, seeds, **options) for a in (dj.PythonAgent(Estimating), InJax())
    )
    for name in ("regret", "reward", "diversity", "parameter_error", "exploration_rounds"):
        np.testing.assert_allclose(getattr(ours, name), getattr(twin, name), atol=1e-9)
    np.testing.assert_array_equal(ours.metrics["clicks"], twin.metrics["clicks"])
    assert ours.finite.all() and np.isfinite(ours.parameter_error).all()


@pytest.mark.slow
def test_a_rollout_keeps_the_object_and_shows_what_it_was_told():
    env = dj.Synthetic(**SMALL, num_ids=9, user_dim=2, num_users=4, revenue_spread=0.5)
    history = dj.rollout(env, dj.PythonAgent(Scripted, offer=[4, 1]), 20, seed=5)
    agent, (state, context) = history.state, dj.reset(env, 5)
    assert agent.draw == np.random.default_rng(5).random() and agent.problem.horizon == 20
    assert agent.problem.diversity.rho == 0.5 and type(agent.problem.norm_bound) is float
    for round, (told, assortment, choice) in enumerate(agent.seen):
        assert told.features.dtype == float and type(told.mask) is np.ndarray
        for name in ("features", "categories", "revenues", "ids", "user_features", "user_id"):
            np.testing.assert_allclose(getattr(told, name), getattr(context, name), atol=1e-6)
        state, context, turn = dj.step(env, state, history.assortment[round])
        assert assortment.tolist() == [4, 1] and choice == turn.choice == history.choice[round]
    assert len(agent.seen) == 20 and len(history.to_log()) == 40


def test_an_exception_comes_through_with_its_traceback_seed_and_round():
    agent = dj.PythonAgent(Scripted, fails_at=(np.random.default_rng(11).random(), 4))
    with pytest.raises(KeyError, match="mine") as caught:
        dj.simulate(ENV, agent, 9, [3, 11])
    printed = "".join(traceback.format_exception(caught.value))
    assert 'raise KeyError("mine")' in printed and "Scripted in round 4 of seed 11" in printed


@pytest.mark.parametrize("offer", [[0, 0], [6], [-2], [2**32], np.array([2**64 - 1], np.uint64)])
def test_an_offer_that_is_not_allowed_fails_its_run(offer):
    with pytest.warns(dj.ResultWarning, match="Scripted.*twice, out of range"):
        assert not dj.simulate(ENV, dj.PythonAgent(Scripted, offer=offer), 9, [3, 11]).finite.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.PythonAgent(LinUCB(ENV.problem, None)), "the class and not an instance"),
        (lambda: dj.PythonAgent(LinUCB, radios=1), "radios"),
        (lambda: dj.PythonAgent(dict), "lacks select"),
        (lambda: dj.simulate(ENV, LinUCB, 9, 2), r"PythonAgent\(LinUCB\)"),
        (lambda: dj.simulate(ENV, dj.PythonAgent(Scripted, offer=[0.5]), 9, 2), "whole numbers"),
        (lambda: dj.simulate(ENV, dj.PythonAgent(Scripted, offer=range(4)), 9, 2), "up to 3"),
        (jax.jit(lambda: dj.simulate(ENV, dj.PythonAgent(LinUCB), 9, 2)), "not under jit"),
        (jax.jit(lambda: dj.rollout(ENV, dj.PythonAgent(LinUCB), 9)), "not under jit"),
        (lambda: dj.LiveAgent(dj.PythonAgent(LinUCB), ENV.problem), "LiveAgent"),
        (lambda: dj.run_sweep({"agents": [{"kind": Scripted, "crossed": True}]}), "Crossed"),
        (lambda: dj.check_agent(dj.PythonAgent(LinUCB)), "check_agent"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()


@pytest.mark.slow
def test_a_sweep_takes_lists_of_its_settings_resumes_and_notices_new_code(tmp_path, monkeypatch):
    agents = [
        {"kind": Estimating, "radius": [0.3, 2.0]},
        dj.PythonAgent(Scripted, notes=np.ones(2)),
    ]
    spec = {"horizon": 40, "seeds": 5, "points": 4, "environment": SMALL, "agents": agents}
    results = dj.run_sweep(spec, tmp_path, checkpoint_seconds=1e-9)
    for radius in (0.3, 2.0):
        alone = dj.simulate(ENV, dj.PythonAgent(LinUCB, radius=radius), 40, 5, points=4).regret
        np.testing.assert_allclose(results.regret.sel(agent=f"Estimating radius={radius}"), alone)
    xr.testing.assert_equal(dj.run_sweep(spec, tmp_path), results)
    assert computed(tmp_path) == 0
    other = dj.PythonAgent(Scripted, notes=np.zeros(2))
    with pytest.warns(dj.ResultWarning, match="behind notes has changed"):
        dj.run_sweep(spec | {"agents": [agents[0], other]}, tmp_path)
    monkeypatch.setattr(LinUCB, "update", lambda *answer: None)
    with pytest.warns(dj.ResultWarning, match="no longer computes what it did"):
        dj.run_sweep(spec, tmp_path)


@pytest.mark.slow
def test_it_plays_on_a_cluster_and_in_an_accelerators_form():
    distributed, agent = pytest.importorskip("distributed"), dj.PythonAgent(LinUCB)
    spec = {"horizon": 40, "seeds": 5, "points": 4, "environment": SMALL, "agents": [agent]}
    options = {"processes": False, "n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(**options, protocol="tcp://") as client:
        remote = dj.run_sweep(spec, client=client, checkpoint_seconds=1e-9)
    with forms.in_form(forms.Form.ACCELERATOR):
        np.testing.assert_allclose(
            remote.regret[0], dj.simulate(ENV, agent, 40, 5, points=4).regret, atol=1e-5
        )


class End(enum.Enum):
    FIRST = 0
    LAST = 4


class Counts:
    def __init__(self, problem, rng, seen=None, shuffle="on", end=End.FIRST):
        self.seen, self.offer = seen, [end.value, {"on": 1, "off": 2, None: 3}[shuffle]]

    def select(self, context):
        return self.offer

    def update(self, context, assortment, choice):
        if self.seen is not None:
            self.seen += 1


def test_each_run_has_its_own_copy_of_the_settings_and_its_object_can_be_kept():
    seen = np.zeros(1)
    objects = dj.simulate(ENV, dj.PythonAgent(Counts, seen=seen), 10, 3, keep_state=True).state
    assert seen == 0 and [each.seen for each in objects] == [10, 10, 10]


def test_settings_arrive_as_given_and_are_told_apart_in_labels():
    agent = {"kind": Counts, "shuffle": ["on", "off", None], "end": list(End)}
    results = dj.run_sweep({"horizon": 10, "seeds": 2, "environment": SMALL, "agents": [agent]})
    assert results["agent"][3] == "Counts shuffle=off end=LAST"
    assert dj.summarize(results)["regret_mean"].nunique() == len({*results["agent"].values}) == 6
