"""Items with a quality of their own. A score is regret over the random agent's."""

import time
from functools import partial

import numpy as np
from harness import in_turn, main

import dmnl_jax as dj

SIZES = ("num_items", "assortment_size", "dim", "num_categories")
USUAL = dict(zip(SIZES, (20, 3, 4, 4), strict=True)) | {
    "base_utility": -3.0,
    "relevance_norm": 1.0,
    "item_spread": 0.8,
}
FIXED = {"fixed_items": True}
WORLDS = {
    "τ = 0": FIXED | {"item_spread": 0.0},
    "τ = 0.4": FIXED | {"item_spread": 0.4},
    "τ = 0.8": FIXED,
    "θ = 0": FIXED | {"relevance_norm": 0.0},
    "b = -1": FIXED | {"base_utility": -1.0},
    "lifetime 10,000": {"item_lifetime": 10_000},
    "pool of 100": {"num_ids": 100},
    "pool of 100, τ = 0": {"num_ids": 100, "item_spread": 0.0},
}
# N, K, d and categories, and the other settings.
UNTUNED = {
    "λ < 0": ((30, 5, 8, 6), FIXED | {"diversity_weight": -1.0, "item_spread": 0.6}),
    "revenues": ((12, 4, 3, 3), {"num_ids": 50, "revenue_spread": 0.8, "item_spread": 1.0}),
    "delay 500": ((40, 2, 6, 5), {"item_lifetime": 15_000, "feedback_delay": 500}),
    "batches of 500": ((16, 4, 2, 8), {"item_lifetime": 8000, "feedback_batch": 500}),
}
AGENTS = {
    "AdaptiveDMNL": dj.AdaptiveDMNL(),
    "never exploring": dj.EpsilonGreedy(exploration=0.0),
    "without ids": dj.AdaptiveDMNL(item_effects=False),
}


def halves(env, agent, horizon, seeds):
    """Each run's regret over the whole horizon, and over its second half."""
    first, whole = np.asarray(dj.simulate(env, agent, horizon, seeds, points=2).regret).T
    return np.array([whole, whole - first])


def show(name, env, agents, horizon, seeds):
    chance = halves(env, dj.Random(), horizon, seeds).mean(1)
    print(f" {name}: random has {chance[0]:.0f}")
    for label, agent in agents.items():
        found = halves(env, agent, horizon, seeds)
        (whole, late), margin = found.mean(1), 2 * found[0].std() / seeds**0.5
        print(
            f"  {label:18} regret {whole:6.1f} ± {margin:4.1f}, score {whole / chance[0]:.3f} "
            f"({late / chance[1]:.3f} in the second half)",
            flush=True,
        )


def worlds(options):
    """Eight worlds at T = 20,000."""
    for name, settings in WORLDS.items():
        show(name, dj.Synthetic(**USUAL | settings), AGENTS, 20_000, options.seeds)


def shapes(options):
    """Four shapes that had no part in the tuning."""
    for name, (sizes, settings) in UNTUNED.items():
        env = dj.Synthetic(**USUAL | dict(zip(SIZES, sizes, strict=True)) | settings)
        show(f"{name}, {sizes}", env, AGENTS, 20_000, options.seeds)


def textbook(options):
    """The textbook instance at T = 10,000."""
    agents = {
        f"{kind.__name__}, {preset}": kind(preset=preset)
        for kind in (dj.EpochUCB, dj.EpochTS)
        for preset in ("default", "theory")
    }
    show("with indicators", dj.Textbook(), AGENTS | agents, 10_000, options.seeds)
    ours = {"AdaptiveDMNL": dj.AdaptiveDMNL()}
    show("without features", dj.Textbook(indicators=False), ours, 10_000, options.seeds)


def cost(options):
    """µs a round of AdaptiveDMNL, with 256 seeds, and that over the first of each group."""
    horizon, seeds = 20_000, 256

    def microseconds(settings):
        started = time.perf_counter()
        halves(dj.Synthetic(**USUAL | settings), dj.AdaptiveDMNL(), horizon, seeds)
        return (time.perf_counter() - started) * 1e6 / horizon / seeds

    groups = [
        {"fixed items, no ids": FIXED | {"item_spread": None}, "with ids": FIXED},
        {"fresh items, no ids": {"item_spread": None}, "100 ids": {"num_ids": 100}},
        {"100 ids": {"num_ids": 100}, "20,000 ids": {"num_ids": 20_000}},
    ]
    for group in groups:
        for name, found in in_turn({n: partial(microseconds, s) for n, s in group.items()}).items():
            print(f"  {name:20} {found[0]:.2f} µs, {found[1]:.2f}×", flush=True)


if __name__ == "__main__":
    main(
        __doc__,
        [worlds, shapes, textbook, cost],
        lambda parser: parser.add_argument("--seeds", type=int, default=64),
    )
