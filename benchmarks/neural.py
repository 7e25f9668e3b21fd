"""NeuralDMNL at its defaults, at T = 20,000. A score is regret over the random agent's."""

import time

import numpy as np
from harness import main

import dmnl_jax as dj

HORIZON = 20_000
# The paper's users, and those who click on about one random offer in three.
USERS = {"base_utility": np.array([[0.0], [-3.0]])}


def _compare(env, names, agents, seeds):
    chance = dj.simulate(env, dj.Random(), HORIZON, seeds).regret[..., -1].mean(-1)
    for label, agent in agents.items():
        started = time.perf_counter()
        each = np.asarray(
            dj.simulate(env, agent, HORIZON, seeds).regret[..., -1] / chance[..., None]
        )
        for name, scores in zip(names, each.reshape(-1, seeds), strict=True):
            print(f"  {name}, {label}: {scores.mean():.3f} ± {2 * scores.std() / seeds**0.5:.3f}")
        print(f"    in {time.perf_counter() - started:.0f} s", flush=True)


def curves(options):
    """Linear relevance, and each curve. Most defaults were chosen on the first and on "waves"."""
    agents = {"NeuralDMNL": dj.NeuralDMNL(), "AdaptiveDMNL": dj.AdaptiveDMNL()}
    for curve in ("waves", "product", "peak"):
        heights = [0.0, 1.0] if curve == "waves" else [1.0]
        env = dj.Synthetic(**USERS, curvature=np.array(heights), curve=curve)
        names = [
            f"{curve if h else 'linear'}, b = {b}"
            for (b,) in USERS["base_utility"]
            for h in heights
        ]
        _compare(env, names, agents, options.seeds)


def rare_clicks(options):
    """b = -3.5 and K = 4, under both priors. The adaptive one was chosen here, on other seeds."""
    norms, heights = np.array([[0.0, 0.5, 1.5, 0.5], [1.0, 1.0, 0.0, 0.0]])
    shape = {"base_utility": -3.5, "assortment_size": 4, "norm_bound": 3.0}
    env = dj.Synthetic(**shape, relevance_norm=norms, curvature=heights)
    agents = {prior: dj.NeuralDMNL(prior=prior) for prior in ("adaptive", "fixed")}
    names = [
        f"‖θ‖ = {norm}, product × {height}" for norm, height in zip(norms, heights, strict=True)
    ]
    _compare(env, names, agents | {"AdaptiveDMNL": dj.AdaptiveDMNL()}, options.seeds)


if __name__ == "__main__":
    main(
        __doc__,
        [curves, rare_clicks],
        lambda parser: parser.add_argument("--seeds", type=int, default=64),
    )
