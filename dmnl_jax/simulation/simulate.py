"""`simulate`: one agent in one environment, over seeds and a grid of real-valued settings."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.agents.protocol import Agent
from dmnl_jax.agents.python import PythonAgent, check_is_pure, name_of_agent
from dmnl_jax.arrays.batching import runs_first
from dmnl_jax.compilation import batch_sizes, forms
from dmnl_jax.compilation.forms import Form
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.grids import at_cells, grid_shape, settings_in_grid
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.core.settings import check_option, is_traced
from dmnl_jax.core.sharding import explicit_mesh_of, with_automatic_axes
from dmnl_jax.environments.protocol import Environment
from dmnl_jax.simulation import executor, faults, loop, result_warnings
from dmnl_jax.simulation.arguments import RUN_BYTES, check_horizon, check_protocol, check_seeds
from dmnl_jax.simulation.blocks import FixedLoop
from dmnl_jax.simulation.derivatives import decided_by_offers
from dmnl_jax.simulation.interaction import Batch
from dmnl_jax.simulation.loop import Chunk
from dmnl_jax.simulation.memory import check_fits
from dmnl_jax.simulation.metrics import Metrics, OwnMetrics, names_of
from dmnl_jax.simulation.plans import COMPILE, Experiment, Indices, make_plans
from dmnl_jax.simulation.preflight import Preflight, examine
from dmnl_jax.simulation.resources import local_resources
from dmnl_jax.simulation.trace import (
    METRICS,
    TAKEN_COLUMNS,
    Points,
    Trace,
    check_points,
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
    points: int | Sequence[int] | NDArray[Any] = 100,
    optimum: str = "auto",
    metrics: Metrics | None = None,
    keep_state: bool = False,
    compile: str = "auto",
    memory: float | None = None,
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
        points: how many evenly spaced rounds to record, or a list of rounds. The horizon is
            always recorded.
        optimum: what regret is against. "auto" takes "exact" where a rule applies, else
            "enumeration" up to 20,000 sets a round, else "greedy", or "local-search"
            where there are named terms or caps.
        metrics: curves of your own to record, by name. See `Metric`.
        keep_state: whether to return each run's last state too, as `Trace.state`.
        compile: "quick" starts soonest, and "thorough" runs about twenty times as fast. "auto"
            is quick for about a second's work. The two differ by rounding, and `Trace.compile`
            says which it was. Ignored under `jit`, and on a GPU.
        memory: the budget of one batch, in bytes. By default 2 GB, or on a GPU half of JAX's
            pool. Ignored under `jit`.
    """
    check_option("compile", compile, COMPILE)
    check_option("keep_state", keep_state, (False, True))
    points = check_points(points, horizon := check_horizon(horizon))
    own, seeds = OwnMetrics.of(metrics, TAKEN_COLUMNS), check_seeds(seeds)
    if grid_shape(own):
        raise InputError("A metric's settings must be single numbers. Give each value a name.")

    # Inside `jit` even a constant is traced, and all the runs become one scan of that program.
    if is_traced((environment, agent, own, seeds, jax.device_put(0))):
        check_is_pure(agent)
        trace = _traced(environment, agent, own, seeds, horizon, points, optimum, keep_state)
        trace, way = evolve(trace, rounds=recorded_rounds(horizon, points), seeds=seeds), None
        state = trace.state
    else:
        # Check the call, pack the runs into batches, and run those on every core.
        experiment, runs = experiment_of(environment, agent, horizon, seeds, points, optimum, own)
        resources = local_resources(memory)
        (plan,) = make_plans([(experiment, runs)], resources, compile)
        records, failures, state = executor.run_plan(plan, resources, keep_state)

        grid = grid_shape((environment, agent))
        state = _in_grid(state, grid)
        trace = _trace_of(records, failures, experiment.rounds, agent, own, plan.preflight, grid)
        trace = evolve(trace, rounds=experiment.rounds, seeds=seeds)
        (*_, seed_numbers), (_, causes) = runs, failures
        _warn_of_results(agent, trace, seeds[seed_numbers], causes)
        way = "quick" if plan.quick else "thorough"
    on_device: Trace = jax.device_put(trace)
    state = state if isinstance(agent, PythonAgent) else jax.device_put(state)
    settings = settings_in_grid({"": environment, "agent": agent})
    return evolve(on_device, state=state, _settings=settings, _compile=way)


def _traced(
    environment: Environment,
    agent: Agent,
    own: OwnMetrics | None,
    seeds: Any,
    horizon: int,
    points: Points,
    optimum: str,
    keep_state: bool,
) -> Trace:
    """`simulate` in a user's program. If the seeds are sharded, each device runs its own."""
    grid = grid_shape((environment, agent))

    def run(environment: Environment, agent: Agent, own: OwnMetrics | None, seeds: Any) -> Trace:
        experiment, runs = experiment_of(environment, agent, horizon, seeds, points, optimum, own)
        # A fingerprint is new whenever there are callbacks, and nothing here reads it.
        preflight = dataclasses.replace(experiment.preflight(), fingerprint=None)
        batch = experiment.batch(runs[:, None], preflight.optimum)
        rounds = tuple(experiment.rounds.tolist())
        trace: Trace = _in_one_scan(batch, rounds, preflight, grid, keep_state)
        return trace

    mesh = explicit_mesh_of(seeds)
    axes = None if mesh is None else jax.typeof(seeds).sharding.spec[0]
    if axes is None:
        return lenient(run)(environment, agent, own, seeds)
    by_seed = jax.P(*[None] * len(grid), axes)

    def run_shards(
        environment: Environment, agent: Agent, own: OwnMetrics | None, seeds: Any
    ) -> Any:
        run_shard = functools.partial(run, environment, agent, own)
        return jax.shard_map(run_shard, in_specs=jax.P(axes), out_specs=by_seed)(seeds)

    trace: Trace = with_automatic_axes(run_shards, mesh, by_seed)(environment, agent, own, seeds)
    return trace


