"""What the benchmarks share: the path that `dmnl run` takes, pairs of timings, and subprocesses."""

import argparse
import os
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

from baselines import SETTINGS

from dmnl_jax import ResultWarning
from dmnl_jax.simulation.arguments import check_seeds
from dmnl_jax.simulation.jobs import Job
from dmnl_jax.simulation.simulate import experiment_of
from dmnl_jax.sweep.resolving import resolve
from dmnl_jax.sweep.run import Runner


def sweep(environment, horizon, seeds, agent=None):
    """The timing that `dmnl run` writes to run.json, and the mean regret."""
    agent = agent or {"kind": "ofu-dmnl", **SETTINGS}
    content = {"environment": environment, "horizon": horizon, "seeds": seeds, "agents": [agent]}
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        results, timing = Runner(compile="thorough").run(resolve(content, Path.cwd()), None)
    return timing, float(results["regret"][..., -1].mean())


def job_of(environment, agent, horizon, runs):
    """One batch of so many seeds."""
    experiment, each = experiment_of(environment, agent, horizon, check_seeds(runs))
    preflight = experiment.preflight()
    return Job(experiment.batch(each[:, None], preflight.optimum), experiment.rounds, preflight)


def in_turn(measures, repeats=5):
    """Each measure's median, and the median of its ratios to the first, taken in turn."""
    rows = [[measure() for measure in measures.values()] for _ in range(repeats)]
    return {
        name: (
            statistics.median(row[i] for row in rows),
            statistics.median(row[i] / row[0] for row in rows),
        )
        for i, name in enumerate(measures)
    }


def command(*arguments, program=("-m", "dmnl_jax"), **environment):
    """Wall seconds and peak resident gigabytes of a `dmnl` command (Linux)."""
    started = time.perf_counter()
    line = [sys.executable, *program, *map(str, arguments)]
    with subprocess.Popen(line, env=os.environ | environment, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"dmnl {arguments[0]} failed")
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9


def main(description, benchmarks, add_options=lambda parser: None):
    """Run the benchmarks named on the command line, or all of them."""
    by_name = {benchmark.__name__.replace("_", "-"): benchmark for benchmark in benchmarks}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(by_name)}")
    add_options(parser)
    options = parser.parse_args()
    if unknown := set(options.names) - set(by_name):
        parser.error(f"unknown benchmark {unknown.pop()}")
    for name in options.names or by_name:
        print(f"\n{name}: {by_name[name].__doc__}", flush=True)
        by_name[name](options)
