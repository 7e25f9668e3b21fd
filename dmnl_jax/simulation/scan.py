"""The loops over rounds. Each plays on to every round in `stops`, and records there.

A stop that is already past plays nothing, so one compilation serves any part of the horizon.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from dmnl_jax.arrays import backends
from dmnl_jax.arrays.backends import Form, materialize
from dmnl_jax.pytrees import evolve, is_built_in
from dmnl_jax.simulation.metrics import Turn
from dmnl_jax.simulation.player import Carry, Player
from dmnl_jax.simulation.world import Batch, Scene, World


class Played(NamedTuple):
    carry: Carry
    records: Array  # [rows of `Player.record`, stops, runs]
    failures: Array  # `faults.verdict`


@dataclasses.dataclass(frozen=True)
class Stride:
    """The fixed way from a stop to the next: `blocks` of `block` rounds, some idle if `ragged`."""

    block: int
    blocks: int = 1
    ragged: bool = True

    @classmethod
    def between(cls, stops: NDArray[Any], longest_block: int) -> "Stride":
        gaps = np.diff(stops, prepend=0)
        blocks = -(-int(gaps.max()) // longest_block)
        block = -(-int(gaps.max()) // blocks)
        return cls(block, blocks, bool((gaps != block * blocks).any()))


def start(batch: Batch) -> Carry:
    """The carry before round 1."""
    return Player(batch).start()


def _through(
    player: Player, carry: Carry | None, stops: Array, play_to: Callable[[Carry, Array], Carry]
) -> Played:
    """A carry at round 0 is replaced by the start, so its contents need not be computed."""

    def play_and_record(carry: Carry, stop: Array) -> tuple[Carry, list[Array]]:
        return (carry := play_to(carry, stop)), player.record(carry)

    if carry is None:
        carry = player.start()
    else:
        carry = lax.cond(carry.round == 0, lambda _: player.start(), lambda given: given, carry)
    carry, records = lax.scan(play_and_record, carry, stops)
    return Played(carry, jnp.stack(records), player.failures(carry))


def advance(batch: Batch, carry: Carry | None, stops: Array, scenes: Scene | None = None) -> Played:
    """With stops any distance apart. `scenes` are `stage`'s, for the rounds after the carry's."""
    player, played = Player(batch), 0 if carry is None else carry.round

    def play(carry: Carry) -> Carry:
        if scenes is None:
            return player.play(carry, player.world.scene(carry.round + 1))
        row = functools.partial(
            lax.dynamic_index_in_dim, index=carry.round - played, keepdims=False
        )
        return player.play(carry, materialize(jax.tree.map(row, scenes)))

    def play_to(carry: Carry, stop: Array) -> Carry:
        return lax.while_loop(lambda carry: carry.round < stop, play, carry)

    return _through(player, carry, stops, play_to)


def stage(batch: Batch, scenes: Scene, played: Array, end: Array) -> Scene:
    """`scenes` with those of the rounds after `played`, up to `end`, for several agents to meet."""
    world = World(batch)

    def write(row: Array, scenes: Scene) -> Scene:
        scene = materialize(world.scene(played + 1 + row))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
        written: Scene = jax.tree.map(put, scenes, scene)
        return written

    staged: Scene = lax.fori_loop(0, end - played, write, scenes)
    return staged


def advance_by(stride: Stride, batch: Batch, carry: Carry | None, stops: Array) -> Played:
    """With loops of known length, and the scenes of a block drawn together."""
    player = Player(batch)

    def play_to(carry: Carry, stop: Array) -> Carry:
        def play(carry: Carry, scene: Scene) -> tuple[Carry, None]:
            if not stride.ragged:
                return player.play(carry, scene), None
            return backends.where(
                carry.round < stop, lambda: player.play(carry, scene), carry
            ), None

        def play_block(carry: Carry, _: None) -> tuple[Carry, None]:
            if stride.block == 1:
                return play(carry, player.world.scene(carry.round + 1))
            rounds = carry.round + 1 + jnp.arange(stride.block, dtype=jnp.int32)
            return lax.scan(play, carry, jax.vmap(player.world.scene)(rounds))

        return lax.scan(play_block, carry, length=stride.blocks)[0]

    return _through(player, carry, stops, play_to)


def turn_by_turn(batch: Batch) -> tuple[Turn, Any, Any, Array]:
    """Every turn, less its state; the last state; the truth; and the failures."""

    def played() -> tuple[Turn, Any, Any, Array]:
        player = Player(batch)

        def play(carry: Carry, _: None) -> tuple[Carry, Turn]:
            carry, turn = player.play_turn(carry, player.world.scene(carry.round + 1))
            return carry, materialize(evolve(turn, state=None))

        carry, turns = lax.scan(play, player.start(), length=batch.horizon)
        return turns, carry.state, player.world.truth, player.failures(carry)

    return backends.by_platform(played)


def safe_form(form: Form, agent: Any) -> Form:
    """A user's agent might hide the marks of a search cut short, so its searches run to the end."""
    return Form.PATIENT if form is Form.ACCELERATOR and not is_built_in(agent) else form


def whole(batch: Batch, rounds: NDArray[np.int32], scene_bytes: int) -> tuple[Array, Array]:
    """The records and failures of all `rounds`, inside a user's own program."""

    def again(_: Any) -> Any:
        with backends.in_form(Form.PATIENT):
            return jnp.bool_(False), advance(batch, None, jnp.asarray(rounds))[1:]

    def played() -> tuple[Array, Array]:
        longest = (
            backends.longest_block(scene_bytes * len(batch.seeds)) if backends.is_wide() else 1
        )
        with backends.in_form(form := safe_form(backends.in_form.value, batch.agent)):
            stride = Stride.between(rounds, longest)
            _, records, failures = advance_by(stride, batch, None, jnp.asarray(rounds))
        if form is Form.ACCELERATOR:
            # A run may have failed because a search needed more than its fixed number of steps.
            # Unlike a branch, a loop stays idle under `vmap` too.
            first = (failures.any(), (records, failures))
            _, (records, failures) = lax.while_loop(lambda last: last[0], again, first)
        return records, failures

    return backends.by_platform(played, Form.ACCELERATOR)
