import dataclasses
import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.checks.agent_check import REMEDIES
from dmnl_jax.stored.kinds import KINDS
from tests import plugins

CALLS = itertools.count()


@dj.pytree
class State:
    problem: dj.Problem
    weights: jax.Array
    rounds: int = 0


@dj.pytree
class Flawed:
    """A sound agent, but for the `flaw` that is named."""

    flaw: str = ""

    def init(self, problem):
        return State(problem, jnp.ones(problem.dim, int if self.flaw == "type" else float))

    def select(self, key, state, context):
        scores, size = context.features @ state.weights, state.problem.assortment_size
        if self.flaw == "if" and scores[0] > 0:
            scores = -scores
        if self.flaw == "callback":
            scores = jax.pure_callback(np.negative, scores, scores)
        if self.flaw == "unavailable":
            return jnp.argsort(-scores)[:size]
        ranked = jnp.argsort(jnp.where(context.mask, -scores, jnp.inf))[:size]
        if self.flaw == "unpadded":
            return ranked
        if self.flaw in ("twice", "floats"):
            return ranked // 9 if self.flaw == "twice" else ranked * 1.0
        if state.problem.category_cap is None or self.flaw == "cap":
            return jnp.where(context.mask[ranked], ranked, -1)
        return jnp.where(jnp.arange(size) == 0, ranked, -1)

    def update(self, state, context, assortment, choice):
        x, places = context.features[assortment], jnp.arange(len(assortment))
        clicked = (places == choice % len(places)) if self.flaw == "wraps" else places == choice
        filled = (assortment >= 0) | (self.flaw == "reads padding")
        weights = state.weights + ((clicked - 0.2) * filled) @ x
        if self.flaw == "grows":
            weights = weights[None]
        if self.flaw in ("divides", "averages"):
            weights /= (clicked if self.flaw == "divides" else filled).sum() * 1.0
        if self.flaw == "counts calls":
            weights += next(CALLS)
        rounds = state.rounds + (self.flaw == "static counter")
        return dataclasses.replace(state, weights=weights, rounds=rounds)


@dj.batched
@dj.pytree
class InBatches(dj.MirrorDescent):
    """Takes runs on the last axis, and with a `flaw` lets them mix."""

    flaw: str = ""

    def select(self, key, state, context):
        bounds = self.upper_bounds(state, context, 0.3)
        if self.flaw:
            bounds = jnp.broadcast_to(bounds.reshape(len(bounds), -1).mean(1), bounds.T.shape).T
        return dj.greedy_with_bonus(bounds, lambda offer: 0 * bounds, context, state.problem)


BROKEN = {
    "if": "traceable",
    "twice": "offer",
    "floats": "offer",
    "type": "state",
    "grows": "state",
    "static counter": "retracing",
    "divides": "finite",
    "unavailable": "unavailable",
    "unpadded": "fewer than K",
    "cap": "cap",
    "reads padding": "padded offers",
    "averages": "padded offers",
    "wraps": "no choice",
    "counts calls": "jit",
    "callback": "vmap",
}


@pytest.mark.parametrize(("flaw", "rule"), BROKEN.items())
def test_a_broken_agent_is_told_its_rule_and_a_remedy(flaw, rule):
    with pytest.raises(dj.InputError, match=f"Flawed breaks the rule '{rule}'") as raised:
        dj.check_agent(Flawed(flaw))
    assert REMEDIES[rule] in str(raised.value)


@pytest.mark.slow
def test_an_agent_that_takes_batches_is_held_to_that():
    dj.check_agent(InBatches())
    with pytest.raises(dj.InputError, match="breaks the rule 'batched'"):
        dj.check_agent(InBatches(flaw="mixes"))


def test_every_rule_has_a_broken_agent_and_is_documented():
    assert {*BROKEN.values(), "batched"} == set(REMEDIES)
    assert all(f'"{rule}"' in dj.check_agent.__doc__ for rule in REMEDIES)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS["agent"])
def test_every_built_in_agent_passes(kind):
    assert dj.check_agent(KINDS["agent"][kind]()) is None


def test_a_rule_can_be_skipped_and_the_environment_chosen():
    dj.check_agent(Flawed("cap"), dj.Synthetic(num_items=4, assortment_size=2), skip=["cap"])
    with pytest.raises(dj.InputError, match="Did you mean 'cap'"):
        dj.check_agent(Flawed(), skip=["caps"])
    with pytest.raises(dj.InputError, match="not K = 2, N = 3"):
        dj.check_agent(Flawed(), plugins.Shelf())


@pytest.mark.slow
def test_chex_is_imported_only_when_used():
    program = (
        "import sys, dmnl_jax as dj; dj.check_agent, dj.simulate; sys.exit('chex' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
