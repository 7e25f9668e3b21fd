"""An agent and its state on the device, with a compiled step for each shape of visit."""

from collections.abc import Callable, Hashable
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, NDArray

from dmnl_jax.agents.protocol import Agent, check_update, decide, first_state, is_sound
from dmnl_jax.agents.serving import keeping_windows
from dmnl_jax.agents.traits import traits_of
from dmnl_jax.arrays import draws
from dmnl_jax.arrays.batching import runs_axes
from dmnl_jax.arrays.control_flow import materialize
from dmnl_jax.assortment.requests import requesting
from dmnl_jax.compilation import programs
from dmnl_jax.compilation.compiler import Target
from dmnl_jax.compilation.forms import Form, form_for
from dmnl_jax.core import jax_settings
from dmnl_jax.core.forking import check_not_forked
from dmnl_jax.core.pytrees import strongly_typed
from dmnl_jax.live import packing, records
from dmnl_jax.live.records import DeviceVisit, Record, RecordLayout
from dmnl_jax.model.choice import probabilities
from dmnl_jax.model.context import Context
from dmnl_jax.model.problem import Problem, diversity_of
from dmnl_jax.simulation.memory import check_state_fits
from dmnl_jax.stored.migrations import Arrays

Step: TypeAlias = Callable[..., object]
"""A function of an agent, its state, a `DeviceVisit` and any further arguments."""


class Learner:
    """Holds the agent and its state as flat arrays. Flattening would cost more than a visit."""

    def __init__(self, agent: Agent, problem: Problem, seed: int) -> None:
        check_not_forked()
        key = draws.seed_key(jnp.uint32(seed))
        check_state_fits(agent, problem, key, copies=3)
        self.reset(agent, first_state(agent, problem, key))

    def reset(self, agent: Agent, state: object) -> None:
        self.agent, self._programs = agent, dict[Hashable, Callable[..., Any]]()
        # A server's threads lack JAX's thread-local settings, so keep those of this thread.
        self._settings, self._device = jax_settings.current(), jax_settings.default_devices()[0]
        self.state = state

    @property
    def state(self) -> object:
        """The state, in arrays that no later update overwrites."""
        (_, state), buffers = jax.tree.unflatten(self._structure, self._leaves)
        if self._in_place:
            check_not_forked()
            state = jax.tree.map(jnp.copy, state)
        with jax_settings.applied(self._settings):
            state = packing.unpacked(state, jax.tree.map(np.array, buffers))
            return jax.device_put(state, self._device)

    @state.setter
    def state(self, state: object) -> None:
        both = strongly_typed((self.agent, state))
        packed = jax.device_put(packing.packed(both, np), self._device)
        self._leaves, self._structure = jax.tree.flatten(packed)
        self._in_place = 0 in runs_axes(both)  # A table of ids is too large to copy at each update.

    def select(self, record: Record, has_options: bool) -> tuple[NDArray[np.int32], bool, bool]:
        """The assortment, whether it is random, and whether the agent's confidence set is empty."""
        result = np.array(self._run(_select_with_options if has_options else _select, record))
        return result[:-2], bool(result[-2]), bool(result[-1])

    def predict(self, record: Record, problem: Problem) -> tuple[NDArray[np.float64], float]:
        """Each position's click probability, or NaN if the agent has none; and the offer's g."""
        result = np.array(self._run(_predict, record, problem), np.float64)
        return result[:-1], float(result[-1])

    def update(self, record: Record) -> Array:
        """Start an update, without waiting. Returns whether it is finite; if not, it is undone."""
        self._leaves, is_finite = self._run(_update, record)
        return cast(Array, is_finite)

    def compile_update(self, record: Record) -> None:
        self._program(_update, record)

    def replay(self, offers: Arrays, choices: ArrayLike, has_served: bool) -> object | None:
        """The state after many visits, given as stacked columns; or None if it is not finite."""
        check_not_forked()
        arguments = (self.agent, self.state), offers, choices, np.bool_(has_served)
        with jax_settings.applied(self._settings):
            target = self._target(offers["features"].shape[-1])
            program = programs.compiled(target, _replay, *arguments)
            state, is_finite = program(*map(jax.tree.leaves, arguments))
        return state if is_finite else None

    def _run(self, step: Step, record: Record, *more: object) -> Any:
        program = self._program(step, record, *more)
        return program(self._leaves, [record.view(np.uint32)], *map(jax.tree.leaves, more))

    def _program(self, step: Step, record: Record, *more: object) -> Callable[..., Any]:
        """`step`, compiled once for each layout of record, with the user's code as it is then."""
        key = step, record.dtype
        if key not in self._programs:
            check_not_forked()
            target = self._target(record["features"].shape[-1], step is _update and self._in_place)
            packed = jax.tree.unflatten(self._structure, self._leaves)
            arguments = packed, record.view(np.uint32), *more
            with jax_settings.applied(self._settings):
                self._programs[key] = programs.compiled(target, _on_record, *arguments, static=key)
        return self._programs[key]

    def _target(self, dim: int, in_place: bool = False) -> Target:
        form = form_for(self._device.platform, accelerator=Form.OPEN_LOOPS)
        return Target(self._device, form, donated=0 if in_place else None).for_features(dim)

    def __getstate__(self) -> tuple[Agent, object]:
        return self.agent, self.state

    def __setstate__(self, agent_and_state: tuple[Agent, object]) -> None:
        self.reset(*agent_and_state)


