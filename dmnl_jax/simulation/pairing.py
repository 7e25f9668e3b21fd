"""What an environment and an agent amount to together, found without compiling anything."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dmnl_jax.assortment.exhaustive import BLOCK, check_enumerable, count_assortments
from dmnl_jax.assortment.known import has_exact_rule
from dmnl_jax.errors import InputError
from dmnl_jax.problem import Context
from dmnl_jax.pytrees import evolve
from dmnl_jax.settings import check_option

OPTIMA = ("auto", "exact", "enumeration", "greedy")
AFFORDABLE_ASSORTMENTS = 20_000

_PROTOCOLS = {"environment": ("problem", "init", "observe"), "agent": ("init", "select", "update")}


@dataclasses.dataclass(frozen=True)
class Pairing:
    """Attributes: the optimum that regret is against; N; d; and two sizes of one run, in bytes.

    `hot_bytes` is what a round sweeps over, which should fit a CPU's cache. `run_bytes` is a
    generous guess at all that a run holds.
    """

    optimum: str
    num_items: int
    dim: int
    hot_bytes: int
    run_bytes: int


def check_protocol(role: str, instance: Any) -> None:
    if isinstance(instance, type):
        raise InputError(f"The {role} must be an instance: write {instance.__name__}().")
    name = type(instance).__name__
    if missing := [part for part in _PROTOCOLS[role] if not hasattr(instance, part)]:
        raise InputError(f"{name} cannot be the {role}: it lacks {', '.join(missing)}.")
    if jax.tree_util.all_leaves([instance]):
        raise InputError(f"{name} must be a pytree: decorate the class with @dmnl_jax.pytree.")


def examine(environment: Any, agent: Any, horizon: int, optimum: str) -> Pairing:
    """Trace one round of one run, so that what cannot work is refused at once."""
    check_option("optimum", optimum, OPTIMA)

    def one_round(environment: Any, agent: Any) -> tuple[Context, Any]:
        key = jax.random.key(0)
        context = environment.observe(key, environment.init(key), jnp.int32(1))
        state = agent.init(evolve(environment.problem, horizon=horizon))
        agent.select(key, state, context)
        return context, state

    context, state = jax.eval_shape(one_round, environment, agent)
    problem, num_items = environment.problem, context.features.shape[0]
    size = problem.assortment_size
    has_rule = has_exact_rule(problem.diversity) or hasattr(environment, "_optimum")
    if optimum == "auto":
        affordable = count_assortments(context, size) <= AFFORDABLE_ASSORTMENTS
        optimum = "exact" if has_rule else "enumeration" if affordable else "greedy"
    elif optimum == "exact" and not has_rule:
        raise InputError(
            "optimum 'exact' needs a diversity function that counts categories. "
            "Use 'auto', 'enumeration' or 'greedy'."
        )
    if optimum == "enumeration":
        check_enumerable(context, size)

    word = np.dtype(context.features.dtype).itemsize
    hot = _bytes(context) + 2 * word * (problem.dim + 1) ** 2
    # Blocks of enumerated sets, and each item tried against each place, hold K rows per entry.
    entries = max(BLOCK, 0 if has_exact_rule(problem.diversity) else num_items)
    scratch = entries * size * (_bytes(context) // num_items + 8 * word + size)
    return Pairing(optimum, num_items, problem.dim, hot, 8 * hot + scratch + 4 * _bytes(state))


def _bytes(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
