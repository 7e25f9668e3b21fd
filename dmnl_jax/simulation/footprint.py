"""A guess at the memory of one run, made without compiling. It is meant never to fall short."""

from typing import Any, NamedTuple

import jax

from dmnl_jax.agents.protocol import Agent
from dmnl_jax.agents.python import PythonAgent
from dmnl_jax.agents.traits import traits_of
from dmnl_jax.arrays.batching import runs_axes
from dmnl_jax.assortment import exact, local_search
from dmnl_jax.assortment.demand import APPROXIMATE, Demand
from dmnl_jax.assortment.exhaustive import BLOCK, Family, set_bytes
from dmnl_jax.assortment.ranking import LONGEST_AT_ONCE
from dmnl_jax.core.capabilities import is_trusted
from dmnl_jax.core.pytrees import real_bytes, size_in_bytes
from dmnl_jax.core.settings import check_size
from dmnl_jax.environments.protocol import Environment
from dmnl_jax.model.problem import Problem
from dmnl_jax.simulation.memory import large_sizes

_RECORDS = 1024  # The records of a call, twice over, and the sums.


class Footprint(NamedTuple):
    """Bytes for one run."""

    context: int  # one round's items
    hot: int  # what a round sweeps over, which should fit a CPU's cache
    scene: int  # to draw one context and find its optimum
    run: int  # all that it holds, one scene included
    search: int = 0  # for all the agent's sets at once, which an accelerator takes if there is room
    tables: int = 0  # of items and users, which an accelerator keeps more copies of
    large_sizes: str = ""  # the settings to blame, if it does not fit
    state: int = 0  # all that it carries from round to round


def guess(
    demand: Demand, optimum: str, told: Problem, environment: Environment, agent: Agent, held: Any
) -> Footprint:
    """From the shapes of one round's `demand`, of what the agent is `told`, and of all `held`."""
    context, word, traits = size_in_bytes(demand.context), real_bytes(), traits_of(agent)
    num_items, dim = demand.context.features.shape
    a_set = set_bytes(demand.context, told.assortment_size)
    each_item, each_set = num_items * a_set, BLOCK * a_set

    dynamic_programming = 2 * word * num_items * told.assortment_size**2
    searched = {
        "exact": dynamic_programming * demand.needs_dynamic_programming,
        **dict.fromkeys(APPROXIMATE, each_item),
    }
    pairs = 2 * word * num_items**2 * (num_items <= LONGEST_AT_ONCE)
    scene = 4 * context + pairs + searched.get(optimum, each_set)
    turn = each_item * (not exact.applies_to(told))
    turn += dynamic_programming * traits.uses_best_list
    may_enumerate = not (is_trusted(agent) or isinstance(agent, PythonAgent))
    turn += each_set * (traits.enumerates or may_enumerate or local_search.is_needed(told))
    if traits.working_memory is not None:
        turn += check_size("working_memory", traits.working_memory(told, demand.context), least=0)
    hot = context + 2 * word * (dim + (len(told.terms) or 1)) ** 2
    pairs_held = zip(jax.tree.leaves(held), runs_axes(held), strict=True)
    tables = size_in_bytes([leaf for leaf, axis in pairs_held if not axis])
    run = scene + 8 * hot + _RECORDS * word + turn + 6 * (size_in_bytes(held) - tables)
    run += tables * 5 // 2  # A CPU has the one in play, and the last that it reported.
    sets = Family.of(demand.context, told).count * traits.enumerates
    blamed = large_sizes(agent, told, environment)
    return Footprint(context, hot, scene, run, sets * a_set, tables, blamed, size_in_bytes(held))
