"""An agent and its state on the device, with a compiled step for each shape of visit."""

import os
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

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
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import strongly_typed
from dmnl_jax.live import packing, records
from dmnl_jax.live.records import Record, Visit
from dmnl_jax.model.choice import probabilities
from dmnl_jax.model.context import Context
from dmnl_jax.model.diversity import score
from dmnl_jax.model.problem import Problem
from dmnl_jax.simulation.memory import check_state_fits

_processes: set[int] = set()  # that have had a learner, this one or those it was forked from


def check_not_forked() -> None:
    """A fork leaves JAX's threads behind, and its compiler would wait for them for ever."""
    _processes.add(os.getpid())
    if len(_processes) > 1:
        raise InputError(
            "This process was forked from one that had a LiveAgent, and JAX cannot compile in it. "
            "Start workers with 'spawn', or make the agent only after the fork."
        )


class Learner:
    """The state is held flat, since taking pytrees apart would cost more than a visit."""

    def __init__(self, agent: Agent, problem: Problem, seed: int) -> None:
        check_not_forked()
        self._begin(agent)
        check_state_fits(agent, problem, key := draws.seed_key(jnp.uint32(seed)), copies=3)
        self.state = first_state(agent, problem, key)

    def _begin(self, agent: Agent) -> None:
        """A server's threads lack JAX's settings, so they are those of the thread that made it."""
        self.agent, self._programs = agent, dict[Any, Any]()
        self._settings, self._device = jax_settings.current(), jax_settings.default_devices()[0]

    @property
    def state(self) -> Any:
        return self._whole()[1]

    @state.setter
    def state(self, state: Any) -> None:
        self._hold(strongly_typed((self.agent, state)))

    def hold(self, agent: Agent, state: Any) -> None:
        self._begin(agent)
        self.state = state

    def _whole(self) -> Any:
        """The agent and its state, which no later update overwrites."""
        tree, rows = jax.tree.unflatten(self._structure, self._leaves)
        if self._in_place:
            check_not_forked()
            tree = jax.tree.map(jnp.copy, tree)
        with jax_settings.applied(self._settings):
            return jax.device_put(
                packing.unpacked(tree, jax.tree.map(np.array, rows)), self._device
            )

    def _hold(self, whole: tuple[Agent, Any]) -> None:
        packed = jax.device_put(packing.packed(whole, np.concatenate), self._device)
        self._leaves, self._structure = jax.tree.flatten(packed)
        self._in_place = 0 in runs_axes(whole)  # A table of items is too large to copy each time.

    def select(self, record: Record, is_request: bool) -> tuple[NDArray[np.int32], bool, bool]:
        """The assortment, whether it is random, and whether the agent's confidence set is empty."""
        answer = np.array(self._run(_select_as_asked if is_request else _select, record))
        return answer[:-2], bool(answer[-2]), bool(answer[-1])

    def predict(self, record: Record, problem: Problem) -> tuple[NDArray[np.float64], float]:
        """Each place's chance of a click, or NaN if the agent cannot say; and the offer's g."""
        found = np.array(self._run(_predict, record, problem), np.float64)
        return found[:-1], float(found[-1])

    def update(self, record: Record) -> Array:
        """Whether the state stays finite. If not, it is as it was. This does not wait to see."""
        self._leaves, sound = self._run(_update, record)
        return cast(Array, sound)

    def prepare_update(self, record: Record) -> None:
        self._program(_update, record)

    def replay(self, offers: dict[str, Any], choices: Any, has_served: bool) -> Any:
        """The state after many visits, with their columns stacked; or None if it is not finite."""
        check_not_forked()
        given = ((self.agent, self.state), offers, choices, np.bool_(has_served))
        with jax_settings.applied(self._settings):
            program = programs.compiled(self._target(offers["features"].shape[-1]), _replay, *given)
            state, sound = program(*map(jax.tree.leaves, given))
        return state if sound else None

    def _run(self, step: Any, record: Record, *more: Any) -> Any:
        given = self._leaves, [record.view(np.uint32)], *map(jax.tree.leaves, more)
        return self._program(step, record, *more)(*given)

    def _program(self, step: Any, record: Record, *more: Any) -> Any:
        """Users' code is read when a shape of visit first comes, and stays so for this learner."""
        if (key := (step, record.dtype)) not in self._programs:
            check_not_forked()
            target = self._target(record["features"].shape[-1], step is _update and self._in_place)
            given = (jax.tree.unflatten(self._structure, self._leaves), record.view(np.uint32))
            with jax_settings.applied(self._settings):
                self._programs[key] = programs.compiled(
                    target, _on_record, *given, *more, static=key
                )
        return self._programs[key]

    def _target(self, dim: int, in_place: bool = False) -> Target:
        form = form_for(self._device.platform, accelerator=Form.OPEN_LOOPS)
        return Target(self._device, form, donated=0 if in_place else None).for_features(dim)

    def __getstate__(self) -> tuple[Any, Any]:
        return self.agent, self._whole()

    def __setstate__(self, held: tuple[Any, Any]) -> None:
        self._begin(held[0])
        self._hold(held[1])


