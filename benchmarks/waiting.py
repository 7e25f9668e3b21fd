"""Seconds of waiting in a new process, here and in another checkout: `waiting.py --against FOLDER`.

The two are timed in turn. Each line gives the best times, and the median of the pairs' ratios.
"""

import os
import tempfile
import time
from pathlib import Path

from versions import HERE, in_a_process, show

PAIRS = 5


def own_agent(radius):
    """The agent of docs/index.md. Another `radius` stands for an edit to its code."""
    import dmnl_jax as dj

    @dj.pytree
    class PaysForDiversity(dj.AdaptiveEstimator):
        def select(self, key, state, context):
            utilities = self.upper_bounds(state, context, radius)
            gains = dj.marginal_diversity(context, state.problem)
            return dj.greedy_with_bonus(utilities, gains, context, state.problem)

    return PaysForDiversity()


def seconds(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def time_first_calls():
    import dmnl_jax as dj

    small, large = dj.Synthetic(), dj.Synthetic(num_items=200, assortment_size=10, dim=64)
    calls = {
        "OFU-DMNL, 1,000 rounds, 16 seeds": (small, dj.OFUDMNL(), 1000, 16),
        "then AdaptiveDMNL": (small, dj.AdaptiveDMNL(), 1000, 16),
        "then an agent of one's own": (small, own_agent(0.8), 1000, 16),
        "then N = 200, K = 10, d = 64": (large, dj.AdaptiveDMNL(), 100, 8),
    }

    def answer(*arguments):
        dj.simulate(*arguments).regret.block_until_ready()

    return {title: seconds(answer, *arguments) for title, arguments in calls.items()}


def time_check(radius):
    import dmnl_jax as dj

    return seconds(dj.check_agent, own_agent(radius))


def anew(checkout, function, *arguments):
    with in_a_process(checkout) as process:
        return process.submit(function, *arguments).result()


def compare(options, measure):
    """`measure(checkout, scratch)` starts with an empty cache, and gives seconds by title."""

    def with_an_empty_cache(checkout):
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["XDG_CACHE_HOME"] = scratch
            return measure(checkout, Path(scratch))

    sides = HERE, options.against.resolve()
    pairs = [[*map(with_an_empty_cache, sides)] for _ in range(PAIRS)]
    for title in pairs[0][0]:
        show(title, [[side[title] for side in pair] for pair in pairs])


def first_calls(options):
    """Calls of `simulate`."""

    def measure(checkout, scratch):
        return {
            f"{when}: {title}": took
            for when in ("empty cache", "second process")
            for title, took in anew(checkout, time_first_calls).items()
        }

    compare(options, measure)


def commands(options):
    """A bare `dmnl run`, as a whole process."""
    from harness import command

    def measure(checkout, scratch):
        where = {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}
        folders = {"empty cache": "first", "again": "second", "in a finished folder": "second"}
        return {
            title: command("run", "--out", scratch / folder, **where)[0]
            for title, folder in folders.items()
        }

    compare(options, measure)


def checks(options):
    """`check_agent`."""
    radii = {"empty cache": 0.8, "again": 0.8, "after an edit": 0.9}

    def measure(checkout, scratch):
        return {title: anew(checkout, time_check, radius) for title, radius in radii.items()}

    compare(options, measure)


if __name__ == "__main__":
    from harness import main

    for name in ("JAX_COMPILATION_CACHE_DIR", "DMNL_CACHE"):
        os.environ.pop(name, None)
    main(
        __doc__,
        [first_calls, commands, checks],
        lambda parser: parser.add_argument("--against", type=Path, required=True, metavar="FOLDER"),
    )
