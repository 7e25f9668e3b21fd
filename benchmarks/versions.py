"""This checkout's speed over another's, such as a release: `versions.py --against FOLDER`.

Each version runs in a process of its own, and the two are timed in turn. Each line gives the best
times, and the median of the pairs' ratios. For waits in a new process, see waiting.py.
"""

import functools
import inspect
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

HERE = Path(__file__).parents[1]
# Rounds for 256 seeds, 10 and 1: about a second of the first release, or more.
HORIZONS = {"small": (4000, 20_000, 50_000), "large": (1000, 5000, 10_000)}
OWN_ROUNDS, OWN_SEEDS = 2000, 256


def import_from(folder):
    sys.path.insert(0, str(folder))
    warnings.simplefilter("ignore")


def time_rounds(shape, horizon, seeds, agent="OFUDMNL"):
    import dmnl_jax as dj

    has_ways = "compile" in inspect.signature(dj.simulate).parameters
    way, started = {"compile": "thorough"} if has_ways else {}, time.perf_counter()
    trace = dj.simulate(dj.Synthetic(**shape), getattr(dj, agent)(), horizon, seeds, **way)
    trace.regret.block_until_ready()
    return (time.perf_counter() - started) / horizon / seeds * 1e6


def time_visits(num_items, assortment_size, dim, num_categories):
    import dmnl_jax as dj

    rng, visits = np.random.default_rng(0), 3000
    features = rng.normal(size=(visits, num_items, dim)).clip(-1, 1) / dim**0.5
    categories = rng.integers(num_categories, size=(visits, num_items))
    problem = dj.Problem(dim=dim, assortment_size=assortment_size, diversity=dj.ExponentialDecay())
    agent, started = dj.LiveAgent(dj.OFUDMNL(), problem), time.perf_counter()
    for visit, columns in enumerate(zip(features, categories, strict=True)):
        context = dj.Context(*columns)
        agent.update(context, agent.select(context), visit % (assortment_size + 1) - 1)
    return (time.perf_counter() - started) / visits * 1e6


def time_offers(has_users):
    """With 100 candidates, d = 10 and 100,000 named items; and as many named users, if it can."""
    import dmnl_jax as dj

    rng, visits, count = np.random.default_rng(0), 3000, 100_000
    has_users &= "num_users" in inspect.signature(dj.Problem).parameters
    sizes = {"num_ids": count} | ({"num_users": count} if has_users else {})
    problem = dj.Problem(dim=10, assortment_size=5, diversity=dj.ExponentialDecay(), **sizes)
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        agent = dj.LiveAgent(dj.AdaptiveDMNL(), problem, journal=Path(folder, "visits.jsonl"))
        for number in range(visits):
            rows, features = rng.choice(count, 100, False), rng.normal(size=(100, 10))
            ids, categories = [f"sku-{n}" for n in rows], [f"aisle-{n % 12}" for n in rows]
            user = {"user_id": f"user-{rng.integers(count)}"} if has_users else {}
            started = time.perf_counter()
            offer = agent.offer(dj.Context(features, categories, ids=ids, **user))
            agent.report(offer.ticket, offer.ids[0] if number % 5 == 0 else None)
            seconds.append(time.perf_counter() - started)
    return np.mean(seconds[10:]) * 1e6


def time_own_loop(are_arguments):
    """A `vmap` of a `scan` over `select`, `step` and `update`, in processor time."""
    import jax

    loop, arguments = _own_loop(are_arguments)
    started = time.process_time()
    jax.block_until_ready(loop(*arguments))
    return (time.process_time() - started) / OWN_ROUNDS / OWN_SEEDS * 1e6


@functools.cache
def _own_loop(are_arguments):
    import jax

    import dmnl_jax as dj

    def regret(environment, agent, seed):
        def one_round(carry, _):
            world, state = carry
            offer = agent.select(world.select_key, state, world.context)
            after, _, turn = dj.step(environment, world, offer)
            return (after, agent.update(state, world.context, offer, turn.choice)), turn.regret

        start = dj.reset(environment, seed)[0], agent.init(environment.problem)
        return jax.lax.scan(one_round, start, length=OWN_ROUNDS)[1].sum()

    both, seeds = (dj.Synthetic(), dj.OFUDMNL()), np.arange(OWN_SEEDS)
    if are_arguments:
        return jax.jit(jax.vmap(regret, (None, None, 0))), (*both, seeds)
    return jax.jit(jax.vmap(partial(regret, *both))), (seeds,)


def in_a_process(folder):
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), import_from, (folder,))


def show(title, pairs):
    ours, theirs = np.transpose(pairs)
    best = f"{ours.min():,.2f} against {theirs.min():,.2f}"
    print(f"  {title}: {best}, {np.median(theirs / ours):.2f}×", flush=True)


def compare(options, tasks):
    with in_a_process(HERE) as ours, in_a_process(options.against.resolve()) as theirs:
        for title, task in tasks.items():
            for compiling in [side.submit(task) for side in (ours, theirs)]:
                compiling.result()
            show(title, [[side.submit(task).result() for side in (ours, theirs)] for _ in range(5)])


def rounds(options):
    """Microseconds for one round of one run of OFU-DMNL, through `simulate`."""
    from baselines import SHAPES

    tasks = {
        f"{name}, {seeds} seeds": partial(time_rounds, shape, horizon, seeds)
        for name, shape in SHAPES.items()
        for seeds, horizon in zip((256, 10, 1), HORIZONS[name], strict=True)
    }
    compare(options, tasks)


def few_features(options):
    """The same at N = 200, K = 10 and 16 seeds, for each d that takes no matrix products."""
    shape = {"num_items": 200, "assortment_size": 10, "num_categories": 10}
    tasks = {
        f"{agent}, d = {dim}": partial(time_rounds, shape | {"dim": dim}, 1000, 16, agent)
        for agent in ("OFUDMNL", "AdaptiveDMNL")
        for dim in (5, 10, 16, 32)
    }
    compare(options, tasks)


def live(options):
    """Microseconds for one select and update of a LiveAgent."""
    from baselines import SHAPES

    compare(options, {name: partial(time_visits, **shape) for name, shape in SHAPES.items()})


def offers(options):
    """Microseconds for one offer and report of AdaptiveDMNL, with a journal."""
    cases = {"no users": False, "100,000 users": True}
    compare(options, {name: partial(time_offers, has) for name, has in cases.items()})


def many_features(options):
    """Microseconds for one round of one run, at N = 200, K = 10, d = 384 and 16 seeds."""
    shape = {"num_items": 200, "assortment_size": 10, "num_categories": 10, "dim": 384}
    compare(options, {"OFUDMNL": partial(time_rounds, shape, 200, 16)})


def own_loop(options):
    """Microseconds for one round of one run of OFU-DMNL, in a user's own loop."""
    cases = {"closed over": False, "as arguments of jit": True}
    compare(options, {name: partial(time_own_loop, passed) for name, passed in cases.items()})


def loyal_users(options):
    """Microseconds for one round of one run of the random agent, with 4 seeds."""
    shape = {"num_items": 6, "assortment_size": 2, "dim": 2, "loyalty": 1.0}
    tasks = {
        f"{users:,} users": partial(time_rounds, shape | {"num_users": users}, 20_000, 4, "Random")
        for users in (1000, 100_000)
    }
    compare(options, tasks)


if __name__ == "__main__":
    from harness import main

    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    main(
        __doc__,
        [rounds, few_features, many_features, own_loop, loyal_users, live, offers],
        lambda parser: parser.add_argument("--against", type=Path, required=True, metavar="FOLDER"),
    )
