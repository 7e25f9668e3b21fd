"""The measurements of gpu_report.py, which starts this file once for each.

Each yields rows, and a row is printed as a line of JSON as soon as it is known.
"""

import json
import resource
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from baselines import SHAPES_AND_WIDE as SHAPES
from baselines import plain_vmap

import dmnl_jax as dj
from dmnl_jax.checks import device_check
from dmnl_jax.compilation import forms
from dmnl_jax.simulation.executor import run_plan
from dmnl_jax.simulation.resources import cores, name_of
from dmnl_jax.stored import kinds

SHORTEST, LONGEST = 32, 4096  # rounds; one program serves every multiple of the first
SECONDS = 0.5  # of one timing
# A plain scan is compiled for one horizon, and takes an eigendecomposition in every round.
PLAIN_HORIZONS = {"small": 64, "large": 32, "wide": 2}


def machine(device):
    pool = (device.memory_stats() or {}).get("bytes_limit")
    yield {
        "device": name_of(device),
        "platform": device.platform,
        "name": device.device_kind,
        "pool_bytes": pool,
        "cpu_cores": cores(),
        "python": sys.version.split()[0],
        "jax": jax.__version__,
        "dmnl_jax": dj.__version__,
    }


def checks(device, shape):
    """Each kind of agent against the CPU. Nothing is timed, so they compile side by side."""

    def check(kind):
        agent = kinds.KINDS["agent"][kind]()
        environment = device_check.environment_for(agent, **shape)
        agreeing, same_optima = device_check.agreement(environment, agent, device)
        return {
            "agent": kind,
            "passed": device_check.agrees(agreeing, same_optima),
            "agreeing_runs": agreeing,
            "runs": device_check.RUNS,
            "same_optima": same_optima,
        }

    with ThreadPoolExecutor(cores()) as pool:
        yield from pool.map(check, kinds.KINDS["agent"])


def peak_bytes(device):
    """Since the process began. Sizes rise, so it is that of the latest."""
    if stats := device.memory_stats():
        return stats["peak_bytes_in_use"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def plan_for(device, agent, shape, horizon, runs):
    environment, resources = dj.Synthetic(**SHAPES[shape]), device_check.alone_on(device)
    return device_check.plan_for(environment, agent, horizon, runs, resources)


def seconds_to_play(device, *task):
    """As `simulate` would on a GPU, from planning to the records on the host."""
    started = time.perf_counter()
    with forms.in_form(forms.Form.ACCELERATOR):
        _, failures, _ = run_plan(plan_for(device, *task), device_check.alone_on(device))
    if failures.any():
        sys.exit(f"{np.count_nonzero(failures[1])} runs failed")
    return time.perf_counter() - started


def compiled_first(compile, sizes):
    """Each size with its `compile(size)`. They go side by side if each has four cores."""
    with ThreadPoolExecutor(max(cores() // 4, 1)) as pool:
        results = pool.map(compile, sizes)
    return zip(sizes, results, strict=True)


def horizon_for(shortest_seconds):
    return min(SHORTEST * max(int(SECONDS / shortest_seconds), 1), LONGEST)


def ours(device, shape, sizes):
    def compile(runs):
        started = time.perf_counter()
        with forms.in_form(forms.Form.ACCELERATOR):
            plan_for(device, dj.OFUDMNL(), shape, SHORTEST, runs).job(0).program(device)
        return time.perf_counter() - started

    def seconds(horizon, runs):
        return min(seconds_to_play(device, dj.OFUDMNL(), shape, horizon, runs) for _ in range(2))

    for runs, compile_seconds in compiled_first(compile, sizes):
        horizon = horizon_for(seconds(SHORTEST, runs))
        yield speed_row(device, runs, horizon, seconds(horizon, runs), compile_seconds)


def plain(device, shape, sizes):
    horizon = PLAIN_HORIZONS[shape]

    def compile(runs):
        with jax.default_device(device):
            return plain_vmap(SHAPES[shape], horizon, runs)

    for runs, (compile_seconds, run) in compiled_first(compile, sizes):
        yield speed_row(device, runs, horizon, min(run()[0] for _ in range(2)), compile_seconds)


def speed_row(device, runs, horizon, seconds, compile_seconds):
    return {
        "runs": runs,
        "horizon": horizon,
        "rounds_per_second": runs * horizon / seconds,
        "compile_seconds": compile_seconds,
        "peak_bytes": peak_bytes(device),
    }


def together(device, runs):
    """Whether several agents' programs gain from sharing the device, each on a thread."""
    agents = [dj.OFUDMNL(), dj.OFUMNLPlus(), dj.OFUMNLDR(), dj.AdaptiveDMNL()]

    def seconds(threads, horizon):
        started = time.perf_counter()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda a: seconds_to_play(device, a, "small", horizon, runs), agents))
        return time.perf_counter() - started

    seconds(len(agents), SHORTEST)  # Compiles.
    horizon = horizon_for(seconds(1, SHORTEST) / len(agents))
    for threads in (1, len(agents)):
        pace = len(agents) * runs * horizon / min(seconds(threads, horizon) for _ in range(2))
        yield {"agents_at_once": threads, "runs": runs, "rounds_per_second": pace}


if __name__ == "__main__":
    warnings.simplefilter("ignore", dj.ResultWarning)
    jax.config.update("jax_enable_compilation_cache", False)
    device_check.allow_the_cpu()
    measure, device_name, arguments = json.loads(sys.argv[1])
    for row in globals()[measure](device_check.device_to_check(device_name), **arguments):
        print(json.dumps(row), flush=True)
