"""Traces one round without compiling it, to refuse what cannot work and to size the batches."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np

from dmnl_jax.agents.protocol import Agent, decide, estimate_of, has_costly_update, reads_horizon
from dmnl_jax.agents.python import PythonAgent
from dmnl_jax.agents.traits import Traits, traits_of
from dmnl_jax.arrays.batching import runs_axes
from dmnl_jax.compilation import disk_cache, forms, jaxprs, programs
from dmnl_jax.compilation.forms import are_many
from dmnl_jax.compilation.jaxprs import Fingerprint
from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core import jax_settings
from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.core.grids import first_cell
from dmnl_jax.core.jax_settings import Snapshot
from dmnl_jax.core.pytrees import shapes_of
from dmnl_jax.core.settings import check_option
from dmnl_jax.environments.protocol import Environment, KnowsOptimum, items_react, reacts
from dmnl_jax.environments.shared_settings import known_monotone
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.terms import Terms
from dmnl_jax.simulation import footprint
from dmnl_jax.simulation.footprint import Footprint
from dmnl_jax.simulation.interaction import Batch, Interaction
from dmnl_jax.simulation.metrics import OwnMetrics
from dmnl_jax.simulation.seeded_environment import OPTIMA, optimum_for
from dmnl_jax.simulation.trace import curves_lacked

_HEAVY = 2e5  # work, above which even a small job is optimised a little
_PASSES = 16
_START = "start_of_run"
_QUICK_WORK_SECONDS, _WORK_SECONDS, _SET_SECONDS = 4e-10, 6e-11, 1e-7


@dataclasses.dataclass(frozen=True)
class Preflight:
    """What is known of a run before it is compiled.

    Attributes:
        optimum: the method that regret is measured against.
        monotone: that of `Demand`.
        fingerprint: of a round that has users' own code in it.
        optimum_effort: a guess at the optimum's work, in agents' turns.
        turn_work: a guess at that of the rest of a round, as `jaxprs.work` counts it.
        start_work: the part of `turn_work` that is done once, before the first round.
        reacts: whether offers change later rounds.
        items_react: whether they can change those rounds' items too.
        intercept: whether the agent's weights start with a base utility.
        in_python: whether the agent is a `PythonAgent`.
        curves_lacked: the names of those that cannot be recorded for the agent.
        terms: those of the g that agents are told.
        caution: a warning about the optimum, or "". A kept program is not traced, so cannot warn.
    """

    optimum: str
    monotone: bool | None
    num_items: int
    dim: int
    footprint: Footprint
    fingerprint: Fingerprint | None = None
    optimum_effort: float = 0.0
    turn_work: float = 0.0
    start_work: float = 0.0
    reacts: bool = False
    items_react: bool = False
    intercept: bool = False
    in_python: bool = False
    curves_lacked: tuple[str, ...] = ()
    terms: Terms = ()
    caution: str = ""

    @property
    def hides_code(self) -> bool:
        """Whether Python code that no trace shows could change, and the digest stay the same."""
        callbacks = self.fingerprint.callbacks if self.fingerprint else ()
        return self.in_python or "pure_callback" in callbacks

    @property
    def is_heavy(self) -> bool:
        return self.turn_work > _HEAVY

    def round_seconds(self, quick: bool) -> float:
        """Roughly what a round of one run takes a CPU's core, by the way that it is compiled."""
        each = _QUICK_WORK_SECONDS if quick and not are_many(self.dim) else _WORK_SECONDS
        return self.turn_work * each + self.optimum_effort * self.num_items * _SET_SECONDS


