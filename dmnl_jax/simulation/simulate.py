"""`simulate`: one agent in one environment, over seeds and a grid of real-valued settings."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.agents.protocol import Agent
from dmnl_jax.agents.python import check_is_pure, name_of_agent
from dmnl_jax.arrays import backends
from dmnl_jax.arrays.axes import jit_step
from dmnl_jax.arrays.backends import Form
from dmnl_jax.configuration.grids import at_cells, grid_shape, settings_in_grid
from dmnl_jax.configuration.settings import check_option, check_size, is_traced
from dmnl_jax.environments.protocol import Environment
from dmnl_jax.errors import InputError
from dmnl_jax.pytrees import evolve
from dmnl_jax.simulation import executor, faults, loop, result_warnings
from dmnl_jax.simulation.arguments import (
    RUN_BYTES,
    check_horizon,
    check_protocol,
    check_seeds,
    without_gradient,
)
from dmnl_jax.simulation.loop import Chunk, FixedLoop
from dmnl_jax.simulation.memory import check_fits
from dmnl_jax.simulation.metrics import Metrics, OwnMetrics, names_of
from dmnl_jax.simulation.plans import COMPILE, Experiment, Indices, make_plans
from dmnl_jax.simulation.player import Batch
from dmnl_jax.simulation.preflight import examine
from dmnl_jax.simulation.resources import DEFAULT_MEMORY, local_resources
from dmnl_jax.simulation.trace import (
    METRICS,
    TAKEN_COLUMNS,
    Trace,
    curve_bytes,
    curves,
    recorded_rounds,
)


def simulate(
    environment: Environment,
    agent: Agent,
    horizon: int,
    seeds: int | Sequence[int] | jax.Array | NDArray[Any],
    *,
    points: int = 100,
    optimum: str = "auto",
    metrics: Metrics | None = None,
    compile: str = "auto",
    memory: float = DEFAULT_MEMORY,
) -> Trace:
    """Run `agent` in `environment` once for each seed, on every core or accelerator.

    Real-valued settings may be arrays. They broadcast together into a grid, whose shape leads
    every curve: two vectors are paired entry by entry, and a column is crossed with a row.
    `Trace.grid` says which it was. Under `jit` or `vmap` all runs form a single `lax.scan`.

    Args:
        environment: where the items and the user's choices come from.
        agent: who makes the offers.
        horizon: T, the number of rounds.
        seeds: a count n, for seeds 0 … n - 1, or the seeds themselves.
        points: how many evenly spaced rounds to record.
        optimum: what regret is against. "auto" takes "exact" where a rule applies, else
            "enumeration" up to 20,000 sets a round, else "greedy".
        metrics: curves of your own to record, by name. See `Metric`.
        compile: "quick" starts soonest, and "thorough" plays about twenty times as fast. "auto"
            is quick for about a second's work. The two differ by rounding. Ignored under `jit`.
        memory: the budget of one batch, in bytes. If not given, it is half of a GPU's memory.
            Ignored under `jit`.
    """
    check_option("compile", compile, COMPILE)
    own, seeds = OwnMetrics.of(metrics, TAKEN_COLUMNS), check_seeds(seeds)
    if grid_shape(own):
        raise InputError("A metric's settings must be single numbers. Give each value a name.")
    experiment, runs = experiment_of(environment, agent, horizon, seeds, points, optimum, own)
    preflight, rounds = experiment.preflight(), experiment.rounds

    records: Any
    failures: Any
    # Operations on constants are traced too inside `jit`, where threads cannot help.
    if traced := is_traced((environment, agent, own, seeds, jax.device_put(0))):
        check_is_pure(agent)
        batch = without_gradient(experiment.batch(runs[:, None], preflight.optimum))
        chunk = _in_one_scan(batch, tuple(rounds.tolist()), preflight.footprint.scene)
        records, failures = without_gradient((chunk.records, chunk.failures))
    else:
        (plan,) = make_plans([(experiment, runs)], resources := local_resources(memory), compile)
        records, failures = executor.play_plan(plan, resources)

    failure_round, cause = failures
    found = curves(records, finite := cause == faults.Cause.NONE, rounds, agent, names_of(own))
    if not traced:
        label, each_seed = name_of_agent(agent), experiment.seeds[runs[2]]
        result_warnings.warn_of_failures(label, each_seed, failure_round, faults.in_words(cause))
        share = found["exploration_rounds"][:, -1] / experiment.horizon
        estimate = found["diversity_weight_estimate"][:, -1]
        result_warnings.warn_of_exploring(label, agent, share, estimate)
        covered = found["within_radius"][:, -1].reshape(-1, len(experiment.seeds))
        result_warnings.warn_of_misses(label, agent, covered)
    shape = (*grid_shape((environment, agent)), len(experiment.seeds))
    found = {name: curve.reshape(*shape, len(rounds)) for name, curve in found.items()}
    trace = Trace(
        **{name: found[name] for name in METRICS},
        metrics={name: found[name] for name in names_of(own)},
        finite=finite.reshape(shape),
        rounds=rounds,  # type: ignore[arg-type]
        seeds=experiment.seeds,
        optimum=preflight.optimum,
        failure_round=failure_round.reshape(shape),
        regret_is_myopic=preflight.reacts,
    )
    on_device: Trace = jax.device_put(trace)
    return evolve(on_device, _settings=settings_in_grid({"": environment, "agent": agent}))


def experiment_of(
    environment: Any,
    agent: Any,
    horizon: int,
    seeds: Any,
    points: int = 1,
    optimum: str = "auto",
    metrics: OwnMetrics | None = None,
) -> tuple[Experiment, Indices]:
    """The grid of settings as an experiment, checked, and all its runs in the grid's order."""
    check_protocol("environment", environment)
    check_protocol("agent", agent)
    rounds = recorded_rounds(horizon := check_horizon(horizon), check_size("points", points))
    grid, own_grid = grid_shape((environment, agent)), grid_shape(environment)
    count, each = math.prod(grid) * len(seeds), RUN_BYTES + 2 * curve_bytes(1, len(rounds))
    check_fits(f"The curves of {count:,} runs", count * each, "Lower seeds or points, or the grid.")
    preflight = examine(environment, agent, horizon, optimum, metrics)
    agents = functools.partial(at_cells, agent, grid)
    environments = functools.partial(at_cells, environment, own_grid)

    cells, seed = np.divmod(np.arange(count), len(seeds))
    variants = np.arange(math.prod(own_grid))
    variant = np.broadcast_to(variants.reshape(own_grid), grid).ravel()[cells]
    given = (environments(variants), len(variants), seeds)
    result_warnings.warn_if_outside_ball(name_of_agent(agent), agent, *given)
    result_warnings.warn_if_features_are_tiny(name_of_agent(agent), environment)
    if optimum == "auto":
        result_warnings.warn_if_optimum_is_dear(preflight, horizon * len(cells))
    experiment = Experiment(agents, environments, seeds, rounds, metrics, lambda: preflight)
    return experiment, np.stack([cells, variant, seed])


@functools.partial(jit_step, static_argnums=(1, 2))
def _in_one_scan(batch: Batch, rounds: tuple[int, ...], scene_bytes: int) -> Chunk:
    """All the rounds as one chunk, inside a user's own program."""

    def in_the_platforms_form() -> Chunk:
        usual = loop.form_for_agent(backends.in_form.value, batch.agent)
        longest = backends.longest_block(scene_bytes * len(batch.seeds)) if usual.is_wide else 1
        stops = np.array(rounds, np.int32)

        def play(form: Form) -> Chunk:
            # A second try is rare, so it takes the loop that is quickest to compile.
            fixed = FixedLoop.between(stops, longest) if form is usual else None
            with backends.in_form(form):
                chunk = loop.play_chunk(batch, None, jnp.asarray(stops), fixed=fixed)
            return chunk._replace(carry=None)

        return loop.retried(play, usual)

    return backends.by_platform(in_the_platforms_form, Form.ACCELERATOR)
