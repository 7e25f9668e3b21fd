"""Diversity today brings clicks tomorrow, so the policy with no regret does not earn the most.

Three policies that need no learning are simulated with `step`, beside an agent that learns.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import dmnl_jax as dj

HORIZON, SEEDS, POINTS = 4000, 128, 100
ENV = dj.Synthetic(
    num_items=16,
    assortment_size=4,
    num_categories=4,
    base_utility=-2.5,
    relevance_norm=1.5,
    diversity_weight=0.0,  # Diversity earns nothing in its own round.
    loyalty=3.0,
    loyalty_memory=20,
)


def at_random(state):
    return dj.Random().select(state.select_key, ENV.problem, state.context)


def myopic(state):
    return dj.optimal_assortment(ENV, state)


def far_sighted(state):
    """The best set if diversity paid at once what it will pay over the next rounds."""
    utilities = state.context.features @ state.truth.relevance_weights
    size = ENV.assortment_size
    return dj.best_assortment(utilities, state.context, ENV.diversity, ENV.loyalty, size)


def click_rates(policy):
    def one_round(state, _):
        state, _, turn = dj.step(ENV, state, policy(state))
        return state, turn.reward

    def run(seed):
        return jax.lax.scan(one_round, dj.reset(ENV, seed)[0], length=HORIZON)[1]

    return np.reshape(jax.jit(jax.vmap(run))(jnp.arange(SEEDS)), (SEEDS, POINTS, -1)).mean((0, 2))


if __name__ == "__main__":
    learner = dj.simulate(ENV, dj.AdaptiveDMNL(), HORIZON, SEEDS, points=POINTS)
    curves = {
        "The best set as if λ were κ": click_rates(far_sighted),
        "Each round's optimum: no myopic regret": click_rates(myopic),
        "AdaptiveDMNL": np.diff(learner.reward.mean(0), prepend=0) / (HORIZON / POINTS),
        "Random": click_rates(at_random),
    }
    settled = {name: curve[POINTS // 2 :].mean() for name, curve in curves.items()}
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    panel = figure.add_subplot(xlabel="Round", ylabel="Click rate", xlim=(0, HORIZON))
    for (name, curve), dashes in zip(curves.items(), ["-.", "--", "-", ":"], strict=True):
        print(f"{settled[name]:.3f}  {name}")
        panel.plot(learner.rounds, curve, dashes, label=f"{name} ({settled[name]:.3f})")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(sys.argv[1] if sys.argv[1:] else "loyalty.png", dpi=130)
