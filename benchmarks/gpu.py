"""What a round would cost a GPU, from XLA's CUDA compiler. It needs no GPU, and times nothing.

    pip install jax-cuda12-plugin==V jax-cuda12-pjrt==V nvidia-cuda-nvcc-cu12   # V: JAX's version

It compiles the program that `dmnl run` would send to an A100, for 256 runs, and counts kernel
launches, waits for the host and bytes moved, as hlo.py says. It ends with status 1 if a count is
over its budget, or if the guess that sizes batches is below the compiler's figure for memory.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"

import numpy as np
from attributes import TWO_ATTRIBUTES
from baselines import SHAPES, SHAPES_AND_WIDE
from harness import job_of, main
from hlo import counts
from jax.experimental import topologies

import dmnl_jax as dj
from dmnl_jax.checks.device_check import environment_for
from dmnl_jax.simulation import plans, resources
from dmnl_jax.stored import kinds

RUNS = 256
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": 1555 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
_PLAIN_USERS = {"true_diversity": dj.ExponentialDecay(), "diversity_weight": 0.5}
WORLDS = SHAPES_AND_WIDE | {
    "revenues": SHAPES["small"] | {"revenue_spread": 0.5},
    "dislike": SHAPES["small"] | {"diversity_weight": -0.5},
    "position, cap": SHAPES["small"] | {"position_decay": 0.8, "category_cap": 2},
    "nested": SHAPES["small"] | {"users": dj.NestedLogit()},
    "mixed": SHAPES["small"] | {"users": dj.MixedLogit(), "num_items": 12},
    "drift, delay": SHAPES["small"] | {"drift_period": 1000, "feedback_delay": 10},
    "loyalty": SHAPES["small"] | {"loyalty": 3.0},
    # These users' g is plain, so that the counts are the agent's and not those of enumeration.
    "attributes": SHAPES["small"] | TWO_ATTRIBUTES | _PLAIN_USERS,
}
WITH_IDS = {
    "fixed items": SHAPES["small"] | {"item_spread": 0.8, "fixed_items": True},
    "arrivals": SHAPES["small"] | {"item_spread": 0.8, "item_lifetime": 10_000},
    "100 ids": SHAPES["small"] | {"item_spread": 0.8, "num_ids": 100},
    "20,000 ids": SHAPES["small"] | {"item_spread": 0.8, "num_ids": 20_000},
}
_PERSONAL = SHAPES["small"] | {"relevance_spread": 1.0, "diversity_spread": 2.0, "user_dim": 2}
WITH_USERS = {
    "100 users": _PERSONAL | {"num_users": 100},
    "100,000 users": _PERSONAL | {"num_users": 100_000},
    "loyal users": _PERSONAL | {"num_users": 100_000, "loyalty": 3.0},
}


class Case(NamedTuple):
    agent: str
    world: str = "small"
    horizon: int = 1024
    settings: tuple = ()


# The most launches and waits in a round.
BUDGETS = {
    Case("ofu-dmnl"): (90, 0.1),
    Case("ofu-dmnl", "large"): (180, 0.1),
    Case("ofu-dmnl", "revenues"): (180, 0.1),
    Case("ofu-dmnl", "loyalty"): (120, 0.1),
    Case("ofu-dmnl-full"): (200, 0.1),
    Case("adaptive-dmnl", "revenues"): (300, 0.1),
    Case("adaptive-dmnl", "attributes"): (145, 0.1),
    Case("adaptive-dmnl", "20,000 ids"): (110, 0.1),
    Case("adaptive-dmnl", "100,000 users"): (180, 0.1),
    Case("certified-dmnl"): (120, 0.1),
    Case("ucb-mnl", horizon=16_384): (120, 0.1),
    Case("ofu-dmnl", "wide"): (200, 0.1),
    Case("neural-dmnl"): (110, 0.1),
}
# A round moves at most so many times the bytes of one whose table has 100 rows.
MOST_GROWTH = 1.5
SMALLER = {
    Case("adaptive-dmnl", "20,000 ids"): Case("adaptive-dmnl", "100 ids"),
    Case("adaptive-dmnl", "100,000 users"): Case("adaptive-dmnl", "100 users"),
    Case("neural-dmnl"): Case("neural-dmnl", settings=(("history", 100),)),
}


def a100():
    details = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = (
        f'platform_name: "CUDA" gpu_device_info {{ {details} }} '
        "runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 7 }"
    )
    return topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")


def measure(case, device):
    """Launches, waits and bytes moved in a round; the compiler's bytes of memory, and our guess."""
    agent = kinds.KINDS["agent"][case.agent](**dict(case.settings))
    job = job_of(
        environment_for(agent, **(WORLDS | WITH_IDS | WITH_USERS)[case.world]),
        agent,
        case.horizon,
        RUNS,
    )
    program = job.program(device)
    # The host also waits for the end of each call.
    each = (counts(program.call.as_text()) + np.array([0, 1, 0])) / (
        program.segments * program.reach
    )
    held = program.call.memory_analysis()
    needed = held.temp_size_in_bytes + held.argument_size_in_bytes + held.output_size_in_bytes
    return *each, needed, plans.batch_bytes(job.preflight, RUNS, "gpu")


def report(cases):
    device, faults, bytes_of = a100().devices[0], 0, {}
    with ThreadPoolExecutor(resources.cores()) as pool:
        for case, found in zip(cases, pool.map(lambda c: measure(c, device), cases), strict=True):
            launches, waits, bytes_of[case], needed, guess = found
            most_launches, most_waits = BUDGETS.get(case, (np.inf, np.inf))
            growth = bytes_of[case] / bytes_of.get(SMALLER.get(case), np.nan)
            over = launches > most_launches or waits > most_waits or needed > guess
            faults += (over := over or growth > MOST_GROWTH)
            settings = "".join(f", {name} = {value:,}" for name, value in case.settings)
            print(
                f"  {case.agent}{settings}, {case.world}, T = {case.horizon:,}: {launches:.0f} "
                f"launches, {waits:.3f} waits, {bytes_of[case] / 1e6:.1f} MB moved"
                + f" ({growth:.2f}× the smaller table's)" * bool(growth > 0)
                + f", {needed / 1e6:.1f} MB held (guessed {guess / 1e6:.1f})"
                + " OVER BUDGET" * bool(over),
                flush=True,
            )
    if faults:
        sys.exit(1)


def budgets(options):
    """The cases that CI holds to a budget."""
    report([*SMALLER.values(), *BUDGETS])


def agents(options):
    """Every agent on the small shape, with revenues, and where it can play it on the large."""
    cases = [
        Case(kind, world)
        for world in ("small", "revenues", "large")
        for kind in kinds.KINDS["agent"]
    ]
    report([case for case in cases if case != Case("ofu-dmnl-full", "large")])


def users(options):
    """OFU-DMNL among other users."""
    report([Case("ofu-dmnl", world) for world in list(WORLDS)[4:]])


def items(options):
    """The agents that use ids."""
    report(
        [*(Case("adaptive-dmnl", world) for world in WITH_IDS), Case("epoch-ucb"), Case("epoch-ts")]
    )


def visitors(options):
    """AdaptiveDMNL among users with features and ids."""
    report([Case("adaptive-dmnl", world) for world in WITH_USERS])


if __name__ == "__main__":
    main(__doc__, [budgets, agents, users, items, visitors])
