"""What an environment and an agent amount to together, found without compiling anything."""

import dataclasses
import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dmnl_jax.agents.protocol import Covers, decide, first_state, has_costly_update, reads_horizon
from dmnl_jax.arrays import backends, draws
from dmnl_jax.arrays.axes import runs_axes
from dmnl_jax.assortment.demand import Demand
from dmnl_jax.configuration import jax_settings
from dmnl_jax.configuration.grids import first_cell
from dmnl_jax.configuration.settings import check_option, is_traced
from dmnl_jax.environments.protocol import KnowsOptimum, as_truth, demand_in, truth_at
from dmnl_jax.environments.shared_settings import known_monotone
from dmnl_jax.errors import InputError
from dmnl_jax.problem import Context, Problem, check_ids
from dmnl_jax.pytrees import evolve, own_code
from dmnl_jax.simulation import feedback, footprint, programs
from dmnl_jax.simulation.footprint import Footprint
from dmnl_jax.simulation.metrics import OwnMetrics, Turn

OPTIMA = ("auto", "exact", "enumeration", "greedy")
AFFORDABLE_ASSORTMENTS = 20_000

_HEAVY = 2e5  # work, above which even a small job is optimised a little
_WORK_SECONDS, _SET_SECONDS = 4e-10, 1e-7
_PROTOCOLS = {"environment": ("problem", "init", "observe"), "agent": ("init", "select", "update")}


@dataclasses.dataclass(frozen=True)
class Preflight:
    """What is known of a run before it is compiled.

    Attributes:
        optimum: the method that regret is measured against.
        optimum_effort: a guess at its work, in agents' turns.
        turn_work: a guess at that of the rest of a round, as `programs.work` counts it.
        monotone: that of `Demand`.
        program: the fingerprint of a round that has users' own code in it.
    """

    optimum: str
    monotone: bool
    num_items: int
    dim: int
    footprint: Footprint
    program: str | None = None
    optimum_effort: float = 0.0
    turn_work: float = 0.0

    @property
    def is_heavy(self) -> bool:
        return self.turn_work > _HEAVY

    @property
    def quick_seconds(self) -> float:
        """Roughly what a round of one run takes a core, when compiled the quick way."""
        return self.turn_work * _WORK_SECONDS + self.optimum_effort * self.num_items * _SET_SECONDS


def check_protocol(role: str, instance: Any) -> None:
    if isinstance(instance, type):
        raise InputError(f"The {role} must be an instance: write {instance.__name__}().")
    name = type(instance).__name__
    if missing := [part for part in _PROTOCOLS[role] if not hasattr(instance, part)]:
        raise InputError(f"{name} cannot be the {role}: it lacks {', '.join(missing)}.")
    if jax.tree_util.all_leaves([instance]):
        raise InputError(f"{name} must be a pytree: decorate the class with @dmnl_jax.pytree.")
    for path, leaf in jax.tree.leaves_with_path(instance):
        if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biufcV":
            raise InputError(
                f"{name}{jax.tree_util.keystr(path)} is {leaf!r:.60}. A field must hold numbers "
                "or arrays, or be text, a function or a tuple of functions."
            )


def examine(
    environment: Any, agent: Any, horizon: int, optimum: str, metrics: OwnMetrics | None = None
) -> Preflight:
    """Trace one round of one run, so that what cannot work is refused at once."""
    check_option("optimum", optimum, OPTIMA)
    leaves, structure = jax.tree.flatten(parts := first_cell((environment, agent, metrics)))
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype) for x in leaves)
    told = horizon if (own := own_code(parts)) or reads_horizon(agent) else None
    given = (structure, shapes, told, optimum, known_monotone(environment))
    trace = _examine.__wrapped__ if own else _examine  # A user's code may have changed.
    with jax.disable_jit(False):
        return trace(*given, jax_settings.current())


