"""`check_agent`: the rules that the simulator and a live site rely on, each with its remedy."""

import contextlib
import functools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from dmnl_jax.agents.protocol import Agent, first_state
from dmnl_jax.arrays.batching import across_runs, call_method, is_batched, runs_axes
from dmnl_jax.checks.equality import are_close, are_equal
from dmnl_jax.checks.trial import (
    Trial,
    TrialRound,
    call,
    first_rounds,
    stacked,
    trial_form,
    with_columns,
)
from dmnl_jax.compilation.forms import in_form
from dmnl_jax.core.capabilities import Capability, has, is_trusted
from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.core.grids import at_cells, first_cell
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.environments.protocol import Environment
from dmnl_jax.environments.synthetic import Synthetic
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.simulation.arguments import check_protocol
from dmnl_jax.stored.states import named_leaves

REMEDIES = {
    "traceable": "Use jax.numpy, and jnp.where or lax.cond in place of an `if` on an array.",
    "offer": "Return K distinct item indices as signed whole numbers, padded with -1.",
    "state": "Give every array its final shape and type in init, as in jnp.zeros(dim).",
    "retracing": "A state's int, bool, text and function fields are static: keep them as they are, "
    "and hold a counter in an array.",
    "finite": "Guard each division and logarithm, also in a branch of jnp.where that is not taken.",
    "unavailable": "Leave out the items where context.mask is false. dj.best_assortment and "
    "dj.greedy_with_bonus do.",
    "fewer than K": "Fill the positions for which no item is left with -1.",
    "cap": "Offer at most problem.category_cap items of a category, as dj.greedy_with_bonus does.",
    "padded offers": "An index of -1 reads the last item. Use context.take(assortment), and its "
    "mask for the filled positions.",
    "no choice": "NO_CHOICE is -1, which as an index means the last position. Compare it with "
    "jnp.arange(K) instead.",
    "jit": "Keep the methods pure: draw from the key, and keep all that changes in the state.",
    "vmap": "Write for one run, with operations that jax.vmap can map. A callback needs a "
    "vmap_method.",
    "batched": "Touch only leading axes, and never mix the runs on the last one; or take "
    "@dj.batched off the class.",
}
_MAY_BE_REFUSED = ("unavailable", "fewer than K", "cap", "padded offers")
_COMPARED = 4  # rounds. One of them may differ, since rounding can reverse a near-tie.


def check_agent(
    agent: Agent, environment: Environment | None = None, *, skip: Collection[str] = ()
) -> None:
    """Try `agent` on small awkward problems, and raise an `InputError` if it breaks a rule.

    The error names the rule and a remedy. The rules are "traceable", "offer", "state", "retracing",
    "finite", "unavailable", "fewer than K", "cap", "padded offers", "no choice", "jit", "vmap",
    and for a class so marked "batched". An agent that refuses unavailable items or a cap with an
    `InputError` keeps those rules. This does not check that the agent learns well.

    Args:
        agent: the agent to check. If it has a grid of settings, the first is checked.
        environment: gives the problem and the items, with 2 ≤ K ≤ N - 2. By default there are
            6 items with ids, K = 3 and d = 2.
        skip: rules after the first five that do not matter to you, such as "cap".
    """
    if environment is None:
        sizes: Any = {"num_items": 6, "assortment_size": 3, "dim": 2, "num_categories": 3}
        environment = Synthetic(**sizes, fixed_items=True, item_spread=0.8)
    check_protocol("agent", agent)
    check_protocol("environment", environment)
    skipped = [skip] if isinstance(skip, str) else skip
    for rule in set(skipped) - set(_LATER_RULES):
        raise unknown("rule to skip", rule, _LATER_RULES)
    with jax.disable_jit(False), in_form(trial_form()):
        check = _Check(*first_cell((agent, environment)))
        for rule in (rule for rule in _LATER_RULES if rule not in skipped):
            try:
                with check.rule(rule):
                    _LATER_RULES[rule](check)
            except InputError as error:
                if isinstance(error, _RuleError) or rule not in _MAY_BE_REFUSED:
                    raise


class _RuleError(InputError):
    """An error whose message already names the rule that was broken."""


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


