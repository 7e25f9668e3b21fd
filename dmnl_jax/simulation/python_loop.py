"""The loop for a `PythonAgent`: its objects offer in turn, and one compiled call answers all."""

import collections
import contextlib
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from dmnl_jax.compilation import programs
from dmnl_jax.compilation.compiler import Target
from dmnl_jax.compilation.jaxprs import Fingerprint
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.environments.protocol import Turn
from dmnl_jax.model.context import Context
from dmnl_jax.simulation.interaction import Batch, Carry, Interaction

# Threads would only fight over the interpreter, and users' objects may share anything.
ONE_AT_A_TIME = threading.RLock()


class _Weights(NamedTuple):
    weights: Array


class PythonLoop:
    """A batch under way. Runs past the first `size` are padding, and make no offers.

    Attributes:
        agents: each run's object.
        carry: the rest of the batch's state.
        round: how many rounds have been played.
    """

    def __init__(
        self,
        batch: Batch,
        size: int,
        target: Target,
        fingerprint: Fingerprint | None,
        keep_turns: bool = False,
    ) -> None:
        agent, self._seeds = batch.agent, np.asarray(batch.seeds).tolist()
        self._name, self._target, self._fingerprint = agent.name, target, fingerprint
        # No program depends on the agent, so its variants share them.
        self._batch = jax.device_put(
            evolve(batch, agent=evolve(agent, make=object, settings=None)), target.device
        )
        self._leaves, self._runs, self.round = jax.tree.leaves(self._batch), len(self._seeds), 0
        carry, context, problem = self._compiled(_start)(self._leaves)
        self._carry, self._carry_form = jax.tree.flatten(carry)
        self._context, self._context_form = jax.tree.flatten(context)
        self._answer = self._compiled(_answer, carry, context, carry.state, static=(keep_turns,))
        self._recorders: dict[Any, Any] = {}

        self._offers = np.full((self._runs, problem.assortment_size), -1, np.int64)
        self._delay, self._period = problem.feedback_delay, problem.feedback_batch
        self._backlog = collections.deque[Any]()
        self.agents, self._run = list[Any](), 0
        leaves, form = jax.tree.flatten(problem)
        each_run = zip(range(size), self._by_run(leaves), strict=False)
        with self._saying_where():
            for self._run, values in each_run:
                told = jax.tree.unflatten(form, [x if x.ndim else x.item() for x in values])
                self.agents.append(agent.for_run(told, self._seeds[self._run]))

    @property
    def carry(self) -> Carry:
        carry: Carry = jax.tree.unflatten(self._carry_form, self._carry)
        return carry

    def next_round(self) -> Turn | None:
        """The next round, and its turn if turns are kept."""
        self.round += 1
        contexts = [jax.tree.unflatten(self._context_form, x) for x in self._by_run(self._context)]
        self._offers[:], offers = -1, []
        with self._saying_where():
            for run, agent in enumerate(self.agents):
                self._run = run
                offers.append(offer := self._checked(agent.select(contexts[run])))
                self._offers[run, : len(offer)] = offer
        padded = self._offers.T.clip(-2, 2**31 - 1).astype(np.int32)
        self._carry, self._context, answers, turn = self._answer(
            self._leaves, self._carry, self._context, [padded]
        )
        self._backlog.append((contexts, offers, np.asarray(answers).tolist()))
        while self.round % self._period == 0 and len(self._backlog) > self._delay:
            self._deliver(*self._backlog.popleft())
        kept: Turn | None = turn
        return kept

    def record(self) -> tuple[NDArray[Any], NDArray[np.int32]]:
        """The rows of `Interaction.record`, and `Interaction.failures`."""
        weights = self._weights()
        if weights.shape not in self._recorders:
            self._recorders[weights.shape] = self._compiled(_record, self.carry, weights)
        rows, failures = self._recorders[weights.shape](self._leaves, self._carry, [weights])
        return np.asarray(rows), np.asarray(failures)

    def _deliver(self, contexts: list[Context], offers: list[Any], answers: list[Any]) -> None:
        each_run = zip(self.agents, contexts, offers, *answers, strict=False)
        with self._saying_where():
            for self._run, (agent, context, offer, choice, allowed) in enumerate(each_run):
                if allowed:  # Otherwise it was not shown, and the run has failed.
                    agent.update(context, offer, choice)

    def _checked(self, offer: Any) -> NDArray[Any]:
        items, size = np.array(offer), self._offers.shape[1]
        if items.ndim != 1 or len(items) > size or (items.dtype.kind not in "iu" and len(items)):
            raise InputError(
                f"{self._name}.select must return up to {size} whole numbers, not {offer!r:.80}."
            )
        # The largest unsigned number would turn into padding.
        return (items.clip(0, 2**31) if items.dtype == np.uint64 else items).astype(int, copy=False)

    def _weights(self) -> NDArray[Any]:
        """`[D, runs]`; with D = 0, unless every agent has a vector of that length."""
        found = [np.asarray(getattr(agent, "weights", None)) for agent in self.agents]
        is_alike = all(w.dtype.kind in "iuf" and w.shape == (found[0].size,) for w in found)
        weights = np.zeros((found[0].size * is_alike, self._runs), jnp.result_type(float))
        if is_alike:
            weights[:, : len(found)] = np.transpose(found)
        return weights

    def _by_run(self, leaves: list[Any]) -> Iterator[tuple[Any, ...]]:
        """Each run's part of `leaves`, in NumPy. A table that runs share is copied for each."""
        arrays = []
        for leaf in map(np.asarray, leaves):
            rows = np.empty((self._runs, *leaf.shape[:-1]), _host_type(leaf.dtype))
            rows[:] = leaf.transpose(-1, *range(leaf.ndim - 1)) if leaf.ndim else leaf
            arrays.append(rows)
        return zip(*arrays, strict=True)

    def _compiled(self, function: Any, *arguments: Any, static: tuple[Any, ...] = ()) -> Any:
        options: dict[str, Any] = {"static": static, "fingerprint": self._fingerprint}
        return programs.compiled(self._target, function, self._batch, *arguments, **options)

    @contextlib.contextmanager
    def _saying_where(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            when = f"in round {self.round:,}" if self.round else "before the first round"
            error.add_note(f"Raised by {self._name} {when} of seed {self._seeds[self._run]}.")
            raise


def _host_type(dtype: Any) -> Any:
    return np.float64 if dtype.kind == "f" else dtype


def _next_context(interaction: Interaction, carry: Carry) -> Context:
    """With `available` given, so that its `mask` is NumPy's too."""
    context = interaction.env.context(interaction.truth_in(carry), carry.round + 1)
    return evolve(context, available=context.mask)


def _start(batch: Batch) -> Any:
    interaction = Interaction(batch)
    carry = interaction.start()
    return carry, _next_context(interaction, carry), interaction.problem


def _answer(keep_turns: bool, batch: Batch, carry: Carry, context: Context, offers: Array) -> Any:
    interaction = Interaction(batch)
    carry, turn = interaction.next_round(carry._replace(state=offers), context)
    answers = jnp.stack([turn.choice, jnp.asarray(turn.allowed, turn.choice.dtype)])
    following = jax.tree.leaves(_next_context(interaction, carry))
    return jax.tree.leaves(carry), following, answers, turn if keep_turns else None


def _record(batch: Batch, carry: Carry, weights: Array) -> Any:
    interaction = Interaction(batch)
    carry = carry._replace(state=_Weights(weights) if len(weights) else None)
    return jnp.stack(interaction.record(carry)), interaction.failures(carry)
