"""The online estimators over very many updates, in float32 beside float64 on the same visits."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from harness import main

import dmnl_jax as dj
from dmnl_jax.arrays import backends, compiler, draws, linalg
from dmnl_jax.estimators import units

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


def candidates(key, kind):
    """The items, in a random order, and their true utilities."""
    ids = draws.distinct(key, 0, ITEMS, ITEMS)
    if kind == "one-hot":
        x, utilities = (ids[:, None] == jnp.arange(ITEMS)).astype(float), -1 - 0.15 * ids
    else:
        s = 1 + 4 * draws.uniform(key, 1, (ITEMS,))
        x, utilities = jnp.stack([s, 1.9 * s], 1), 0.3 * s - 2
    return dj.Context(x, ids % 3, ids=ids), utilities


def learned(agent, kind, updates):
    """Each candidate's predicted chance, and the least eigenvalue of the scaled precision."""
    context, _ = candidates(key := draws.seed_key(jnp.uint32(0)), kind)
    dim, diversity = context.features.shape[1], dj.ExponentialDecay()
    problem = dj.Problem(dim=dim, assortment_size=SIZE, diversity=diversity, num_ids=ITEMS)

    def visit(number, state):
        context, utilities = candidates(keys := draws.round_keys(key, number, 1)[0], kind)
        passed = jnp.cumsum(dj.choice_probabilities(utilities[:SIZE])) < draws.uniform(keys, 2)
        choice = jnp.where(passed.all(), dj.NO_CHOICE, passed.sum())
        return agent.update(state, context, jnp.arange(SIZE), choice)

    play, start = functools.partial(jax.lax.fori_loop, 0, updates, visit), agent.init(problem)
    state = compiler.Target(jax.devices()[0], backends.Form.CPU).compile(play, start)(
        jax.tree.leaves(start)
    )
    z = np.c_[np.ones((ITEMS, int(getattr(agent, "intercept", 0)))), context.features]
    if isinstance(agent, dj.LSBGreedy):
        precision = state.gram
        chances = z @ linalg.times(linalg.inverse(precision), state.clicks)[:-1]
    else:
        if isinstance(agent, dj.AdaptiveDMNL):
            precision, utilities = units.precision(state), agent.upper_bounds(state, context, 0.0)
        else:
            precision = state.metric if isinstance(agent, dj.CertifiedDMNL) else state.hessian
            utilities = z @ state.weights[: z.shape[1]]
        weight = 0 if isinstance(agent, dj.OFUMNLPlus) else state.weights[-1]
        chances = dj.choice_probabilities(utilities + 0.9 * weight)
    scale = np.diag(precision := np.asarray(precision, float)) ** -0.5
    return np.asarray(chances), np.linalg.eigvalsh(scale[:, None] * precision * scale)[0]


def float32(options):
    """It ends with status 1 if a precision is not positive definite, or a chance is 0.01 off."""
    faults = 0
    for kind in ("one-hot", "collinear"):
        for name, agent in AGENTS.items():
            chances, least = learned(agent, kind, options.updates)
            with jax.enable_x64(True):
                gap = np.abs(chances - learned(agent, kind, options.updates)[0]).max()
            faults += not (least > 0 and gap < 0.01)
            print(
                f"  {kind}, {name}: least eigenvalue {least:.1e}, chances within {gap:.1e}",
                flush=True,
            )
    sys.exit(bool(faults))


if __name__ == "__main__":
    main(
        __doc__, [float32], lambda parser: parser.add_argument("--updates", type=int, default=10**7)
    )
