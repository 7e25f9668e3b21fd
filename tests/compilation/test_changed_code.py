"""No call returns what users' code computed before it was changed."""

import dataclasses
import os
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj
from dmnl_jax.compilation import programs
from dmnl_jax.compilation.reachable import Reachable
from tests import plugins

SIGN, TABLE, SETTINGS, CALLS = 1.0, np.ones(1), {"sign": [1.0]}, []
ITEMS = dj.Context(np.array([[-1.0, 0], [0, 0], [1, 0]]), np.array([0, 0, 1]))
sys.modules["settings_of_a_test"] = CONFIG = types.ModuleType("settings_of_a_test")
CONFIG.sign = 1.0


class Options:
    held = 1.0

    @property
    def sign(self):
        return self.held


OPTIONS = Options()


def on_the_host():
    return np.float32(1)


def imported():
    import settings_of_a_test

    return settings_of_a_test.sign


# How each reads its sign, and how that is turned.
SOURCES = {
    "global": (lambda: SIGN, lambda patch: patch.setitem(globals(), "SIGN", -1.0)),
    "property": (lambda: OPTIONS.sign, lambda patch: patch.setattr(OPTIONS, "held", -1.0)),
    "callback": (
        lambda: jax.pure_callback(on_the_host, jnp.zeros(()), vmap_method="sequential"),
        lambda patch: patch.setitem(globals(), "on_the_host", lambda: np.float32(-1)),
    ),
    "class": (lambda: Options().sign, lambda patch: patch.setattr(Options, "held", -1.0)),
    "module": (lambda: CONFIG.sign, lambda patch: patch.setattr(CONFIG, "sign", -1.0)),
    "import": (imported, lambda patch: patch.setattr(CONFIG, "sign", -1.0)),
    "nested": (lambda: SETTINGS["sign"][0], lambda patch: patch.setitem(SETTINGS, "sign", [-1.0])),
    "array": (lambda: TABLE[0], lambda patch: np.negative(TABLE, out=TABLE)),
    "variable": (
        lambda: float(os.environ.get("A_SIGN", 1)),
        lambda patch: patch.setenv("A_SIGN", "-1"),
    ),
}


@dj.pytree
class Signed:
    """Offers the last of three items, or the first if its `sign` is negative; and sums the sign."""

    sign: object = None

    def init(self, problem):
        return jnp.zeros(())

    def select(self, key, state, context):
        return jnp.array([(self.sign() * context.features[:, 0]).argmax(), -1])

    def update(self, state, context, assortment, choice):
        return state + self.sign()


@dj.pytree
class SignedEnvironment(plugins.Shelf):
    sign: object = None

    def observe(self, key, truth, round):
        return dj.Context(self.sign() * ITEMS.features, ITEMS.categories)


def warm_started(agent):
    live = dj.LiveAgent(agent, dj.Problem(dim=1, assortment_size=2))
    live.warm_start(
        pd.DataFrame(
            {"visit": [1, 1], "item": [1, 2], "category": 1, "chosen": [1, 0], "x": [1, 2]}
        )
    )
    return live.state


WHOLE_RUNS = {
    "simulate": lambda agent: dj.simulate(plugins.Shelf(), agent, 1, 1).reward[0, 0] - 0.5,
    "rollout": lambda agent: dj.rollout(plugins.Shelf(), agent, 1).state,
    "live": lambda agent: dj.LiveAgent(agent, plugins.Shelf().problem).select(ITEMS)[0] - 1,
    "warm start": warm_started,
}


@pytest.mark.slow
@pytest.mark.parametrize("source", ["global", "property", "callback", "variable"])
@pytest.mark.parametrize("call", WHOLE_RUNS)
def test_a_run_and_a_new_live_agent_see_a_change(call, source, monkeypatch):
    sign, turn = SOURCES[source]
    assert WHOLE_RUNS[call](Signed(sign)) > 0
    turn(monkeypatch)
    assert WHOLE_RUNS[call](Signed(sign)) < 0


