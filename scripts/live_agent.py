"""An agent that goes live: it starts from a log, serves visits, and survives a restart."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import dmnl_jax as dj

rng = np.random.default_rng(0)
THETA, DIVERSITY_WEIGHT, SIZE = np.array([1.5, -1.0]), 1.0, 3
diversity = dj.ExponentialDecay(0.5, normalize=False)


def candidates():
    """Stands in for your shop. The number of candidates changes from visit to visit."""
    count = rng.integers(SIZE, 30)
    return dj.Context(rng.uniform(-0.7, 0.7, (count, 2)), rng.integers(0, 4, count))


def user(context, assortment):
    """Stands in for your user, who answers with a place in the assortment or with NO_CHOICE."""
    g = sum(0.5**m for m in range(len(set(context.categories[assortment]))))
    odds = np.exp(context.features[assortment] @ THETA + DIVERSITY_WEIGHT * g)
    return rng.choice([*range(SIZE), dj.NO_CHOICE], p=np.append(odds, 10) / (odds.sum() + 10))


rows = []
for visit in range(2000):
    context, offered = candidates(), np.arange(SIZE)
    choice = user(context, offered)
    rows += [(visit, context.categories[i], i == choice, *context.features[i]) for i in offered]
log = dj.read_log(pd.DataFrame(rows, columns=["visit", "category", "chosen", "fit", "price"]))

problem = dj.Problem(
    dim=2, assortment_size=SIZE, diversity=diversity, outside_weight=10.0, norm_bound=3.0
)
agent = dj.LiveAgent(dj.OFUDMNL(), problem, seed=1)
agent.warm_start(log)
print("[θ, λ] from the log:", np.round(agent.state.weights, 2))

with tempfile.TemporaryDirectory() as folder:
    for _day in range(2):
        for _visit in range(1000):
            context = candidates()
            assortment = agent.select(context)
            agent.update(context, assortment, user(context, assortment))
        agent.save(Path(folder, "agent.npz"))
        agent = dj.LiveAgent.load(Path(folder, "agent.npz"))
print("[θ, λ] after two days:", np.round(agent.state.weights, 2))
