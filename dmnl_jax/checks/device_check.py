"""Plays agents briefly on a device and on the CPU, and compares their results and speeds."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from dmnl_jax.agents.protocol import first_state
from dmnl_jax.arrays import backends, draws
from dmnl_jax.arrays.backends import Form
from dmnl_jax.configuration.jax_settings import lenient
from dmnl_jax.environments.synthetic import Synthetic
from dmnl_jax.errors import InputError, unknown
from dmnl_jax.pytrees import evolve
from dmnl_jax.simulation.arguments import check_seeds
from dmnl_jax.simulation.executor import play_plan
from dmnl_jax.simulation.plans import make_plans
from dmnl_jax.simulation.player import Record
from dmnl_jax.simulation.resources import DEFAULT_MEMORY, Resources, local_resources
from dmnl_jax.simulation.simulate import experiment_of
from dmnl_jax.stored import kinds

HORIZON, RUNS = 256, 64
_MANY_RUNS = {"cpu": 256, "accelerator": 2048}
_TOLERANCE = 1e-4
_AGREEING = 0.9  # Rounding can turn a near-tie, after which a run goes its own way.


@dataclasses.dataclass(frozen=True)
class Finding:
    """Times are seconds for one round of all the runs: `RUNS` of them, or `many_runs`."""

    agent: str
    agreeing_runs: int
    same_optima: bool
    cpu_seconds: float
    device_seconds: float
    many_runs: int
    many_seconds: float

    @property
    def passed(self) -> bool:
        return self.same_optima and self.agreeing_runs >= _AGREEING * RUNS

    @property
    def crossing(self) -> int | None:
        """The number of runs from which the device is faster, if time is linear in runs."""
        each = max((self.many_seconds - self.device_seconds) / (self.many_runs - RUNS), 0)
        fixed, saved = self.device_seconds - each * RUNS, self.cpu_seconds / RUNS - each
        return max(int(np.ceil(fixed / saved)), 1) if saved > 0 else None


def device_to_check(name: str | None) -> Any:
    """The device named; or else the first accelerator; or else the last CPU."""
    devices = local_resources(device=name).devices
    if name is not None and ":" in name and len(devices) > 1:
        raise InputError(f"Check one device at a time, not {name}.")
    return devices[-1] if devices[0].platform == "cpu" else devices[0]


def check(
    device: Any, agents: Sequence[str] | None, report: Callable[[str, int, int], None]
) -> list[Finding]:
    """Each agent on the default shape: in the accelerator's form on `device`, and on the CPU."""
    built_in = kinds.KINDS["agent"]
    for name in (names := list(dict.fromkeys(agents or built_in))):
        if name not in built_in:
            raise unknown("agent", name, built_in)
    findings = []
    for done, name in enumerate(names):
        report(f"Checking {name}", done, len(names))
        findings.append(_compare(name, built_in[name](), device))
    return findings


def world_for(agent: Any, **settings: Any) -> Synthetic:
    """The synthetic world with these `settings`, and with lasting items if `agent` needs them."""
    world, key = Synthetic(**settings), jax.eval_shape(draws.seed_key, np.uint32(0))
    try:
        jax.eval_shape(lenient(first_state), agent, evolve(world.problem, horizon=1), key)
    except InputError:
        return dataclasses.replace(world, fixed_items=True, item_spread=0.8)
    return world


def _compare(name: str, agent: Any, device: Any) -> Finding:
    environment = world_for(agent)

    def timed(resources: Resources, form: Form, runs: int) -> tuple[Record, float]:
        wanted = experiment_of(environment, agent, HORIZON, check_seeds(runs))
        (plan,) = make_plans([wanted], resources, "thorough")
        with backends.in_form(form):
            play_plan(plan, resources)  # Compiles.
            started = time.perf_counter()
            records, failures = play_plan(plan, resources)
        seconds = (time.perf_counter() - started) / HORIZON
        return Record(*np.where(failures[1], np.nan, records[:, 0])), seconds

    there = Resources(device.platform, 1, DEFAULT_MEMORY, (device,))
    many = _MANY_RUNS["cpu" if device.platform == "cpu" else "accelerator"]
    expected, cpu_seconds = timed(local_resources(device="cpu"), Form.CPU, RUNS)
    found, device_seconds = timed(there, Form.ACCELERATOR, RUNS)
    _, many_seconds = timed(there, Form.ACCELERATOR, many)

    optima = [record.regret + record.reward for record in (found, expected)]
    same_optima = bool(np.allclose(optima[0], optima[1], _TOLERANCE, 0))
    agreeing = int(np.isclose(found.regret, expected.regret, _TOLERANCE, _TOLERANCE).sum())
    return Finding(name, agreeing, same_optima, cpu_seconds, device_seconds, many, many_seconds)