def _on_record(
    step: Step, layout: RecordLayout, packed: packing.Packed, words: Array, *more: object
) -> object:
    agent, state = packing.unpacked(*packed)
    return step(agent, state, materialize(records.unpacked(words, layout)), *more)


def _select(agent: Agent, state: object, visit: DeviceVisit) -> Array:
    key = draws.round_keys(draws.seed_key(visit.counters[0]), visit.counters[1], 1)[0]
    assortment, explored = decide(agent, key, state, visit.context)
    is_refuted = traits_of(agent, state).is_refuted
    flags = [explored, is_refuted is not None and is_refuted(state)]
    return jnp.append(assortment, jnp.array(flags, assortment.dtype))


def _select_with_options(agent: Agent, state: object, visit: DeviceVisit) -> Array:
    return _select(agent, requesting(state, visit.answer[:-1], visit.answer[-1]), visit)


def _predict(agent: Agent, state: object, visit: DeviceVisit, problem: Problem) -> Array:
    offer, utilities = visit.context.take(visit.answer[:-1]), traits_of(agent, state).utilities
    clicks = jnp.full(len(offer.mask), jnp.nan)
    if utilities is not None:
        masked = jnp.where(offer.mask, utilities(state, offer), -jnp.inf)
        clicks = probabilities(masked, problem.outside_weight)
    return jnp.append(clicks, diversity_of(problem, offer).mean())


def _update(agent: Agent, state: object, visit: DeviceVisit) -> tuple[list[Array], Array]:
    after = keeping_windows(
        visit.counters[1] == np.uint32(records.PARTIAL),
        lambda state: agent.update(state, visit.context, visit.answer[:-1], visit.answer[-1]),
        state,
    )
    new, old = jax.tree.leaves(after), jax.tree.leaves(state)
    if [*map(jnp.shape, new)] != [*map(jnp.shape, old)]:
        check_update(agent, state, after)
    is_finite = is_sound(after, ())
    # A table of ids, whose runs are on axis 0, already takes no row from an update that overflows.
    triples = zip(new, old, runs_axes(state), strict=True)
    kept = [jnp.where(is_finite, now, was) if axis else now for now, was, axis in triples]
    after = check_update(agent, state, jax.tree.unflatten(jax.tree.structure(state), kept))
    return jax.tree.leaves(packing.packed((agent, after), jnp)), is_finite


def _replay(
    agent_and_state: tuple[Agent, object], offers: Arrays, choices: Array, has_served: Array
) -> tuple[object, Array]:
    agent, state = agent_and_state

    def learn(state: object, visit: tuple[Any, Array]) -> tuple[object, None]:
        offer, choice = Context(**visit[0]), visit[1]
        assortment = jnp.where(offer.mask, jnp.arange(len(offer.mask)), -1)

        def update(state: object) -> object:
            return check_update(agent, state, agent.update(state, offer, assortment, choice))

        return keeping_windows(has_served, update, state), None

    state, _ = lax.scan(learn, state, (offers, choices))
    return state, is_sound(state, ())