@functools.lru_cache(maxsize=256)
@jax_settings.lenient
def _examine(
    structure: Any, shapes: Any, horizon: int | None, optimum: str, monotone: bool, settings: Any
) -> Preflight:
    environment, agent, _ = parts = structure.unflatten(shapes)
    has_own_code = bool(own_code(parts))
    traces_all = has_own_code or has_costly_update(agent)

    def one_round(environment: Any, agent: Any, metrics: Any, key: Any, round: Any) -> Any:
        problem, truth = evolve(environment.problem, horizon=horizon), environment.init(key)
        context = environment.observe(key, truth := truth_at(truth, round), round)
        if not isinstance(context, Context):
            raise InputError(f"observe must return a Context, not {type(context).__name__}.")
        check_ids(problem, context)
        _check_holds_no_draws(as_truth(truth).hidden_relevance)
        demand, state = (
            demand_in(problem, truth, context, monotone),
            first_state(agent, problem, key),
        )
        assortment, explored = decide(agent, key, state, context)
        if assortment.shape != (size := problem.assortment_size,) or assortment.dtype.kind != "i":
            raise InputError(
                f"{type(agent).__name__}.select must return {size} whole numbers, padded with "
                f"-1, not {assortment.dtype} of shape {assortment.shape}."
            )
        held, rest = [state, feedback.init(problem, state, ())], list[Any]()
        if traces_all:
            rest = [outcome := demand.outcome(assortment)]
            rest += [agent.update(state, context, assortment, round)]
            rest += [agent.covers(state, truth.weights)] if isinstance(agent, Covers) else []
        if metrics is not None:
            turn = Turn(round, context, assortment, round, *outcome, truth.weights, state)
            held.append(_checked_tallies(metrics, problem, turn))
            rest.append(metrics.values(held[-1], ()))
        return demand, problem, tuple(held), explored, rest

    given = (*parts, jax.eval_shape(draws.seed_key, np.uint32(0)), np.int32(1))
    with backends.in_form(backends.Form.QUICK):
        traced, (demand, told, state, *_) = jax.make_jaxpr(one_round, return_shape=True)(*given)
    optimum = _method(optimum, demand, isinstance(environment, KnowsOptimum))
    statics: Any = (told.category_cap, told.feedback_delay, told.feedback_batch)
    statics += (horizon,) * programs.calls_python(traced.jaxpr)
    statics += ("other bits",) * (not jax.threefry_partitionable.value)  # A trace does not show it.
    program = f"{programs.fingerprint(traced)}{statics}" if has_own_code else None
    sizes = footprint.guess(demand, optimum, told, agent, state)
    effort = 0.0 if isinstance(environment, KnowsOptimum) else demand.effort(optimum)
    work = programs.work(traced.jaxpr) + (0 if traces_all else _update_work(state, told))
    return Preflight(
        optimum, monotone, len(demand.utilities), told.dim, sizes, program, effort, work
    )


def _update_work(state: Any, problem: Problem) -> float:
    """A linear update is not traced here. It passes about d times over all but a table."""
    pairs = zip(jax.tree.leaves(state), runs_axes(state), strict=True)
    return float((problem.dim + 2) * sum(leaf.size for leaf, axis in pairs if axis))


def _check_holds_no_draws(function: Any) -> None:
    """A plain function is static, so what it captured could not be mapped over runs."""
    if isinstance(function, functools.partial) and jax.tree_util.all_leaves([function]):
        captured: list[Any] = [function.args, function.keywords]
    elif inspect.isfunction(function):
        captured = [inspect.getclosurevars(function).nonlocals, function.__defaults__]
    else:
        return
    if is_traced(captured):
        raise InputError(
            "hidden_relevance captures arrays of its run. Keep them in a @dmnl_jax.pytree class "
            "with a __call__, or pass them as in jax.tree_util.Partial(function, array)."
        )


def _checked_tallies(metrics: OwnMetrics, problem: Problem, turn: Turn) -> Any:
    def form(leaf: Any) -> str:
        return f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}"

    before = metrics.init(problem, ())
    for name, tally in (after := metrics.update(before, turn, ())).items():
        was, now = (jax.tree.map(form, each) for each in (before[name], tally))
        if was != now:
            raise InputError(f"The tally of {name!r} must keep its form, but {was} became {now}.")
    return after


def _method(wanted: str, demand: Demand, own_rule: bool) -> str:
    """How the optimum is found."""
    has_rule = own_rule or demand.has_exact_rule
    if wanted == "auto":
        affordable = demand.family.count <= AFFORDABLE_ASSORTMENTS
        return "exact" if has_rule else "enumeration" if affordable else "greedy"
    if wanted == "exact" and not has_rule:
        raise InputError(
            "optimum 'exact' needs a diversity function that counts categories, and users with a "
            "rule: DMNL, or nested logit without revenues or position decay. Position decay needs "
            "λ ≥ 0 and no revenues. Use 'auto', 'enumeration' or 'greedy'."
        )
    if wanted == "enumeration":
        demand.family.check()
    return wanted
