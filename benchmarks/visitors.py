"""Users with tastes of their own, and position bias. Regret is over the random agent's."""

import dataclasses
import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
from harness import in_turn, main
from items import SIZES, halves, show
from jax.tree_util import Partial

import dmnl_jax as dj
from dmnl_jax.suite import worlds as suite

USUAL = dict(zip(SIZES, (12, 3, 4, 4), strict=True)) | {
    "base_utility": -2.8,
    "relevance_norm": 1.2,
    "user_dim": 2,
    "num_users": 150,
}
ALL = {"relevance_spread": 0.9 * 2**0.5, "diversity_spread": 1.5 * 2**0.5}
WORLDS = {
    "nothing": {},
    "θ by features": {"relevance_spread": 1.2, "feature_share": 1.0},
    "θ by user": {"relevance_spread": 1.2, "feature_share": 0.0},
    "λ by features": {"diversity_spread": 2.5, "feature_share": 1.0},
    "λ by user": {"diversity_spread": 2.5, "feature_share": 0.0},
    "all": ALL,
}
RAW_CENTRES, RAW_UNITS = (40.0, 50_000.0), (12.0, 30_000.0)


@dj.pytree
class AgeAndIncome(dj.Synthetic):
    """Agents see the two user features in raw units."""

    def init(self, key):
        truth = super().init(key)
        return dataclasses.replace(truth, user_weights=Partial(_standardised, truth.user_weights))

    def observe(self, key, truth, round):
        context = super().observe(key, truth, round)
        raw = context.user_features * jnp.array(RAW_UNITS) + jnp.array(RAW_CENTRES)
        return dataclasses.replace(context, user_features=raw)


def _standardised(user_weights, context):
    features = (context.user_features - jnp.array(RAW_CENTRES)) / jnp.array(RAW_UNITS)
    return user_weights(dataclasses.replace(context, user_features=features))


# The class, N, K, d and categories, and the other settings.
UNTUNED = {
    "20,000 rare users": (dj.Synthetic, (20, 4, 6, 5), {"num_users": 20_000, "user_dim": 3}),
    "age and income": (AgeAndIncome, (16, 2, 3, 3), {"num_users": 1000, "base_spread": 0.5}),
    "delay 500": (dj.Synthetic, (30, 5, 8, 6), {"num_users": 300, "feedback_delay": 500}),
}
AGENTS = {
    "AdaptiveDMNL": dj.AdaptiveDMNL(),
    "never exploring": dj.EpsilonGreedy(exploration=0.0),
    "ignoring users": dj.AdaptiveDMNL(user_effects=False),
    "crossed OFU-DMNL": dj.Crossed(
        dj.OFUDMNL(intercept=True, exploration=None, regularization=2.0, radius=0.3)
    ),
}
HORIZON, SEEDS = 40_000, 32


def worlds(options):
    """Six ways in which users differ. In brackets, the second half."""
    for name, settings in WORLDS.items():
        show(name, dj.Synthetic(**USUAL | settings, norm_bound=5.0), AGENTS, HORIZON, SEEDS)


def shapes(options):
    """Shapes that had no part in fixing the defaults, where θ and λ differ in both ways."""
    for name, (cls, sizes, settings) in UNTUNED.items():
        env = cls(**USUAL | ALL | dict(zip(SIZES, sizes, strict=True)) | settings)
        show(name, env, {n: AGENTS[n] for n in list(AGENTS)[:3]}, HORIZON, SEEDS)


def places(options):
    """Regret with position_effects over that without, in the suite's worlds, with 512 seeds."""
    for name in ("paper", "indifferent", "dislike", "rare-clicks", "revenues", "position"):
        env = dj.Synthetic(**suite.WORLDS[name].environment)
        without, learning = (
            halves(env, dj.AdaptiveDMNL(position_effects=on), 5000, 512)[0] for on in (False, True)
        )
        error = 2 * (learning - without).std() / len(without) ** 0.5 / without.mean()
        print(f"  {name}: {learning.mean() / without.mean():.2f} ± {error:.2f}", flush=True)


@dj.pytree
class ByPlace:
    """Users who add `effects` to the places' utilities."""

    effects: jax.Array

    def probabilities(self, utilities, offer):
        return dj.choice_probabilities(utilities + self.effects)


@dj.pytree
class Promotions:
    """A quality that is worth 0.3, and a promotion on a quarter of the items that is worth 0."""

    places: jax.Array

    @property
    def problem(self):
        return dj.Problem(dim=2, assortment_size=len(self.places), diversity=dj.ExponentialDecay())

    def init(self, key):
        return dj.Truth([0.3, 0.0, 0.0], base_utility=-3.2, users=ByPlace(self.places))

    def observe(self, key, truth, round):
        quality, promotion, category = jax.random.split(key, 3)
        x = jnp.c_[jax.random.normal(quality, 16), jax.random.bernoulli(promotion, 0.25, 16)]
        return dj.Context(x, jax.random.randint(category, 16, 0, 5))


def bias(options):
    """The two weights of `Promotions` after 10,000 visits: mean ± standard deviation of 64 runs."""
    for effects in (-0.8 * jnp.log(jnp.arange(1, 6)), jnp.array([0, -0.7, -0.9, -1.3])):
        print(f" places {', '.join(f'{x:.1f}' for x in effects)}")
        for on in (False, True):
            play = partial(dj.rollout, Promotions(effects), dj.AdaptiveDMNL(position_effects=on))
            weights = jax.vmap(
                lambda seed, play=play: play(10_000, seed, optimum="greedy").state.weights
            )(jnp.arange(64))
            found = ", ".join(f"{w.mean():.2f} ± {w.std():.2f}" for w in weights.T[:2])
            print(f"  position_effects={on}: {found}", flush=True)


def cost(options):
    """A round's time over one without users, with 32 seeds. With ids, θ and λ differ by user."""

    def seconds(settings):
        started, env = time.perf_counter(), dj.Synthetic(**settings)
        dj.simulate(
            env, dj.AdaptiveDMNL(), 20_000, 32, compile="thorough"
        ).regret.block_until_ready()
        return (time.perf_counter() - started) / 20_000 / 32 * 1e6

    for sizes in ((12, 3, 4, 4), (100, 5, 10, 10)):
        plain = dict(zip(SIZES, sizes, strict=True))
        cases = {"no users": plain} | {
            f"{n:,} users": plain | ALL | {"num_users": n} for n in (100, 100_000)
        }
        measures = {name: partial(seconds, settings) for name, settings in cases.items()}
        in_turn(measures, 1)
        for name, (each, ratio) in in_turn(measures, 3).items():
            print(f"  N, K, d = {sizes[:3]}, {name}: {each:.1f} µs, {ratio:.2f}×", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dj.ResultWarning)
    main(__doc__, [worlds, shapes, places, bias, cost])
