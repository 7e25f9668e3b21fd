"""The loop over rounds.

One compiled call runs a chunk of the horizon. A chunk is cut into segments, and the measurements
are recorded at the end of each.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dmnl_jax.agents.protocol import Agent
from dmnl_jax.arrays import control_flow, loops
from dmnl_jax.arrays.batching import only_run
from dmnl_jax.arrays.control_flow import materialize
from dmnl_jax.compilation.forms import Form
from dmnl_jax.core.capabilities import is_trusted
from dmnl_jax.core.pytrees import PyTree
from dmnl_jax.core.settings import is_traced
from dmnl_jax.environments.protocol import Turn
from dmnl_jax.simulation.blocks import FixedLoop
from dmnl_jax.simulation.interaction import Batch, Carry, Interaction


class Chunk(NamedTuple):
    carry: Any  # A `Carry`, or its leaves.
    records: Array  # [rows of `Interaction.record`, segments, runs]
    failures: Array  # as from `Interaction.failures`
    turns: Turn | None = None  # [segments, rounds of a segment, ...]


def run_chunk(
    batch: Batch,
    carry: list[Array] | None,
    ends: Array,
    staged: PyTree = None,
    fixed: FixedLoop | None = None,
    keep_turns: bool = False,
    in_place: bool = False,
) -> Chunk:
    """Run `batch` up to each round in `ends`, and record there.

    Args:
        batch: the runs.
        carry: the leaves of a `Carry` to go on from, or None to start. One at round 0 starts too.
        ends: each segment's last round, in order. One that is already past runs no round.
        staged: what `stage` drew for the rounds after the carry's, if anything.
        fixed: the loop over a segment. By default it takes a round at a time until the end.
        keep_turns: return every turn too. It needs a `fixed` loop with blocks of one round.
        in_place: take care that a large carry is never copied.
    """
    interaction = Interaction(batch)
    start = interaction.start() if carry is None else _resumed(interaction, carry, in_place)
    start = loops.varying_with(start, batch)

    def one_round(carry: Carry) -> Carry:
        index = carry.round - start.round
        row = functools.partial(lax.dynamic_index_in_dim, index=index, keepdims=False)
        drawn = None if staged is None else materialize(jax.tree.map(row, staged))
        return interaction.next_round(carry, drawn)[0]

    def one_segment(carry: Carry, end: Array) -> tuple[Carry, PyTree]:
        def has_room(carry: Carry, rounds: int = 1) -> Array:
            return carry.round + rounds <= end

        turns = None
        if fixed is None:
            carry = loops.while_loop(has_room, one_round, carry)
        elif fixed.is_repeated:
            blocks_fit = functools.partial(has_room, rounds=fixed.rounds)
            carry = loops.while_loop(blocks_fit, lambda x: _blocks(interaction, x, fixed)[0], carry)
            if fixed.singles:
                carry = loops.while_loop(has_room, one_round, carry)
        else:
            if fixed.blocks:
                carry, turns = _blocks(interaction, carry, fixed, keep_turns)
            if fixed.singles:
                carry = loops.bounded_while_loop(has_room, one_round, carry, fixed.singles)
        return carry, (interaction.record(carry), turns)

    last, (records, turns) = loops.scan(one_segment, start, ends)
    after = last if carry is None else jax.tree.leaves(last)
    return Chunk(after, jnp.stack(records), interaction.failures(last), turns)


def _resumed(interaction: Interaction, leaves: list[Array], in_place: bool) -> Carry:
    """The carry that has these `leaves`; or the start, if their first, the round, is 0."""
    first = jax.jit(interaction.start, inline=True)  # So it is traced once for both uses.
    shapes, structure = jax.tree.flatten(first.eval_shape())

    def start(given: list[Array]) -> list[Array]:
        return list(map(_reshaped, jax.tree.leaves(first()), given))

    if in_place:
        leaves = control_flow.when(leaves[0] == 0, start, leaves)
    else:
        leaves = lax.cond(leaves[0] == 0, start, lambda given: given, leaves)
    carry: Carry = jax.tree.unflatten(structure, map(_reshaped, leaves, shapes))
    return carry


def _reshaped(leaf: Any, like: Any) -> Any:
    """A lone run's arrays come with an axis of runs, and may be played without."""
    return leaf if jnp.shape(leaf) == like.shape else jnp.reshape(leaf, like.shape)


def run_alone(
    batch: Batch, carry: list[Array], ends: Array, staged: Any, in_place: bool = False
) -> Chunk:
    """`run_chunk` for a batch of one run, less its axis of runs, which slows large matrices."""
    after, records, failures, _ = run_chunk(
        only_run(batch), carry, ends, only_run(staged), in_place=in_place
    )
    return Chunk(list(map(_reshaped, after, carry)), records[..., None], failures[..., None])


def _blocks(
    interaction: Interaction, carry: Carry, fixed: FixedLoop, keep_turns: bool = False
) -> tuple[Carry, Any]:
    def one_round(carry: Carry, drawn: Any) -> tuple[Carry, Any]:
        carry, turn = interaction.next_round(carry, drawn)
        return carry, materialize(turn) if keep_turns else None

    def one_block(carry: Carry, _: None) -> tuple[Carry, Any]:
        if fixed.block == 1:
            return one_round(carry, None)
        rounds = carry.round + 1 + jnp.arange(fixed.block, dtype=jnp.int32)
        drawn = jax.vmap(functools.partial(interaction.env.draw_ahead, interaction.first_truth))(
            rounds
        )
        return loops.scan(one_round, carry, drawn, length=fixed.block)

    return loops.scan(one_block, carry, length=fixed.blocks)


def stage(batch: Batch, staged: Any, played: Array, end: Array) -> list[Array]:
    """Draw ahead the rounds after `played` up to `end`, and write them over `staged`."""
    env = batch.seeded_environment()
    truth = env.first_truth()

    def write(row: Array, staged: Any) -> Any:
        drawn = materialize(env.draw_ahead(truth, played + 1 + row))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
        return jax.tree.map(put, staged, drawn)

    return jax.tree.leaves(lax.fori_loop(0, end - played, write, staged))


def form_for_agent(form: Form, agent: Agent) -> Form:
    """An untrusted agent might hide that a search was cut short, so its searches run to the end."""
    if form is Form.ACCELERATOR and not is_trusted(agent):
        return Form.OPEN_LOOPS
    return form


def retried(run: Callable[[Form], Chunk], form: Form, failed_before: Any = False) -> Chunk:
    """`run(form)`; and again with open loops, if a run may have failed for want of steps."""
    chunk = run(form)
    if form is not Form.ACCELERATOR:
        return chunk
    if not is_traced(chunk):
        has_failed = (np.asarray(chunk.failures)[1] != 0) & np.logical_not(failed_before)
        return run(Form.OPEN_LOOPS) if has_failed.any() else chunk
    return loops.when(chunk.failures.any(), lambda _: run(Form.OPEN_LOOPS), chunk)
