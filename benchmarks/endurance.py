"""The online estimators over very many updates, in float32 beside float64 on the same visits."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from harness import main

import dmnl_jax as dj
from dmnl_jax.arrays import draws, linalg
from dmnl_jax.compilation import compiler, forms

ITEMS, SIZE = 6, 3
AGENTS = {
    "OFU-MNL+, intercept": dj.OFUMNLPlus(intercept=True),
    "OFU-DMNL, intercept": dj.OFUDMNL(intercept=True),
    "OFU-DMNL": dj.OFUDMNL(),
    "LSBGreedy, intercept": dj.LSBGreedy(intercept=True),
    "CertifiedDMNL, intercept": dj.CertifiedDMNL(intercept=True),
    "AdaptiveDMNL": dj.AdaptiveDMNL(item_effects=False),
    "AdaptiveDMNL, ids": dj.AdaptiveDMNL(),
}


def candidates(key, kind, dim):
    """Some items, in a random order, and their true utilities."""
    ids = draws.distinct(key, 0, ITEMS, max(dim, ITEMS))
    if kind == "one-hot":
        count = max(dim, ITEMS)
        x, utilities = (ids[:, None] == jnp.arange(count)).astype(float), -1 - 0.9 * ids / count
    else:  # Half as many sources as features.
        s = 1 + 4 * draws.uniform(key, 1, (ITEMS, dim // 2))
        x, utilities = jnp.hstack([s, 1.9 * s]) / (dim // 2) ** 0.5, 0.3 * s[:, 0] - 2
    return dj.Context(x, ids % 3, ids=ids), utilities


def learned(agent, kind, updates, dim):
    """Each candidate's predicted chance, and the least eigenvalue of the scaled precision."""
    context, _ = candidates(key := draws.seed_key(jnp.uint32(0)), kind, dim)
    sizes = {"dim": context.features.shape[1], "assortment_size": SIZE, "num_ids": max(dim, ITEMS)}
    problem = dj.Problem(**sizes, diversity=dj.ExponentialDecay())

    def visit(number, state):
        context, utilities = candidates(keys := draws.round_keys(key, number, 1)[0], kind, dim)
        passed = jnp.cumsum(dj.choice_probabilities(utilities[:SIZE])) < draws.uniform(keys, 2)
        choice = jnp.where(passed.all(), dj.NO_CHOICE, passed.sum())
        return agent.update(state, context, jnp.arange(SIZE), choice)

    play, start = functools.partial(jax.lax.fori_loop, 0, updates, visit), agent.init(problem)
    target = compiler.Target(jax.devices()[0], forms.Form.CPU).for_features(dim)
    state = target.compile(play, start)(jax.tree.leaves(start))
    z = np.c_[np.ones((ITEMS, int(getattr(agent, "intercept", 0)))), context.features]
    if isinstance(agent, dj.LSBGreedy):
        precision = state.gram
        chances = z @ linalg.times(linalg.inverse(state.factored), state.clicks)[:-1]
    else:
        if isinstance(agent, dj.AdaptiveDMNL):
            precision, utilities = (
                state.precision,
                agent.upper_bounds(state, context, 0.0),
            )
        else:
            precision = state.metric if isinstance(agent, dj.CertifiedDMNL) else state.hessian
            utilities = z @ state.weights[: z.shape[1]]
        weight = 0 if isinstance(agent, dj.OFUMNLPlus) else state.weights[-1]
        chances = dj.choice_probabilities(utilities + 0.9 * weight)
    scale = np.diag(precision := np.asarray(precision, float)) ** -0.5
    return np.asarray(chances), np.linalg.eigvalsh(scale[:, None] * precision * scale)[0]


def float32(options):
    """It ends with status 1 if a precision is not positive definite, or a chance is 0.005 off."""
    faults = 0
    for kind in ("one-hot", "collinear"):
        for name, agent in AGENTS.items():
            if options.only and options.only not in name:
                continue
            chances, least = learned(agent, kind, options.updates, options.dim)
            with jax.enable_x64(True):
                gap = np.abs(chances - learned(agent, kind, options.updates, options.dim)[0]).max()
            faults += not (least > 0 and gap < 0.005)
            print(
                f"  {kind}, {name}: least eigenvalue {least:.1e}, chances within {gap:.1e}",
                flush=True,
            )
    sys.exit(bool(faults))


def add_options(parser):
    parser.add_argument("--updates", type=int, default=10**7)
    parser.add_argument("--dim", type=int, default=2, help="features; one-hot has at least six")
    parser.add_argument("--only", help="the agents with this in their names")


if __name__ == "__main__":
    main(__doc__, [float32], add_options)
