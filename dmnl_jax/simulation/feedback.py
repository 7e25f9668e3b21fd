"""Feedback that reaches the agent late or in batches."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from dmnl_jax.arrays import control_flow, id_table
from dmnl_jax.core.pytrees import PyTree, pytree
from dmnl_jax.environments.protocol import Turn
from dmnl_jax.model.context import NO_CHOICE, Assortment, Context
from dmnl_jax.model.problem import Problem

Update = Callable[[Any, Context, Assortment, Array], Any]


@pytree
class Backlog:
    """What the agent has not been told yet.

    Attributes:
        answers: the offers, each followed by its choice, of the last `feedback_delay` rounds.
        learned: the state with all that has arrived, which acts from the end of each batch.
        contexts: those rounds' items, where a reactive environment could not draw them again.
    """

    answers: Int[Array, "delay K+1 *runs"] | None
    learned: Any
    contexts: Context | None = None


def init(
    problem: Problem, state: PyTree, runs: tuple[int, ...], context: Context | None
) -> Backlog | None:
    """An empty backlog. Given any round's `context`, it has room for contexts too."""
    if not (delay := problem.feedback_delay) and problem.feedback_batch == 1:
        return None
    shape = (delay, problem.assortment_size + 1, *runs)
    return Backlog(
        jnp.full(shape, NO_CHOICE, jnp.int32) if delay else None,
        state if problem.feedback_batch > 1 else None,
        jax.tree.map(lambda column: jnp.zeros((delay, *column.shape), column.dtype), context),
    )


def deliver(
    update: Update,
    problem: Problem,
    state: PyTree,
    backlog: Backlog,
    turn: Turn,
    draw_again: Callable[[Array], Context],
    only_writes_rows: bool,
) -> tuple[Any, Backlog]:
    """The state that acts in the round after `turn`, and the backlog."""
    delay, batch, round = problem.feedback_delay, problem.feedback_batch, turn.round
    before, held = backlog.learned if batch > 1 else state, (backlog.answers, backlog.contexts)
    if not delay:
        learned = update(before, turn.context, turn.assortment, turn.choice)
    else:
        answer = jnp.concatenate([turn.assortment, turn.choice[None]]).astype(jnp.int32)
        newest = (answer, backlog.contexts and turn.context)
        oldest = jax.tree.map(lambda rows: rows[round % delay], held)
        # Together, or XLA could not tell that the offer precedes the update, and would copy states.
        (answer, kept), newest = control_flow.materialize((oldest, newest))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=round % delay, axis=0)
        held = jax.tree.map(put, held, newest)

        def learn(state: PyTree) -> Any:
            context = kept or draw_again(jnp.maximum(round - delay, 1))
            return update(state, context, answer[:-1], answer[-1])

        learned = id_table.when(round > delay, learn, before, only_writes_rows)
    if batch == 1:
        return learned, Backlog(held[0], None, held[1])
    acting = control_flow.when(round % batch == 0, lambda _: learned, state)
    return acting, Backlog(held[0], learned, held[1])
