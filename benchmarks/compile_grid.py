"""Every built-in agent plays a short run at each d, by each way of compiling.

XLA aborts the process on a program that it cannot compile, so run this on each new version of JAX.
The cases run in other processes, and a warning about XLA's options counts as a failure.
"""

import argparse
import itertools
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import jax

import dmnl_jax as dj
from dmnl_jax.checks.device_check import environment_for
from dmnl_jax.simulation.resources import cores
from dmnl_jax.stored import kinds

DIMS = (5, 47, 48, 64, 128)  # From 48 rows, a matrix takes products.
OPTION_SETS = ("quick", "thorough")


def play(kind, dim, way):
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", dj.ResultWarning)
    agent = kinds.KINDS["agent"][kind]()
    trace = dj.simulate(environment_for(agent, dim=dim), agent, 10, 2, compile=way)
    if not trace.finite.all():
        raise ValueError("a run failed")


def failures_among(cases):
    """One process plays them in turn, and after an abort another goes on."""
    failures, waiting = [], list(cases)
    while waiting:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            error = None
            while waiting and not isinstance(error, BrokenProcessPool):
                case = waiting.pop(0)
                error = process.submit(play, *case).exception()
                print(*case, repr(error) if error else "ok", flush=True)
                if error:
                    failures.append(case)
    return failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agents", nargs="*", default=list(kinds.KINDS["agent"]))
    parser.add_argument("--dims", nargs="+", type=int, default=DIMS)
    options = parser.parse_args()
    groups = [
        list(itertools.product(options.agents, [dim], [way]))
        for dim, way in itertools.product(options.dims, OPTION_SETS)
    ]
    with ThreadPoolExecutor(cores()) as pool:
        failed = list(itertools.chain(*pool.map(failures_among, groups)))
    print(f"JAX {jax.__version__}: {len(failed)} of {sum(map(len, groups))} cases failed", *failed)
    sys.exit(bool(failed))
