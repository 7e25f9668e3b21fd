"""Several kinds of diversity: what AdaptiveDMNL and a fit learn of them, and at what cost."""

import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from harness import in_turn, main

import dmnl_jax as dj
from dmnl_jax.compilation.compiler import Target
from dmnl_jax.compilation.forms import Form
from dmnl_jax.simulation.seeded_environment import SeededEnvironment

H = dj.ExponentialDecay()
GENRES, SHAPE = dj.ByAttribute(genre=H), dj.ByAttribute(genre=dj.LearnedShape())
USERS = {"base_utility": -3.0, "relevance_norm": 1.0, "attributes": {"genre": 6, "brand": 6}}
SMALL = USERS | {"num_items": 12, "assortment_size": 4, "dim": 4}


def by_attribute(**weights):
    return {"diversity": dj.ByAttribute(dict.fromkeys(weights, H)), "diversity_weight": weights}


def by_count(*worths):
    """Users for whom 1, 2, … genres have these worths."""
    steps = {f"genre_at_least_{n}": step for n, step in enumerate(np.diff(worths), 2)}
    return {"diversity": SHAPE, "diversity_weight": steps, "base_utility": -3 + worths[0]}


def each_genre(offer):
    return {genre: (offer.mask & (offer.attributes["genre"] == genre)).any() for genre in range(6)}


def by_genre(seed):
    weights = np.random.default_rng(seed).normal(0.2, 0.4, 6)
    return {"diversity": each_genre, "diversity_weight": dict(enumerate(weights))}


TWO_ATTRIBUTES = USERS | by_attribute(genre=2.0, brand=-2.0)
WORLDS = {
    "2.5 for brands": by_attribute(genre=0.0, brand=2.5),
    "2 for genres, -2 for brands": TWO_ATTRIBUTES,
    "0.4 for each genre": by_count(0.4, 0.8, 1.2, 1.6),
    "-0.5, 0.1, 0.2, -0.4 for 1 to 4 genres": by_count(-0.5, 0.1, 0.2, -0.4),
    "1.5 for genres": {"diversity": SHAPE, "true_diversity": GENRES, "diversity_weight": 1.5},
    "a weight for each genre": by_genre(0),
}
LARGER = {"num_items": 16}
# These had no part in choosing any constant.
OTHER_WORLDS = {
    "N = 16: 2 for genres, -2 for brands": TWO_ATTRIBUTES | LARGER,
    "N = 16: 1, 0 and -1.5 for three attributes": by_attribute(genre=1, brand=0, price=-1.5)
    | LARGER
    | {"attributes": {"genre": 6, "brand": 4, "price": 3}},
    "N = 16: 1.5 for genres, one of a brand": by_attribute(genre=1.5, brand=0)
    | LARGER
    | {"caps": {"brand": 1}},
    "N = 30, K = 6: a peak at 2 genres": by_count(0, 0.5, 0.3, 0.1, 0, 0)
    | {"num_items": 30, "assortment_size": 6, "base_utility": -4.0},
    "1 click in 30: -1 for genres, 3 for brands": by_attribute(genre=-1, brand=3)
    | {"base_utility": -6.5},
    "other weights for each genre, d = 12": by_genre(7) | {"dim": 12},
}


def scores(worlds):
    for name, world in worlds.items():
        env = dj.Synthetic(**SMALL | world)
        users = {"true_diversity": env.true_diversity or env.diversity}
        told_genres = dj.Synthetic(**SMALL | world | users | {"diversity": GENRES})
        agents = (env, dj.AdaptiveDMNL()), (told_genres, dj.AdaptiveDMNL()), (env, dj.Random())
        ours, one, chance = (dj.simulate(*pair, 20_000, 32).regret[:, -1] for pair in agents)
        margin = 2 * ours.std() / len(ours) ** 0.5 / chance.mean()
        print(
            f"  {name}: {ours.mean() / chance.mean():.3f} ± {margin:.3f}; told only the decay of "
            f"genres, {one.mean() / chance.mean():.3f}",
            flush=True,
        )


def worlds(options):
    """Regret over the random agent's, at T = 20,000 on 32 seeds."""
    scores(WORLDS)


def other_worlds(options):
    """The same in worlds that were set up afterwards. From N = 16, the agent takes local search."""
    scores(OTHER_WORLDS)


