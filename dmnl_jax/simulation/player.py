"""One round of a batch of runs: the agent's turn, the user's answer, and what is measured."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from dmnl_jax import choice
from dmnl_jax.agents.protocol import Covers, decide, estimate_of, first_state, is_sound
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import across_runs, add_exactly, stacked, take, total
from dmnl_jax.assortment.demand import Demand
from dmnl_jax.assortment.exact import is_settled
from dmnl_jax.assortment.ranking import keeps_cap
from dmnl_jax.environments.protocol import truth_at
from dmnl_jax.problem import Assortment, Context, has_proper_ids, is_assortment
from dmnl_jax.pytrees import evolve, is_built_in
from dmnl_jax.simulation import faults, feedback
from dmnl_jax.simulation.faults import Cause
from dmnl_jax.simulation.metrics import Turn
from dmnl_jax.simulation.world import Batch, Scene, World

T = TypeVar("T")


class Carry(NamedTuple):
    """All that a batch needs to go on from the end of a round."""

    round: Array
    state: Any
    sums: Array  # regret, reward, g and exploring rounds, [4, runs]
    lost: Array  # what rounding has dropped from each sum
    backlog: feedback.Backlog | None
    faults: faults.Faults
    tallies: dict[str, Any] | None  # of users' own metrics


class Record(NamedTuple):
    """The measurements at one stop. The first four are sums over the rounds so far."""

    regret: Array
    reward: Array
    diversity: Array
    exploration_rounds: Array
    diversity_weight_estimate: Array
    parameter_error: Array
    within_radius: Array


class Player:
    """A batch's agent in its world, with every call lifted to the trailing axis."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.world = batch, World(batch)
        self.problem, self.runs = self.world.problem, (len(batch.seeds) * batch.copies,)

    def agent(self, method: str, *args: Any) -> Any:
        owner = self.batch.agent
        return across_runs(getattr(type(owner), method), owner, self.runs)(owner, *args)

    def copied(self, tree: T) -> T:
        """From one entry per seed to one per run."""

        def copy(leaf: Array) -> Array:
            if jnp.shape(leaf)[-1:] != self.world.runs:
                return leaf
            return jnp.concatenate([leaf] * self.batch.copies, -1)

        copies: T = jax.tree.map(copy, tree)
        return copies

    def start(self) -> Carry:
        problem, metrics = self.copied(self.problem), self.batch.metrics
        state = first_state(self.batch.agent, problem, self.copied(self.world.key))
        zeros, backlog = jnp.zeros((4, *self.runs)), feedback.init(problem, state, self.runs)
        tallies = None if metrics is None else metrics.init(problem, self.runs)
        return Carry(jnp.int32(0), state, zeros, zeros, backlog, faults.init(self.runs), tallies)

    def play(self, carry: Carry, scene: Scene) -> Carry:
        """The carry after the next round, whose scene is given."""
        return self.play_turn(carry, scene)[0]

    def play_turn(self, carry: Carry, scene: Scene) -> tuple[Carry, Turn]:
        round, state, tallies = carry.round + 1, carry.state, carry.tallies
        demand = evolve(self.world.demand(scene.context, round), utilities=scene.utilities)
        demand, best, keys = self.copied((demand, scene.best_reward, scene.keys))

        assortment, explored = decide(self.batch.agent, keys[0], state, demand.context)
        chances, reward, g = demand.outcome(assortment)
        chosen = choice.sample(keys[1], chances)
        answer = (assortment, chosen, chances, reward, best - reward)
        turn = Turn(round, demand.context, *answer, self.true_weights(round), state)
        state, backlog = self.learn(carry, demand.context, assortment, chosen)

        sums = add_exactly(carry.sums, carry.lost, stacked(turn.regret, reward, g, explored))
        if self.batch.metrics is not None and tallies is not None:
            tallies = self.batch.metrics.update(tallies, turn, self.runs)
        found = self.faults_in(demand, assortment, reward, best)
        noted = faults.update(carry.faults, round, found, self.seems_sound(state))
        return Carry(round, state, *sums, backlog, noted, tallies), turn

    def true_weights(self, round: Array) -> Array:
        weights: Array = self.copied(truth_at(self.world.truth, round).weights)
        return weights

    def faults_in(
        self, demand: Demand, assortment: Assortment, reward: Array, best: Array
    ) -> dict[Cause, Array]:
        """The checks of one round, less those that built-in parts cannot fail."""
        found = {}
        if not is_built_in(self.batch.environment):
            if self.problem.num_ids is not None:
                found[Cause.IDS] = ~has_proper_ids(demand.context, self.problem.num_ids)
            found[Cause.ENVIRONMENT] = (demand.context.mask & ~(demand.utilities < jnp.inf)).any(0)
        if not is_built_in(self.batch.agent):
            found[Cause.OFFER] = ~_is_allowed(assortment, demand)
        elif demand.context.revenues is not None:
            found[Cause.OFFER] = ~is_settled(assortment)
        found[Cause.OUTCOME] = ~jnp.isfinite(best - reward)
        if self.batch.optimum != "greedy":
            precision = jnp.finfo(best.dtype)
            found[Cause.BEATEN] = reward - best > precision.eps**0.5 * best + precision.tiny**0.5
        return found

    def seems_sound(self, state: Any) -> Array:
        """`is_sound`. Whatever breaks in a built-in agent's state shows in its weights."""
        if not is_built_in(self.batch.agent):
            return is_sound(state, self.runs)
        relevance, diversity = estimate_of(self.batch.agent, state, self.problem.dim, self.runs)
        summed = jnp.zeros(self.runs) if relevance is None else total(relevance)
        return jnp.isfinite(summed if diversity is None else summed + diversity)

    def learn(
        self, carry: Carry, context: Context, assortment: Assortment, chosen: Array
    ) -> tuple[Any, feedback.Backlog | None]:
        update = functools.partial(self.agent, "update")
        if carry.backlog is None:
            return update(carry.state, context, assortment, chosen), None

        def context_of(round: Array) -> Context:
            if not self.problem.feedback_delay:
                return context
            return self.copied(self.world.context(round))

        held = (carry.state, carry.backlog, carry.round + 1)
        return feedback.deliver(update, self.problem, *held, context_of, assortment, chosen)

    def record(self, carry: Carry) -> list[Array]:
        """The fields of `Record`, and then users' own metrics."""
        estimate = error = within = jnp.full(self.runs, jnp.nan, float)
        true_weights = self.true_weights(jnp.maximum(carry.round, 1))
        relevance, diversity = estimate_of(
            self.batch.agent, carry.state, self.problem.dim, self.runs
        )
        if diversity is not None:
            estimate = diversity.astype(float)
        if relevance is not None:
            weights = (
                relevance if diversity is None else jnp.concatenate([relevance, estimate[None]])
            )
            error = linalg.norm(weights - true_weights[: len(weights)])
        if isinstance(self.batch.agent, Covers):
            within = self.agent("covers", carry.state, true_weights).astype(float)
        regret, reward, diversity, explored = carry.sums
        record = Record(regret, reward, diversity, explored, estimate, error, within)
        if self.batch.metrics is None or carry.tallies is None:
            return list(record)
        return [*record, *self.batch.metrics.values(carry.tallies, self.runs)]

    def failures(self, carry: Carry) -> Array:
        """`faults.verdict`."""
        standing = is_sound(carry.state, self.runs), jnp.isfinite(carry.sums).all(0)
        return faults.verdict(carry.faults, carry.round, *standing)


def _is_allowed(assortment: Assortment, demand: Demand) -> Array:
    """Whether the items exist, are distinct and available, and keep the cap."""
    context = demand.context
    available = ((assortment < 0) | take(context.mask, assortment)).all(0)
    within_cap = keeps_cap(context.take(assortment), demand.problem.category_cap)
    return is_assortment(assortment, len(context.features)) & available & within_cap
