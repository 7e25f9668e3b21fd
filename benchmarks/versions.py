"""This checkout's speed over another's, such as a release: `versions.py --against FOLDER`.

Each version runs in a process of its own, and the two are timed in turn.
"""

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

# Each release has the suite's first twelve worlds.
FIRST_WORLDS = """
from dmnl_jax.cli.main import main
from dmnl_jax.suite.worlds import WORLDS
while len(WORLDS) > 12:
    WORLDS.popitem()
main()
"""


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


def time_first_calls():
    import dmnl_jax as dj

    def seconds(agent, horizon, seeds, **shape):
        environment, started = dj.Synthetic(**shape), time.perf_counter()
        dj.simulate(environment, agent, horizon, seeds).regret.block_until_ready()
        return time.perf_counter() - started

    large = {"num_items": 200, "assortment_size": 10, "dim": 64}
    return {
        "OFU-DMNL, 1,000 rounds, 16 seeds": seconds(dj.OFUDMNL(), 1000, 16),
        "then 1,500 rounds and 24 seeds": seconds(dj.OFUDMNL(), 1500, 24),
        "then AdaptiveDMNL": seconds(dj.AdaptiveDMNL(), 1000, 16),
        "then N = 200, K = 10, d = 64": seconds(dj.AdaptiveDMNL(), 100, 8, **large),
    }


def in_a_process(folder):
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), import_from, (folder,))


def show(title, pairs):
    ours, theirs = np.transpose(pairs)
    medians = f"{np.median(ours):,.2f} against {np.median(theirs):,.2f}"
    print(f"  {title}: {medians}, {np.median(theirs / ours):.2f}×", flush=True)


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


def first_calls(options):
    """Seconds that calls of `simulate` take in a new process, compiling included."""

    def calls(folder):
        with in_a_process(folder) as process:
            return process.submit(time_first_calls).result()

    pairs = [[calls(HERE), calls(options.against.resolve())] for _ in range(3)]
    for title in pairs[0][0]:
        show(title, [[side[title] for side in pair] for pair in pairs])


def commands(options):
    """Seconds of the whole process, with nothing cached."""
    from harness import command

    def seconds(folder, *line):
        with tempfile.TemporaryDirectory() as scratch:
            where = {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1", "XDG_CACHE_HOME": scratch}
            program = ("-c", FIRST_WORLDS) if line[0] == "suite" else ("-m", "dmnl_jax")
            return command(*line, "--out", Path(scratch) / "out", program=program, **where)[0]

    sides = HERE, options.against.resolve()
    for line in (["run"], ["suite", "--quick"]):
        show(f"dmnl {' '.join(line)}", [[seconds(s, *line) for s in sides] for _ in range(3)])


if __name__ == "__main__":
    from harness import main

    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    main(
        __doc__,
        [rounds, few_features, live, offers, first_calls, commands],
        lambda parser: parser.add_argument("--against", type=Path, required=True, metavar="FOLDER"),
    )