def log_of(rng, weight, dissimilarity, visits=5000):
    """Four of five items have the brand of their category, and only categories matter."""
    categories, x = rng.integers(5, size=(visits, 5)), rng.normal(size=(visits, 5))
    brands = np.where(rng.random(x.shape) < 0.75, categories, rng.integers(5, size=x.shape))
    counts = np.array([len(set(row)) for row in categories])
    scaled = np.exp(0.5 * x / dissimilarity)
    nests = ((categories[:, :, None] == categories[:, None]) * scaled[:, None]).sum(2)
    shift = -1.5 + weight * (2 - 0.5 ** (counts - 1) - 1.7)
    odds = np.exp(shift)[:, None] * scaled * nests ** (dissimilarity - 1)
    passed = odds.cumsum(1) < rng.random((visits, 1)) * (1 + odds.sum(1, keepdims=True))
    columns = {"category": categories, "brand": brands, "x": x}
    columns |= {"visit": np.indices(x.shape)[0], "chosen": passed.sum(1)[:, None] == np.arange(5)}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def fits(options):
    """Of 100 logs of 5,000 visits, those in which an attribute is the nests or has a clear λ."""
    for weight, dissimilarity in ((0.0, 0.5), (1.5, 1.0), (1.0, 0.5)):
        named = 0
        for seed in range(100):
            log = log_of(np.random.default_rng(seed), weight, dissimilarity)
            table = dj.fit_log(dj.read_log(log, category=["brand", "category"])).attributes
            named += table.set_index("attribute").eval("is_nest or ci_low * ci_high > 0") * 1
        print(f"  λ = {weight}, μ = {dissimilarity}: {named.to_dict()}", flush=True)


def cost(options):
    """AdaptiveDMNL's `select` and `update` at N = 20 and K = 5, in batches of 128 runs."""
    runs, rounds, agent = 128, 2000, dj.AdaptiveDMNL()

    def timer(**settings):
        env = dj.Synthetic(**settings)
        batch = jax.tree.map(lambda x: jnp.full(runs, x), (env, agent))
        keys = jax.random.split(jax.random.key(0), runs)

        def play(batch, keys):
            seeded = SeededEnvironment(batch[0], keys, None, False)
            context, agent = seeded.context(seeded.first_truth(), jnp.int32(1)), batch[1]

            def one_round(round, state):
                offer = agent.select(keys, state, context)
                return agent.update(state, context, offer, jnp.full(runs, round % 3 - 1))

            return jax.lax.fori_loop(0, rounds, one_round, agent.init(seeded.problem)).weights

        program = Target(jax.devices()[0], Form.CPU).compile(play, batch, keys)

        def microseconds():
            started = time.process_time()
            program(jax.tree.leaves(batch), [keys]).block_until_ready()
            return (time.process_time() - started) / runs / rounds * 1e6

        return microseconds

    timers = {"one term": timer(), "two attributes": timer(**TWO_ATTRIBUTES)}
    for name, (each, ratio) in in_turn(timers, 9).items():
        print(f"  {name}: {each:.2f} µs, {ratio:.2f}×")


def films(options):
    """MovieLens's films by genre and decade, from `--movielens FOLDER`. It draws attributes.png."""
    if options.movielens is None:
        return
    items = pd.read_csv(options.movielens / "movies.csv")
    items["decade"] = items["title"].str.extract(r"\((\d{3})\d\)\s*$") + "0s"
    catalog = dj.build_catalog(
        options.movielens / "ratings.csv", items=items, category=["genres", "decade"]
    )
    weights = {"genres": 2.0, "decade": -1.0}
    users = {"diversity_weight": weights, "base_utility": -3.0, "relevance_norm": 4.0}
    env = dj.load_catalog(catalog, num_items=16, assortment_size=4, **users)
    spec = {"environment": env, "agents": ["adaptive-dmnl"], "horizon": 50_000, "seeds": 16}
    figure = dj.plot(dj.run_sweep(spec), metric="diversity_weight_estimate", size=(8, 3.3))
    for panel, term in zip(figure.axes, sorted(weights), strict=True):
        panel.axhline(weights[term], color="grey", linestyle="--")
    figure.savefig("attributes.png", dpi=110)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Finding the optimum")
    main(
        __doc__,
        [worlds, other_worlds, fits, cost, films],
        lambda parser: parser.add_argument("--movielens", type=Path, metavar="FOLDER"),
    )