def _on_record(step: Any, layout: Any, packed: packing.Packed, words: Array, *more: Any) -> Any:
    whole = packing.unpacked(*packed)
    return step(*whole, materialize(records.unpacked(words, layout)), *more)


def _select(agent: Agent, state: Any, visit: Visit) -> Array:
    key = draws.round_keys(draws.seed_key(visit.counters[0]), visit.counters[1], 1)[0]
    assortment, explored = decide(agent, key, state, visit.context)
    is_refuted = traits_of(agent, state).is_refuted
    flags = [explored, is_refuted is not None and is_refuted(state)]
    return jnp.append(assortment, jnp.array(flags, assortment.dtype))


def _select_as_asked(agent: Agent, state: Any, visit: Visit) -> Array:
    return _select(agent, requesting(state, visit.answer[:-1], visit.answer[-1]), visit)


def _predict(agent: Agent, state: Any, visit: Visit, problem: Problem) -> Array:
    offer, utilities = visit.context.take(visit.answer[:-1]), traits_of(agent, state).utilities
    chances = jnp.full(len(offer.mask), jnp.nan)
    if utilities is not None:
        each = jnp.where(offer.mask, utilities(state, offer), -jnp.inf)
        chances = probabilities(each, problem.outside_weight)
    return jnp.append(chances, score(problem.diversity, offer))


def _update(agent: Agent, state: Any, visit: Visit) -> tuple[Any, Array]:
    after = keeping_windows(
        visit.counters[1] == np.uint32(records.PARTIAL),
        lambda state: agent.update(state, visit.context, visit.answer[:-1], visit.answer[-1]),
        state,
    )
    if [*map(jnp.shape, jax.tree.leaves(after))] != [*map(jnp.shape, jax.tree.leaves(state))]:
        check_update(agent, state, after)
    sound, new, old = is_sound(after, ()), jax.tree.leaves(after), jax.tree.leaves(state)
    # A table of items takes no row from an update that overflowed.
    triples = zip(new, old, runs_axes(state), strict=True)
    kept = [jnp.where(sound, now, was) if axis else now for now, was, axis in triples]
    whole = agent, jax.tree.unflatten(jax.tree.structure(state), kept)
    check_update(agent, state, whole[1])
    return jax.tree.leaves(packing.packed(whole, jnp.concatenate)), sound


def _replay(
    whole: tuple[Agent, Any], offers: Any, choices: Array, has_served: Array
) -> tuple[Any, Array]:
    agent, state = whole

    def learn(state: Any, visit: tuple[Any, Array]) -> tuple[Any, None]:
        offer, choice = Context(**visit[0]), visit[1]
        assortment = jnp.where(offer.mask, jnp.arange(len(offer.mask)), -1)

        def update(state: Any) -> Any:
            return check_update(agent, state, agent.update(state, offer, assortment, choice))

        return keeping_windows(has_served, update, state), None

    state, _ = lax.scan(learn, state, (offers, choices))
    return state, is_sound(state, ())
