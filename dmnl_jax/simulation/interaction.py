"""One round of a batch of runs: the agent offers, the world answers, and the agent learns."""

import dataclasses
from typing import Any, NamedTuple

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
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import has_refused_setting
from dmnl_jax.environments.protocol import Turn, items_react, truth_at
from dmnl_jax.model.context import Context
from dmnl_jax.model.problem import without_base_utility
from dmnl_jax.model.weights import WeightLayout
from dmnl_jax.simulation import faults, feedback
from dmnl_jax.simulation.metrics import OwnMetrics
from dmnl_jax.simulation.seeded_environment import RoundSetup, SeededEnvironment


@pytree
class Batch:
    """Runs that are played together, on the last axis of every array.

    The environment's settings have an entry for each seed. The agent's may have several `copies` of
    that, which meet the same scenes. The other fields are those of `SeededEnvironment`.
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

    def world(self) -> SeededEnvironment:
        given = (self.optimum, self.monotone, self.horizon, self.copies)
        return SeededEnvironment(self.environment, draws.seed_key(self.seeds), *given)


class Carry(NamedTuple):
    """All that a batch needs to go on from the end of a round. Checkpoints hold these names."""

    round: Array
    state: Any  # the agent's
    sums: Array  # regret, reward, g and exploring rounds, [4, runs]
    lost: Array  # what rounding has dropped from each sum
    backlog: feedback.Backlog | None
    faults: faults.Faults
    tallies: dict[str, Any] | None  # of users' own metrics
    truth: Any  # None unless the world reacts


class Record(NamedTuple):
    """The measurements at one stop. The first four are sums over the rounds so far."""

    regret: Array
    reward: Array
    diversity: Array
    exploration_rounds: Array
    diversity_weight_estimate: Array
    parameter_error: Array
    within_radius: Array


class Interaction:
    """A batch's agent in its world."""

    def __init__(self, batch: Batch) -> None:
        self.agent = Relay() if isinstance(batch.agent, PythonAgent) else batch.agent
        self.metrics, self.world = batch.metrics, batch.world()
        self.is_trusted = is_trusted(self.agent)
        self.runs = tuple(seeds * batch.copies for seeds in self.world.runs)
        self.problem, self.first_truth = self.world.problem, self.world.first_truth()
        # A user's agent may do anything with a table, and feedback in batches copies whole states.
        self.only_writes_rows = self.is_trusted and self.problem.feedback_batch == 1

    def start(self) -> Carry:
        """The carry before round 1."""
        world, runs = self.world, self.runs
        problem, key = world.copied((self.problem, world.key))
        problem = problem if world.may_have_base else without_base_utility(problem)
        state, zeros = first_state(self.agent, problem, key), jnp.zeros((4, *runs))
        kept = None
        if problem.feedback_delay and items_react(world.environment):
            kept = world.context(self.first_truth, jnp.int32(1))
        is_refused = world.copied(has_refused_setting(world.environment))
        is_refused |= has_refused_setting(self.agent)
        return Carry(
            round=jnp.int32(0),
            state=state,
            sums=zeros,
            lost=zeros,
            backlog=feedback.init(problem, state, runs, kept),
            faults=faults.init(jnp.broadcast_to(is_refused, runs)),
            tallies=None if self.metrics is None else self.metrics.init(problem, runs),
            truth=self.first_truth if world.reacts else None,
        )

    def play(self, carry: Carry, ahead: RoundSetup | Context | None = None) -> tuple[Carry, Turn]:
        """The next round, and the carry after it. `ahead` is what was drawn of it early."""
        world, round, truth = self.world, carry.round + 1, self.truth_in(carry)
        scene = ahead if isinstance(ahead, RoundSetup) else world.scene(truth, round, ahead)
        context, key = world.copied((scene.context, scene.keys[0]))

        assortment, explored = decide(self.agent, key, carry.state, context)
        truth, turn, found = world.step(truth, round, scene, assortment, self.is_trusted)
        state, backlog = self._learn(carry, turn)

        terms = stacked(turn.regret, turn.reward, jnp.asarray(turn.diversity), explored)
        sums, tallies = kahan_add(carry.sums, carry.lost, terms), carry.tallies
        if self.metrics is not None and tallies is not None:
            tallies = self.metrics.update(tallies, evolve(turn, state=carry.state), self.runs)
        noted = faults.update(carry.faults, round, found, self._seems_sound(state))
        kept = truth if world.reacts else None
        return Carry(round, state, *sums, backlog, noted, tallies, kept), turn

    def record(self, carry: Carry) -> list[Array]:
        """The fields of `Record`, and then users' own metrics."""
        weight = error = within = jnp.full(self.runs, jnp.nan, float)
        truth = truth_at(self.truth_in(carry), jnp.maximum(carry.round, 1))
        true_weights = self.world.copied(truth.weights)
        theta, diversity = estimate_of(self.agent, carry.state, self.problem.dim, self.runs)
        if diversity is not None:
            weight = jnp.asarray(diversity, float)
        if theta is not None:
            layout = WeightLayout(len(theta), has_diversity=diversity is not None)
            weights = layout.join(None, theta, weight)
            error = linalg.norm(weights - true_weights[: len(weights)])
        if isinstance(self.agent, Covers):
            within = call_method("covers", self.runs, self.agent, carry.state, true_weights).astype(
                float
            )
        regret, reward, g, explored = carry.sums
        record = Record(regret, reward, g, explored, weight, error, within)
        if self.metrics is None or carry.tallies is None:
            return list(record)
        return [*record, *self.metrics.values(carry.tallies, self.runs)]

    def failures(self, carry: Carry) -> Array:
        """Each run's first bad round so far, and its cause: `[2, runs]`."""
        standing = is_sound(carry.state, self.runs), jnp.isfinite(carry.sums).all(0)
        return faults.verdict(carry.faults, carry.round, *standing)

    def truth_in(self, carry: Carry) -> Any:
        return carry.truth if self.world.reacts else self.first_truth

    def _learn(self, carry: Carry, turn: Turn) -> tuple[Any, feedback.Backlog | None]:
        def update(state: Any, *answer: Any) -> Any:
            after = call_method("update", self.runs, self.agent, state, *answer)
            # The one run that is traced first shows it, and its shapes are the user's own.
            return after if self.runs else check_update(self.agent, state, after)

        if carry.backlog is None:
            return update(carry.state, turn.context, turn.assortment, turn.choice), None

        def draw_again(round: Array) -> Context:
            return self.world.copied(self.world.context(self.first_truth, round))

        held = (carry.state, carry.backlog, turn)
        return feedback.deliver(update, self.problem, *held, draw_again, self.only_writes_rows)

    def _seems_sound(self, state: Any) -> Array:
        """`is_sound`, but quicker: whatever breaks in a built-in agent shows in its estimate."""
        if not self.is_trusted:
            return is_sound(state, self.runs)
        theta, diversity = estimate_of(self.agent, state, self.problem.dim, self.runs)
        summed = jnp.zeros(self.runs) if theta is None else total(theta)
        return jnp.isfinite(summed if diversity is None else summed + diversity)
