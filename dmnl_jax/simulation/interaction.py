"""One round of a batch of runs: the agent offers, the user chooses, and the agent learns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dmnl_jax.agents.protocol import (
    Covers,
    check_update,
    decide,
    estimate_of,
    first_state,
    is_sound,
)
from dmnl_jax.agents.python import PythonAgent, Relay
from dmnl_jax.arrays import draws, linalg
from dmnl_jax.arrays.axes import kahan_add, stacked, total
from dmnl_jax.arrays.batching import call_method
from dmnl_jax.core.capabilities import is_trusted
from dmnl_jax.core.pytrees import PyTree, evolve, pytree
from dmnl_jax.core.settings import has_refused_setting
from dmnl_jax.environments.protocol import Turn, as_truth, items_react, truth_at
from dmnl_jax.model import terms
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.problem import layout_of, without_base_utility
from dmnl_jax.simulation import faults, feedback
from dmnl_jax.simulation.metrics import OwnMetrics
from dmnl_jax.simulation.seeded_environment import RoundSetup, SeededEnvironment


@pytree
class Batch:
    """Runs that are simulated together, on the last axis of every array.

    The environment's settings have an entry for each seed. The agent's may have several `copies` of
    that, which all meet the same contexts. The other fields are those of `SeededEnvironment`.
    """

    environment: Any
    agent: Any
    seeds: Array
    copies: int
    horizon: int | None
    optimum: str | None
    monotone: bool | None = dataclasses.field(metadata={"static": True})
    metrics: OwnMetrics | None = None

    @property
    def without_agent(self) -> "Batch":
        return evolve(self, agent=None, copies=1, horizon=None, metrics=None)

    def seeded_environment(self) -> SeededEnvironment:
        key = draws.seed_key(self.seeds)
        return SeededEnvironment(
            self.environment, key, self.optimum, self.monotone, self.horizon, self.copies
        )


class Carry(NamedTuple):
    """All that a batch needs to go on from the end of a round."""

    round: Array
    state: PyTree  # the agent's
    sums: Array  # of regret, reward, g and exploring rounds, [4, runs]
    rounding: Array  # the compensation of those Kahan sums
    backlog: feedback.Backlog | None
    faults: faults.Faults
    tallies: dict[str, PyTree] | None  # of users' own metrics
    truth: PyTree  # None unless the environment reacts


class Record(NamedTuple):
    """What is measured at a recorded round. The first four are sums over the rounds so far."""

    regret: Array
    reward: Array
    diversity: Array
    exploration_rounds: Array
    diversity_weight_estimate: Array
    parameter_error: Array
    within_radius: Array


class Interaction:
    """A batch's agent in its environment."""

    def __init__(self, batch: Batch) -> None:
        self.agent = Relay() if isinstance(batch.agent, PythonAgent) else batch.agent
        self.metrics, self.env = batch.metrics, batch.seeded_environment()
        self.runs = tuple(seeds * batch.copies for seeds in self.env.runs)
        self.problem, self.first_truth = self.env.problem, self.env.first_truth()

    def start(self) -> Carry:
        """The carry before round 1."""
        env, runs = self.env, self.runs
        problem, key = env.for_each_copy((self.problem, env.key))
        if not env.may_have_base:
            problem = without_base_utility(problem)
        state = first_state(self.agent, problem, key)
        zeros, example_context = jnp.zeros((4, *runs)), None
        if problem.feedback_delay and items_react(env.environment):
            example_context = env.context(self.first_truth, jnp.int32(1))
        is_refused = env.for_each_copy(has_refused_setting(env.environment))
        is_refused |= has_refused_setting(self.agent)
        return Carry(
            round=jnp.int32(0),
            state=state,
            sums=zeros,
            rounding=zeros,
            backlog=feedback.init(problem, state, runs, example_context),
            faults=faults.init(jnp.broadcast_to(is_refused, runs)),
            tallies=None if self.metrics is None else self.metrics.init(problem, runs),
            truth=self.first_truth if env.reacts else None,
        )

    def next_round(
        self, carry: Carry, drawn: RoundSetup | Context | None = None
    ) -> tuple[Carry, Turn]:
        """The carry after the next round, and that round. Part of it may be `drawn` ahead."""
        env, round, truth = self.env, carry.round + 1, self.truth_in(carry)

        # The environment draws the items, and finds the optimum.
        setup = drawn if isinstance(drawn, RoundSetup) else env.set_up(truth, round, drawn)
        # The agent makes its offer.
        context, key = env.for_each_copy((setup.context, setup.agent_key))
        assortment, explored = decide(self.agent, key, carry.state, context)
        # The user chooses.
        truth, turn, causes = env.step(truth, round, setup, assortment, is_trusted(self.agent))
        # The agent learns, at once or once the feedback arrives.
        state, backlog = self._learn(carry, turn)

        g: Any = turn.diversity
        g = sum(g.values()) / len(g) if isinstance(g, dict) else g
        added = stacked(turn.regret, turn.reward, g, explored)
        sums, rounding = kahan_add(carry.sums, carry.rounding, added)
        tallies = carry.tallies
        if self.metrics is not None and tallies is not None:
            tallies = self.metrics.update(tallies, evolve(turn, state=carry.state), self.runs)
        first_faults = faults.update(carry.faults, round, causes, self._seems_sound(state))
        truth = truth if env.reacts else None
        return Carry(round, state, sums, rounding, backlog, first_faults, tallies, truth), turn

    def record(self, carry: Carry) -> list[Array]:
        """The fields of `Record`, users' own metrics, and then λ̂ for each of any named terms.

        What the agent lacks is NaN.
        """
        names, missing = self.problem.terms, jnp.full(self.runs, jnp.nan, float)
        error = is_covered = missing
        true_weights, is_comparable = self._true_weights(carry)
        theta, diversity = estimate_of(self.agent, carry.state, self.problem, self.runs)
        weight = jnp.stack([missing] * len(names)) if names else missing
        if diversity is not None:
            weight = jnp.asarray(terms.stacked(diversity, names, "the agent's λ"), float)
        if theta is not None:
            layout = layout_of(self.problem, has_diversity=diversity is not None and is_comparable)
            error = linalg.norm(layout.join(None, theta, weight) - true_weights[: layout.size])
        if isinstance(self.agent, Covers) and is_comparable:
            is_covered = call_method("covers", self.runs, self.agent, carry.state, true_weights)
        regret, reward, g, explored = carry.sums
        one_weight, by_term = (missing, list(weight)) if names else (weight, [])
        record = Record(regret, reward, g, explored, one_weight, error, is_covered.astype(float))
        if self.metrics is None or carry.tallies is None:
            return [*record, *by_term]
        return [*record, *self.metrics.values(carry.tallies, self.runs), *by_term]

    def _true_weights(self, carry: Carry) -> tuple[Array, bool]:
        """w* in the agent's order, and whether its λ* is for the terms that the agent learns."""
        truth = as_truth(truth_at(self.truth_in(carry), jnp.maximum(carry.round, 1)))
        weights, names = truth.weights, self.problem.terms
        is_comparable = sorted(truth.terms) == sorted(names)
        if names and is_comparable:
            in_order = terms.stacked(truth.layout.diversity_of(weights), names)
            weights = truth.layout.with_diversity(weights, in_order)
        return self.env.for_each_copy(weights), is_comparable

    def failures(self, carry: Carry) -> Array:
        """Each run's first bad round so far, and its cause: `[2, runs]`."""
        sound, finite = is_sound(carry.state, self.runs), jnp.isfinite(carry.sums).all(0)
        return faults.verdict(carry.faults, carry.round, sound, finite)

    def truth_in(self, carry: Carry) -> PyTree:
        return carry.truth if self.env.reacts else self.first_truth

    def _learn(self, carry: Carry, turn: Turn) -> tuple[PyTree, feedback.Backlog | None]:
        def update(state: PyTree, context: Context, offer: Assortment, choice: Array) -> PyTree:
            after = call_method("update", self.runs, self.agent, state, context, offer, choice)
            # `preflight` traces one run alone first, where an error shows the user's own shapes.
            return after if self.runs else check_update(self.agent, state, after)

        def draw_again(round: Array) -> Context:
            return self.env.for_each_copy(self.env.context(self.first_truth, round))

        if carry.backlog is None:
            return update(carry.state, turn.context, turn.assortment, turn.choice), None
        # A user's agent may do anything with a table, and feedback in batches copies whole states.
        only_writes_rows = is_trusted(self.agent) and self.problem.feedback_batch == 1
        return feedback.deliver(
            update, self.problem, carry.state, carry.backlog, turn, draw_again, only_writes_rows
        )

    def _seems_sound(self, state: PyTree) -> Array:
        """`is_sound`, but faster: whatever breaks in a trusted agent shows in its estimate."""
        if not is_trusted(self.agent):
            return is_sound(state, self.runs)
        theta, diversity = estimate_of(self.agent, state, self.problem, self.runs)
        summed = jnp.zeros(self.runs) if theta is None else total(theta)
        return jnp.isfinite(sum(jax.tree.leaves(diversity), summed))