def _trace_of(
    records: Any,
    failures: Any,
    rounds: NDArray[np.int32],
    agent: Agent,
    own: OwnMetrics | None,
    preflight: Preflight,
    grid: tuple[int, ...],
) -> Trace:
    """The runs' curves in the shape of the `grid`, as yet without the rounds and the seeds."""
    failure_round, cause = failures
    finite = cause == faults.Cause.NONE
    by_name = curves(records, finite, rounds, agent, names_of(own), preflight.terms)
    by_name = _in_grid(by_name, grid)
    by_name |= dict.fromkeys(preflight.curves_lacked)
    return Trace(
        **{name: by_name[name] for name in METRICS},
        metrics={name: by_name[name] for name in names_of(own)},
        finite=finite.reshape(*grid, -1),
        rounds=None,  # type: ignore[arg-type]
        seeds=None,  # type: ignore[arg-type]
        optimum=preflight.optimum,
        failure_round=failure_round.reshape(*grid, -1),
        regret_is_myopic=preflight.reacts,
    )


def _in_grid(tree: Any, grid: tuple[int, ...]) -> Any:
    """`tree` with its first axis, of all runs, split into `[*grid, seeds]`."""
    cells = math.prod(grid)
    return jax.tree.map(lambda x: x.reshape(*grid, len(x) // cells, *x.shape[1:]), tree)


def _warn_of_results(agent: Agent, trace: Any, each_seed: Any, causes: Any) -> None:
    label = name_of_agent(agent)
    rounds = trace.failure_round.ravel()
    result_warnings.warn_of_failures(label, each_seed, rounds, faults.in_words(causes))
    share = trace.exploration_rounds[..., -1] / trace.rounds[-1]
    estimate = np.max(jax.tree.leaves(trace.diversity_weight_estimate), 0)[..., -1]
    result_warnings.warn_of_exploring(label, agent, share, estimate)
    result_warnings.warn_of_negative_regret(label, trace.regret, trace.reward)
    result_warnings.warn_of_misses(label, agent, trace.within_radius[..., -1])


def experiment_of(
    environment: Environment,
    agent: Agent,
    horizon: int,
    seeds: Any,
    points: Points = 1,
    optimum: str = "auto",
    metrics: OwnMetrics | None = None,
) -> tuple[Experiment, Indices]:
    """The grid of settings as an experiment, checked, and all its runs in the grid's order."""
    check_protocol("environment", environment)
    check_protocol("agent", agent)
    horizon = check_horizon(horizon)
    rounds = recorded_rounds(horizon, points)
    grid, environment_grid = grid_shape((environment, agent)), grid_shape(environment)
    count = math.prod(grid) * len(seeds)
    needed = count * (RUN_BYTES + 2 * curve_bytes(1, len(rounds)))
    check_fits(f"The curves of {count:,} runs", needed, "Lower seeds or points, or the grid.")
    preflight = examine(environment, agent, horizon, optimum, metrics)

    # Each run is a cell of the whole grid, that cell's environment, and a seed.
    agents = functools.partial(at_cells, agent, grid)
    environments = functools.partial(at_cells, environment, environment_grid)
    cells, seed_numbers = np.divmod(np.arange(count), len(seeds))
    numbers = np.arange(math.prod(environment_grid))
    environment_numbers = np.broadcast_to(numbers.reshape(environment_grid), grid).ravel()[cells]

    name = name_of_agent(agent)
    result_warnings.warn_if_outside_ball(name, agent, environments(numbers), len(numbers), seeds)
    result_warnings.warn_if_features_are_tiny(name, environment)
    if optimum == "auto":
        result_warnings.warn_if_optimum_is_slow(preflight, horizon * count)
    experiment = Experiment(agents, environments, seeds, rounds, metrics, lambda: preflight)
    return experiment, np.stack([cells, environment_numbers, seed_numbers])


@functools.partial(jit_step, static_argnums=(1, 2, 3, 4))
def _in_one_scan(
    batch: Batch,
    rounds: tuple[int, ...],
    preflight: Preflight,
    grid: tuple[int, ...],
    keep_state: bool,
) -> Trace:
    """All the rounds as one chunk, inside a user's own program."""
    ends = np.array(rounds, np.int32)

    def in_the_platforms_form() -> Chunk:
        usual = loop.form_for_agent(forms.in_form.value, batch.agent)
        setup_bytes = preflight.footprint.scene * len(batch.seeds)
        longest = batch_sizes.longest_block(setup_bytes) if usual.is_accelerator else 1

        def run(form: Form) -> Chunk:
            # A second try is rare, so it takes the loop that is quickest to compile.
            fixed = FixedLoop.between(ends, longest) if form is usual else FixedLoop.singly(ends)
            with forms.in_form(form):
                chunk = loop.run_chunk(batch, None, jnp.asarray(ends), fixed=fixed)
            return chunk._replace(carry=chunk.carry.state if keep_state else None)

        return loop.retried(run, usual)

    state, records, failures, _ = forms.by_platform(in_the_platforms_form, Form.ACCELERATOR)
    trace = _trace_of(records, failures, ends, batch.agent, batch.metrics, preflight, grid)
    trace = evolve(trace, state=_in_grid(runs_first(state, len(batch.seeds)), grid))
    return decided_by_offers(
        trace, ("regret", "approximate_regret", "reward", "diversity"), batch.agent
    )
