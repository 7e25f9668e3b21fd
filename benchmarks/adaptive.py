"""AdaptiveDMNL among users of many kinds. A score is regret over the random agent's."""

import dataclasses
import time
import warnings
from functools import partial

import jax
import numpy as np
from harness import in_turn, main
from scipy import optimize

import dmnl_jax as dj

SIZES = ("num_items", "assortment_size", "dim", "num_categories")
SHAPE = dict(zip(SIZES, (12, 4, 5, 4), strict=True))
# N, K, d and categories; the random agent's click rate in the worlds of rare clicks; and T.
OTHER_SHAPES = [
    ((8, 2, 3, 3), 0.02, 50_000),
    ((30, 10, 8, 6), 0.1, 10_000),
    ((25, 5, 20, 5), 0.05, 20_000),
    ((16, 3, 10, 8), 0.04, 25_000),
]
# Worlds that compile together: their settings, and b, ‖θ‖ and λ of each.
FREQUENT = {"paper": (0, 0.5, 0.5), "λ = 0": (0, 1, 0), "λ = -1": (0, 1, -1)}
WORLDS = [
    ({}, FREQUENT | {"rare clicks": (-4, 2, 0.5), "rare, λ = 2": (-5.5, 2, 2)}),
    ({"users": dj.NestedLogit(0.5)}, {"nested": (0, 0.5, 0), "rare, nested": (-3.5, 2, 0)}),
    ({"position_decay": 0.8}, {"position": (-2, 2, 0.5)}),
    ({"fixed_items": True}, {"fixed items": (-4, 2, 0.5)}),
]


def world(shape, base, norm, weight, **settings):
    return dj.Synthetic(
        **shape, base_utility=base, relevance_norm=norm, diversity_weight=weight, **settings
    )


def regret(env, agent, horizon, seeds):
    with warnings.catch_warnings(action="ignore", category=dj.ResultWarning):
        return np.asarray(dj.simulate(env, agent, horizon, seeds, points=1).regret)[..., 0]


def base_for(rate, shape, norm, weight):
    """The b at which the random agent is clicked at about `rate`."""
    size, dim = shape["assortment_size"], shape["dim"]
    x = np.random.default_rng(0).normal(size=(20_000, size, dim)).clip(-(dim**-0.5), dim**-0.5)
    odds = np.exp(x.sum(-1) * norm / dim**0.5 + 0.9 * weight).sum(-1)
    return optimize.brentq(lambda b: np.mean(1 / (1 + np.exp(-b) / odds)) - rate, -20, 5)


def show_shares(shape, horizon, seeds, rate=None):
    for settings, rows in WORLDS:
        base, norm, weight = np.array(list(rows.values()), float).T
        if rate:
            rare = [base_for(rate, shape, *pair) for pair in zip(norm, weight, strict=True)]
            base = np.where(base < -3, rare, base)
        env = world(shape, base, norm, weight, **settings)
        ours = np.asarray(
            dj.simulate(env, dj.AdaptiveDMNL(), horizon, seeds, points=horizon // 5000).regret
        )
        chance = dj.simulate(env, dj.Random(), min(horizon, 2000), seeds, points=1)
        per_round = np.asarray([chance.regret, chance.reward]).mean((2, 3)) / chance.rounds[0]
        for name, found, lost, clicks in zip(rows, ours, *np.asarray(per_round), strict=True):
            early, found = found[:, 0].mean() / lost / 5000, found[:, -1]
            margin = 2 * found.std() / len(found) ** 0.5
            print(
                f"  {name:13} regret {found.mean():6.1f} ± {margin:4.1f}, score "
                f"{found.mean() / lost / horizon:.3f} ({early:.3f} at 5,000); "
                f"random is clicked in {clicks:.1%}",
                flush=True,
            )
    paper = regret(dj.Synthetic(**shape), dj.OFUDMNL(), horizon, seeds)
    print(f"  OFU-DMNL in the paper's world: {paper.mean():.1f}")


def worlds(options):
    """Nine worlds at T = 5,000."""
    show_shares(SHAPE, 5000, options.seeds)


def shapes(options):
    """The same on four other shapes, for as long as gives the random agent 1,000 rare clicks."""
    for sizes, rate, horizon in OTHER_SHAPES:
        print(f" N, K, d, categories = {sizes}, T = {horizon:,}")
        show_shares(dict(zip(SIZES, sizes, strict=True)), horizon, options.seeds, rate)


@dj.pytree
class InOtherUnits(dj.AdaptiveDMNL):
    """Sees each feature times its own scale, from 1/`spread` to `spread`, and then shifted."""

    spread: float = 1.0
    shift: float = 0.0

    def _seen(self, context):
        scales = self.spread ** np.linspace(-1, 1, context.features.shape[1])
        return dataclasses.replace(context, features=context.features * scales + self.shift)

    def select(self, key, state, context):
        return super().select(key, state, self._seen(context))

    def update(self, state, context, assortment, choice):
        return super().update(state, self._seen(context), assortment, choice)


def units(options):
    """Regret with features scaled by 0.01 to 100 and shifted, over that without."""
    spread, shift = np.array([[1, 100, 0.01, 100, 0.01], [0, 0, 0, 50, -7]])[..., None]
    env = world(SHAPE, *np.array([(0, 0.5, 0.5), (0, 1, -1), (-4, 2, 0.5)]).T)
    found = regret(env, InOtherUnits(spread=spread, shift=shift), 5000, options.seeds).mean(-1)
    for name, column in zip(("paper", "λ = -1", "rare clicks"), found.T, strict=True):
        print(f"  {name}: {np.round(column[1:] / column[0], 3)}")


def switch(options):
    """Regret in the 5,000 rounds after θ* switches at round 5,000."""
    env = world(SHAPE, np.array([0, -4]), np.array([0.5, 2]), 0.5, switch_every=5000)
    for memory in (None, 2000, 500):
        trace = dj.simulate(env, dj.AdaptiveDMNL(memory=memory), 10_000, options.seeds, points=2)
        before, after = np.diff(np.mean(trace.regret, 1), prepend=0).T.round(1)
        print(f"  memory {memory}, paper's and rare clicks: {before} before, {after} after")


def long_run(options):
    """A million rounds, with and without forgetting."""
    env = world(SHAPE, np.array([0, 0, -4]), np.array([0.5, 1, 2]), np.array([0.5, -1, 0.5]))
    trace = dj.simulate(env, dj.AdaptiveDMNL(memory=np.array([[1e6], [500]])), 10**6, 5, points=2)
    halves = np.diff(np.mean(trace.regret, 2), prepend=0).round(1)
    print(f"  finite: {bool(trace.finite.all())}; regret in each half: {halves.tolist()}")


def cost(options):
    """The time of a round, over OFU-DMNL's."""

    def seconds(env, agent):
        started = time.perf_counter()
        jax.block_until_ready(regret(env, agent, 3000, 256))
        return time.perf_counter() - started

    for shape in (SHAPE, {}):
        for weight in (0.5, -1):
            env = world(shape, 0, max(abs(weight), 0.5), weight)
            pair = {a: partial(seconds, env, a) for a in (dj.OFUDMNL(), dj.AdaptiveDMNL())}
            ratio = in_turn(pair)[dj.AdaptiveDMNL()][1]
            print(f"  N = {env.num_items}, K = {env.assortment_size}, λ = {weight}: {ratio:.2f}")


if __name__ == "__main__":
    main(
        __doc__,
        [worlds, shapes, units, switch, long_run, cost],
        lambda parser: parser.add_argument("--seeds", type=int, default=64),
    )