@pytest.mark.slow
@pytest.mark.parametrize("source", ["global", "callback"])
def test_plain_calls_see_a_change(source, monkeypatch):
    sign, turn = SOURCES[source]
    env, offer = SignedEnvironment(sign=sign), np.array([2, -1])

    def g(offer):
        return sign() * (offer.categories * offer.available).sum()

    def signs():
        state, context = dj.reset(env)
        after = dj.step(env, state, offer)[1]
        best = dj.best_assortment(np.zeros(3), ITEMS, g, 9.0, 1)
        return np.sign([context.features[2, 0], after.features[2, 0], best[0] - 1.5]).tolist()

    assert signs() == [1] * 3
    turn(monkeypatch)
    assert signs() == [-1] * 3


@pytest.mark.parametrize("source", [source for source in SOURCES if source != "variable"])
def test_a_change_to_anything_within_reach_is_seen(source, monkeypatch):
    sign, turn = SOURCES[source]
    before = Reachable([Signed, sign])
    assert Reachable([Signed, sign]) == before
    turn(monkeypatch)
    assert Reachable([Signed, sign]) != before


def test_code_that_has_not_changed_is_not_compiled_again():
    env = SignedEnvironment(sign=lambda: CALLS.append(1) or 1.0)
    state, _ = dj.reset(env)
    for _ in range(5):
        state, *_ = dj.step(env, state, [0, 1])
    assert len(CALLS) == 2  # One trace of each.

    def misses():
        for call in WHOLE_RUNS.values():
            call(Signed(SOURCES["global"][0]))
        return programs.entries.cache_info().misses

    assert misses() == misses()


SOURCE = """
@dj.pytree
class Again:
    def init(self, problem): return jnp.zeros(())
    def select(self, key, state, context): return jnp.array([ITEM, -1])
    def update(self, state, context, assortment, choice): return state
"""
TINY = {"horizon": 6, "seeds": 6, "points": 2, "environment": plugins.Shelf(noise=0.5)}


@pytest.mark.slow
def test_a_class_defined_through_exec_is_a_users_own(tmp_path):
    exec(SOURCE, names := {"dj": dj, "jnp": jnp, "ITEM": 0})
    first = dj.run_sweep(TINY | {"agents": [names["Again"]()]}, tmp_path)
    names["ITEM"] = 2
    changed = dj.run_sweep(TINY | {"agents": [names["Again"]()]})
    assert (changed["reward"] > first["reward"]).all()
    exec(SOURCE, names)
    with pytest.warns(dj.ResultWarning, match="no longer computes"):
        dj.run_sweep(TINY | {"agents": [names["Again"]()]}, tmp_path)


@pytest.mark.slow
def test_a_folder_notices_a_change_behind_a_callback(tmp_path, monkeypatch):
    sign, turn = SOURCES["callback"]
    content = TINY | {"agents": [Signed(sign)]}
    assert dj.run_sweep(content, tmp_path).equals(dj.run_sweep(content, tmp_path))
    turn(monkeypatch)
    with pytest.warns(dj.ResultWarning, match="no longer computes"):
        dj.run_sweep(content, tmp_path)


def test_a_property_of_a_state_that_only_the_records_read_is_seen(monkeypatch):
    @dj.pytree
    class State:
        zeros: jax.Array

        @property
        def weights(self):
            return self.zeros + SIGN

    @dj.pytree
    class Reports(Signed):
        def init(self, problem):
            return State(jnp.zeros(3))

        def update(self, state, *seen):
            return dataclasses.replace(state)

    def estimate():
        return dj.simulate(plugins.Shelf(), Reports(imported), 1, 1).diversity_weight_estimate

    assert estimate() == 1
    monkeypatch.setitem(globals(), "SIGN", -1.0)
    assert estimate() == -1
