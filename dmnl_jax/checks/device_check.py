"""Simulates agents briefly on a device and on the CPU, and compares their results and speeds."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from dmnl_jax.agents.protocol import Agent, first_state
from dmnl_jax.arrays import draws
from dmnl_jax.compilation import forms
from dmnl_jax.compilation.forms import Form
from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.environments.protocol import Environment
from dmnl_jax.environments.synthetic import Synthetic
from dmnl_jax.simulation.arguments import check_seeds
from dmnl_jax.simulation.executor import run_plan
from dmnl_jax.simulation.interaction import Record
from dmnl_jax.simulation.plans import Plan, make_plans
from dmnl_jax.simulation.resources import Resources, local_resources, room_on
from dmnl_jax.simulation.simulate import experiment_of
from dmnl_jax.stored import kinds

HORIZON, RUNS = 256, 64
_MANY_RUNS = {"cpu": 256, "accelerator": 2048}
_TOLERANCE = 1e-4
_AGREEING = 0.9  # The share of runs. Rounding can reverse a near-tie, and the run then diverges.


@dataclasses.dataclass(frozen=True)
class Finding:
    """One agent's check. Times are seconds for one round of all runs: `RUNS`, or `many_runs`."""

    agent: str
    agreeing_runs: int
    same_optima: bool
    cpu_seconds: float
    device_seconds: float
    many_runs: int
    many_seconds: float

    @property
    def passed(self) -> bool:
        return agrees(self.agreeing_runs, self.same_optima)

    @property
    def crossing(self) -> int | None:
        """The number of runs from which the device is faster, if time is linear in runs."""
        per_run = max((self.many_seconds - self.device_seconds) / (self.many_runs - RUNS), 0)
        fixed, saved = self.device_seconds - per_run * RUNS, self.cpu_seconds / RUNS - per_run
        return max(int(np.ceil(fixed / saved)), 1) if saved > 0 else None


def allow_the_cpu() -> None:
    """Add the CPU to any platforms that `JAX_PLATFORMS` names. For a command, before JAX starts."""
    platforms = jax.config.values["jax_platforms"]
    if platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")


def device_to_check(name: str | None) -> Any:
    """The device named; or else the first accelerator; or else the last CPU."""
    devices = local_resources(device=name).devices
    if name is not None and ":" in name and len(devices) > 1:
        raise InputError(f"Check one device at a time, not {name}.")
    return devices[-1] if devices[0].platform == "cpu" else devices[0]


def check(
    device: Any, agents: Sequence[str] | None, report: Callable[[str, int, int], None]
) -> list[Finding]:
    """Run each agent at the default sizes: on the CPU, and as an accelerator does on `device`."""
    built_in = kinds.KINDS["agent"]
    names = list(dict.fromkeys(agents or built_in))
    for name in names:
        if name not in built_in:
            raise unknown("agent", name, built_in)
    findings = []
    for done, name in enumerate(names):
        report(f"Checking {name}", done, len(names))
        findings.append(_compare(name, built_in[name](), device))
    return findings


def environment_for(agent: Agent, **settings: Any) -> Synthetic:
    """`Synthetic` with these `settings`, and with fixed items if `agent` needs ids."""
    environment, key = Synthetic(**settings), jax.eval_shape(draws.seed_key, np.uint32(0))
    try:
        jax.eval_shape(lenient(first_state), agent, evolve(environment.problem, horizon=1), key)
    except InputError:
        return dataclasses.replace(environment, fixed_items=True, item_spread=0.8)
    return environment


def agreement(environment: Environment, agent: Agent, device: Any) -> tuple[int, bool]:
    """How many of `RUNS` have the CPU's regret on `device`, and whether all have its optima."""
    expected = _simulate(environment, agent, local_resources(device="cpu"), Form.CPU)
    actual = _simulate(environment, agent, alone_on(device), Form.ACCELERATOR)
    optima = [record.regret + record.reward for record in (actual, expected)]
    agreeing = np.isclose(actual.regret, expected.regret, _TOLERANCE, _TOLERANCE)
    return int(agreeing.sum()), bool(np.allclose(optima[0], optima[1], _TOLERANCE, 0))


def agrees(agreeing_runs: int, same_optima: bool) -> bool:
    return same_optima and agreeing_runs >= _AGREEING * RUNS


def alone_on(device: Any) -> Resources:
    """Resources of `device` alone, planned for as a GPU even if it is a CPU."""
    return Resources("gpu", 1, room_on(device), (device,))


def _compare(name: str, agent: Agent, device: Any) -> Finding:
    environment = environment_for(agent)

    def round_seconds(resources: Resources, form: Form, runs: int) -> float:
        plan = plan_for(environment, agent, HORIZON, runs, resources)
        with forms.in_form(form):
            run_plan(plan, resources)  # Compiles.
            started = time.perf_counter()
            run_plan(plan, resources)
        return (time.perf_counter() - started) / HORIZON

    many = _MANY_RUNS["cpu" if device.platform == "cpu" else "accelerator"]
    return Finding(
        name,
        *agreement(environment, agent, device),
        cpu_seconds=round_seconds(local_resources(device="cpu"), Form.CPU, RUNS),
        device_seconds=round_seconds(alone_on(device), Form.ACCELERATOR, RUNS),
        many_runs=many,
        many_seconds=round_seconds(alone_on(device), Form.ACCELERATOR, many),
    )


def plan_for(
    environment: Environment, agent: Agent, horizon: int, runs: int, resources: Resources
) -> Plan:
    wanted = experiment_of(environment, agent, horizon, check_seeds(runs))
    return make_plans([wanted], resources, "thorough")[0]


def _simulate(environment: Environment, agent: Agent, resources: Resources, form: Form) -> Record:
    plan = plan_for(environment, agent, HORIZON, RUNS, resources)
    with forms.in_form(form):
        records, failures, _ = run_plan(plan, resources)
    return Record(*np.where(failures[1], np.nan, records[:, 0]))