class _Check:
    """A method for each later rule. The constructor checks the first five, on ordinary rounds."""

    def __init__(self, agent: Agent, environment: Environment) -> None:
        self.agent = agent
        key, self.visits = first_rounds(environment)
        self.size = size = environment.problem.assortment_size
        self.count = count = len(self.visits[0].context.mask)
        if not 2 <= size <= count - 2:
            raise InputError(f"check_agent needs 2 ≤ K ≤ N - 2, not K = {size}, N = {count}.")
        with self.rule("traceable"):
            self.trial = Trial(agent, environment.problem, key)
            self.state = self.run(self.trial.start, self.visits, "offer")

    @contextlib.contextmanager
    def rule(self, name: str) -> Iterator[None]:
        """Report any error as a breach of the rule `name`, but for the agent's own InputError."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            kind = "" if type(error) is AssertionError else f"{type(error).__name__}: "
            fault = (kind + str(error).strip()).partition("\n")[0]
            fault = re.sub(r"\[Chex\].*Trees 0 and 1 differ in leaves", "update changed", fault)
            raise _RuleError(
                f"{type(self.agent).__name__} breaks the rule {name!r}: {fault.rstrip('.')}. "
                f"{REMEDIES[name]}"
            ) from error

    def run(self, state: object, visits: list[TrialRound], rule: str) -> object:
        """The state after `visits`. A bad offer breaks `rule`."""
        for round, visit in enumerate(visits):
            offer = self.trial.select(state, visit)
            with self.rule(rule):
                self.check_offer(offer, visit)
            before, state = state, self.trial.answered(state, visit, offer, round)
            with self.rule("state"):
                _check_same_form(before, state)
            with self.rule("retracing"):
                is_same = len({jax.tree.structure(before), jax.tree.structure(state)}) == 1
                _require(is_same, "update changes a static field, so each round compiles anew")
            with self.rule("finite" if rule == "offer" else rule):
                _require(
                    self.trial.is_sound(state), f"after the offer {offer} its state is not finite"
                )
        return state

    def check_offer(self, offer: NDArray[np.int32], visit: TrialRound) -> None:
        is_whole = offer.shape == (self.size,) and offer.dtype.kind == "i"
        _require(is_whole, f"select gave {offer.dtype}{list(offer.shape)}, with K = {self.size}")
        items, allowed = offer[offer != -1].tolist(), np.flatnonzero(visit.context.mask).tolist()
        is_allowed = len(set(items)) == len(items) and set(items) <= set(allowed)
        _require(is_allowed, f"it offered {offer}, where the available items were {allowed}")

    def with_available(self, counts: list[int]) -> list[TrialRound]:
        """Rounds whose numbers of available items cycle through `counts`. The items vary."""
        rows = np.arange(self.count)
        return [
            with_columns(visit, available=np.roll(rows, round) < counts[round % len(counts)])
            for round, visit in enumerate(self.visits)
        ]

    def unavailable(self) -> None:
        self.run(self.state, self.with_available([self.size]), "unavailable")

    def fewer_than_k(self) -> None:
        for visit in self.with_available([self.size - 1, 1, 0]):
            self.check_offer(self.trial.select(self.state, visit), visit)

    def cap(self) -> None:
        if self.visits[0].context.categories is None:
            return
        trial = Trial(self.agent, evolve(self.trial.problem, category_cap=1), self.trial.seed_key)
        for round, visit in enumerate(self.visits):
            categories = np.arange(self.count) % (1 + round % 2)
            offer = trial.select(trial.start, with_columns(visit, categories=categories))
            offered = categories[offer[offer >= 0]]
            are_distinct = len(set(offered)) == len(offered)
            _require(are_distinct, f"under a cap of 1 it offered the categories {offered}")

    def padded_offers(self) -> None:
        """The first and last items are never offered, so scaling them must change nothing."""
        is_inner, outcomes = np.arange(self.count) % (self.count - 1) > 0, []
        positions = np.arange(self.size)
        for scale in (1, -100):
            state, scales = self.state, np.where(is_inner, 1, scale)[:, None]
            for round, visit in enumerate(self.visits):
                features = np.asarray(visit.context.features) * scales
                visit = with_columns(visit, available=is_inner, features=features)
                offer = np.where(positions < round % self.size, positions + 1, -1)
                state = self.trial.answered(state, visit, offer, round // self.size)
            _require(
                self.trial.is_sound(state), "after short and empty offers its state is not finite"
            )
            offers = [self.trial.select(state, visit) for visit in self.visits]
            outcomes.append((self.trial.estimate(state), offers))
        _require(are_close(*outcomes), "it learns from an item that was not offered")

    def no_choice(self) -> None:
        offer, visit = np.arange(self.size, dtype=np.int32), self.visits[0]
        none, first, last = (
            self.trial.update(self.state, visit, offer, choice)
            for choice in (NO_CHOICE, 0, self.size - 1)
        )
        _require(self.trial.is_sound(none), "after a visit with no choice its state is not finite")
        is_like_a_click = are_equal(none, first) != are_equal(none, last)
        is_ignored = are_equal(none, self.state)
        _require(is_ignored or not is_like_a_click, "it learns from no choice as from a click")

    def jit(self) -> None:
        def plainly(state: object, visit: TrialRound, offer: Any, choice: Any) -> object:
            if not has(self.agent, Capability.COMPILED, "update"):
                return _select_and_update(self.agent, state, visit, offer, choice)
            own_offer = call_method("select", (), self.agent, visit.key, state, visit.context)
            return own_offer, self.trial.update(state, visit, offer, choice)

        self.compare([plainly(*run) for run in jax.device_put(self.runs)], "without jit")

    def vmap(self) -> None:
        self.compare(self.trial.mapped(self.runs), "under vmap")

    def batched(self) -> None:
        if not is_batched(self.agent) or is_trusted(self.agent):
            return
        states, *inputs = zip(*self.runs, strict=True)
        visit, offer, choice = (stacked(*part, axis=-1) for part in inputs)
        agent, problem = at_cells((self.agent, self.trial.problem), (), np.zeros(_COMPARED, int))
        # In a batch's state, what all runs share, such as the round, has no axis of runs.
        shapes = jax.eval_shape(first_state, agent, problem, visit.key)
        axes = jax.tree.unflatten(jax.tree.structure(shapes), runs_axes(shapes))

        def in_a_batch(like: Array, axis: int, *leaves: Array) -> Array:
            is_shared = like.ndim == leaves[0].ndim
            return leaves[0] if is_shared else jnp.stack(leaves[: like.shape[axis]], axis)

        def one_run(run: int, leaf: Array, axis: int, alone: Array) -> Array:
            return leaf if leaf.ndim == alone.ndim else jnp.take(leaf, run, axis, mode="clip")

        state = jax.tree.map(in_a_batch, shapes, axes, *states)
        offers, after = call(_select_and_update, agent, state, visit, offer, choice)
        results = [
            (offers[:, run], jax.tree.map(functools.partial(one_run, run), after, axes, self.state))
            for run in range(_COMPARED)
        ]
        self.compare(results, "in a batch")

    @functools.cached_property
    def runs(self) -> list[tuple[object, TrialRound, Any, Any]]:
        """A few runs in the same round: each one's state, visit, offer and choice."""
        offer, runs = np.arange(self.size, dtype=np.int32), []
        for n, visit in enumerate(self.visits[:_COMPARED]):
            visit = with_columns(visit, features=np.roll(visit.context.features, n, 0))
            state = self.trial.answered(self.state, visit, offer, n)
            runs.append((state, visit, offer, np.int32(n % 3 - 1)))
        return runs

    def compare(self, results: Sequence[object], how: str) -> None:
        expected = [(self.trial.select(*run[:2]), self.trial.update(*run)) for run in self.runs]
        differing = sum(not are_close(*pair) for pair in zip(results, expected, strict=True))
        _require(differing <= 1, f"{differing} of {_COMPARED} rounds came out differently {how}")


def _select_and_update(
    agent: Agent, state: object, visit: TrialRound, offer: Array, choice: Array
) -> tuple[Array, object]:
    """The agent's own offer, and its state after the given `offer` and `choice`."""

    def both(agent: Agent) -> tuple[Array, object]:
        updated = agent.update(state, visit.context, offer, choice)
        return agent.select(visit.key, state, visit.context), updated

    return across_runs(both, agent, ())(agent)


def _check_same_form(before: object, after: object) -> None:
    import chex

    was, now = named_leaves(before), named_leaves(after)
    _require(was.keys() == now.keys(), f"update turned the parts {[*was]} into {[*now]}")
    chex.assert_trees_all_equal_shapes_and_dtypes(was, now)


_LATER_RULES = {
    "unavailable": _Check.unavailable,
    "fewer than K": _Check.fewer_than_k,
    "cap": _Check.cap,
    "padded offers": _Check.padded_offers,
    "no choice": _Check.no_choice,
    "jit": _Check.jit,
    "vmap": _Check.vmap,
    "batched": _Check.batched,
}