def examine(
    environment: Environment,
    agent: Agent,
    horizon: int,
    optimum: str,
    metrics: OwnMetrics | None = None,
) -> Preflight:
    """Trace one round of one run, so that what cannot work is refused at once."""
    check_option("optimum", optimum, OPTIMA)
    monotone = known_monotone(environment)
    environment, agent, metrics = first_cell((environment, agent, metrics))
    own = user_code_in((environment, agent, metrics))
    told = horizon if own or reads_horizon(agent) else None
    one_run: Any = np.uint32(0)
    batch = shapes_of(Batch(environment, agent, one_run, 1, told, None, monotone, metrics))
    with jax.disable_jit(False):
        if own:  # It may have changed since the last call.
            preflight = _examine(batch, optimum)
        else:
            preflight = _kept(programs.signature(batch), optimum, jax_settings.current())
    if preflight.caution:
        warnings.warn(preflight.caution, ResultWarning, stacklevel=4)
    return preflight


@functools.lru_cache(maxsize=256)
def _kept(signature: Any, optimum: str, settings: Snapshot) -> Preflight:
    structure, leaves = signature
    batch = structure.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves)
    return disk_cache.kept((_examine, signature, optimum), lambda: _examine(batch, optimum))


@jax_settings.lenient
def _examine(batch: Batch, optimum: str) -> Preflight:
    environment, agent, has_user_code = batch.environment, batch.agent, bool(user_code_in(batch))
    # A built-in round cannot be refused after its offer, and a first answer should not wait for it.
    traces_all = has_user_code or has_costly_update(agent)

    def one_round(batch: Batch) -> Any:
        with jax.named_scope(_START):
            interaction = Interaction(batch)
            carry, env, truth = interaction.start(), interaction.env, interaction.first_truth
        round = carry.round + 1
        setup = env.set_up(truth, round)
        demand = env.demand(truth, round, setup.context)
        if traces_all:
            after, _ = interaction.next_round(carry, setup)
            played: Any = after, interaction.record(after)
        else:
            played = decide(batch.agent, setup.agent_key, carry.state, setup.context)
        estimate = estimate_of(interaction.agent, carry.state, env.problem)
        return demand, env.problem, carry, estimate, played

    with forms.in_form(forms.Form.QUICK):
        traced, shapes = jax.make_jaxpr(one_round, return_shape=True)(batch)
    demand, told, carry, estimate, _ = shapes
    in_python = isinstance(agent, PythonAgent)  # Only its runs will show what it estimates.
    optimum = optimum_for(optimum, environment, demand)
    held = (carry.state, carry.backlog, carry.tallies, carry.truth)
    traits = traits_of(agent, carry.state)
    untraced_work = 0 if traces_all else _update_work((carry.state, carry.backlog), told, traits)
    # A trace need not show these.
    unseen = (told.category_cap, jax.threefry_partitionable.value, *(told.caps or {}).items())
    return Preflight(
        optimum=optimum,
        monotone=batch.monotone,
        num_items=len(demand.utilities),
        dim=told.dim,
        footprint=footprint.guess(demand, optimum, told, environment, agent, held),
        fingerprint=jaxprs.fingerprint(traced, unseen) if has_user_code else None,
        optimum_effort=0.0 if isinstance(environment, KnowsOptimum) else demand.effort(optimum),
        turn_work=jaxprs.work(traced.jaxpr) + untraced_work,
        start_work=jaxprs.work_in_scope(traced.jaxpr, _START),
        reacts=reacts(environment),
        items_react=items_react(environment),
        intercept=traits.intercept,
        in_python=in_python,
        curves_lacked=() if in_python else curves_lacked(agent, estimate),
        terms=told.terms,
        caution=demand.caution if optimum == "enumeration" else "",
    )


def _update_work(held: Any, problem: Problem, traits: Traits) -> float:
    """A linear update is not traced here. It passes about d times over all that is `held`.

    That leaves out a table. With many features, a matrix is not inverted and takes fewer passes.
    """
    passes = _PASSES if are_many(problem.dim) and not traits.keeps_history else problem.dim + 2
    pairs = zip(jax.tree.leaves(held), runs_axes(held), strict=True)
    return float(passes * sum(leaf.size for leaf, axis in pairs if axis))
