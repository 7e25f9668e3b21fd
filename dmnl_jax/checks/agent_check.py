"""`check_agent`: the rules that the simulator and a live site rely on, each with its remedy."""

import contextlib
import functools
import operator
import re
from collections.abc import Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.agents.protocol import Agent, estimate_of, first_state, is_sound
from dmnl_jax.arrays.batching import across_runs, is_batched, runs_axes
from dmnl_jax.checks.trial import Trial, Visit, changed, first_rounds, quick_form, quickly
from dmnl_jax.compilation.forms import in_form
from dmnl_jax.core.capabilities import is_trusted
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
    "fewer than K": "Fill the places for which no item is left with -1.",
    "cap": "Offer at most problem.category_cap items of a category, as dj.greedy_with_bonus does.",
    "padded offers": "An index of -1 reads the last item. Use context.take(assortment), and its "
    "mask for the filled places.",
    "no choice": "NO_CHOICE is -1, which as an index means the last place. Compare it with "
    "jnp.arange(K) instead.",
    "jit": "Keep the methods pure: draw from the key, and keep all that changes in the state.",
    "vmap": "Write for one run, with operations that jax.vmap can map. A callback needs a "
    "vmap_method.",
    "batched": "Touch only leading axes, and never mix the runs on the last one; or take "
    "@dj.batched off the class.",
}
_MAY_BE_REFUSED = ("unavailable", "fewer than K", "cap", "padded offers")
_COMPARED = 4  # visits, of which rounding may turn a near-tie in one


def check_agent(
    agent: Agent, environment: Environment | None = None, *, skip: Collection[str] = ()
) -> None:
    """Try `agent` on small awkward problems, and raise an `InputError` if it breaks a rule.

    The error names the rule and a remedy. The rules are "traceable", "offer", "state", "retracing",
    "finite", "unavailable", "fewer than K", "cap", "padded offers", "no choice", "jit", "vmap",
    and for a class so marked "batched". To refuse unavailable items or a cap with an `InputError`
    is to keep those rules. It does not check that the agent learns well.

    Args:
        agent: who is tried. Of a grid of settings, the first.
        environment: whose problem and items to start from, with 2 ≤ K ≤ N - 2. By default there are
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
    with jax.disable_jit(False), in_form(quick_form()):
        check = _Check(*first_cell((agent, environment)))
        for rule in (rule for rule in _LATER_RULES if rule not in skipped):
            try:
                with check.rule(rule):
                    _LATER_RULES[rule](check)
            except InputError as error:
                if isinstance(error, _RuleError) or rule not in _MAY_BE_REFUSED:
                    raise


class _RuleError(InputError):
    """Already names its rule."""


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


def _are_close(*trees: Any) -> bool:
    import chex

    try:
        chex.assert_trees_all_close(*map(named_leaves, trees), rtol=1e-3, atol=1e-4)
    except AssertionError:
        return False
    return True


class _Check:
    """Making one plays a few ordinary rounds, which tries the first five rules."""

    def __init__(self, agent: Any, environment: Any) -> None:
        self.agent, (key, self.visits) = agent, first_rounds(environment)
        self.size, self.count = (
            environment.problem.assortment_size,
            len(self.visits[0].context.mask),
        )
        if not 2 <= self.size <= self.count - 2:
            raise InputError(
                f"check_agent needs 2 ≤ K ≤ N - 2, not K = {self.size}, N = {self.count}."
            )
        with self.rule("traceable"):
            self.trial = Trial(agent, environment.problem, key)
            self.state = self.play(self.trial.start, self.visits, "offer")

    @contextlib.contextmanager
    def rule(self, name: str) -> Iterator[None]:
        """Put any error down to the rule `name`. An agent's own refusal already says why."""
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

    def play(self, state: Any, visits: list[Visit], rule: str) -> Any:
        """The state after `visits`. A bad offer breaks `rule`."""
        for round, visit in enumerate(visits):
            offer = self.trial.select(state, visit)
            with self.rule(rule):
                self.check_offer(offer, visit)
            before, state = state, self.trial.after(state, visit, offer, round)
            with self.rule("state"):
                _check_same_form(before, state)
            with self.rule("retracing"):
                _check_same_statics(before, state)
            with self.rule("finite" if rule == "offer" else rule):
                _require(is_sound(state, ()), f"after the offer {offer} its state is not finite")
        return state

    def check_offer(self, offer: NDArray[Any], visit: Visit) -> None:
        is_whole = offer.shape == (self.size,) and offer.dtype.kind == "i"
        _require(is_whole, f"select gave {offer.dtype}{list(offer.shape)}, with K = {self.size}")
        items, allowed = offer[offer != -1].tolist(), np.flatnonzero(visit.context.mask).tolist()
        is_allowed = len(set(items)) == len(items) and set(items) <= set(allowed)
        _require(is_allowed, f"it offered {offer}, where the available items were {allowed}")

    def with_only(self, counts: list[int]) -> list[Visit]:
        """Visits with so many items available, which move on by one each time."""
        places = np.arange(self.count)
        return [
            changed(visit, available=np.roll(places, round) < counts[round % len(counts)])
            for round, visit in enumerate(self.visits)
        ]

    def unavailable(self) -> None:
        self.play(self.state, self.with_only([self.size]), "unavailable")

    def fewer_than_k(self) -> None:
        visits = self.with_only([self.size - 1, 1, 0])
        for visit in visits:
            self.check_offer(self.trial.select(self.state, visit), visit)

    def cap(self) -> None:
        if self.visits[0].context.categories is None:
            return
        trial = Trial(self.agent, evolve(self.trial.problem, category_cap=1), self.trial.seed_key)
        for round, visit in enumerate(self.visits):
            categories = np.arange(self.count) % (1 + round % 2)
            offer = trial.select(trial.start, changed(visit, categories=categories))
            held = categories[offer[offer >= 0]]
            _require(
                len({*held}) == len(held), f"under a cap of 1 it offered the categories {held}"
            )

    def padded_offers(self) -> None:
        """The first and last items are not on offer, so nothing about them may matter."""
        inner, conduct = np.arange(self.count) % (self.count - 1) > 0, []
        for scale in (1, -100):
            state = self.state
            for round, visit in enumerate(self.visits):
                features = np.asarray(visit.context.features) * np.where(inner, 1, scale)[:, None]
                visit = changed(visit, available=inner, features=features)
                offer = np.where(
                    np.arange(self.size) < round % self.size, np.arange(1, self.size + 1), -1
                )
                state = self.trial.after(state, visit, offer, round // self.size)
            _require(is_sound(state, ()), "after short and empty offers its state is not finite")
            offers = [self.trial.select(state, visit) for visit in self.visits]
            conduct.append((estimate_of(self.agent, state, self.trial.problem.dim), offers))
        _require(_are_close(*conduct), "it learns from an item that was not offered")

    def no_choice(self) -> None:
        offer, visit = np.arange(self.size, dtype=np.int32), self.visits[0]
        none, first, last = (
            self.trial.update(self.state, visit, offer, choice)
            for choice in (NO_CHOICE, 0, self.size - 1)
        )
        _require(is_sound(none, ()), "after a visit with no choice its state is not finite")
        is_taken_for_one = _are_equal(none, first) != _are_equal(none, last)
        is_ignored = _are_equal(none, self.state)
        _require(is_ignored or not is_taken_for_one, "it learns from no choice as from a click")

    def jit(self) -> None:
        self.compare([_both(self.agent, *run) for run in self.runs], "without jit")

    def vmap(self) -> None:
        stacked = jax.tree.map(lambda *x: jnp.array(x), *((self.agent, *run) for run in self.runs))
        found = quickly(jax.vmap(_both), *stacked)(*stacked)
        each = [jax.tree.map(operator.itemgetter(n), found) for n in range(_COMPARED)]
        self.compare(each, "under vmap")

    def batched(self) -> None:
        if not is_batched(self.agent) or is_trusted(self.agent):
            return
        states, *given = zip(*self.runs, strict=True)
        visit, *answer = (jax.tree.map(lambda *x: jnp.stack(x, -1), *part) for part in given)
        agent, problem = at_cells((self.agent, self.trial.problem), (), np.zeros(_COMPARED, int))
        # A batch's state has no axis of runs in what they all share, such as the round.
        shapes = jax.eval_shape(first_state, agent, problem, visit.key)
        axes = jax.tree.unflatten(jax.tree.structure(shapes), runs_axes(shapes))

        def together(like: Any, axis: int, *each: Any) -> Any:
            return (
                each[0] if like.ndim == each[0].ndim else jnp.stack(each[: like.shape[axis]], axis)
            )

        def apart(run: int, leaf: Any, axis: int, alone: Any) -> Any:
            return leaf if leaf.ndim == alone.ndim else jnp.take(leaf, run, axis, mode="clip")

        batch = (agent, jax.tree.map(together, shapes, axes, *states), visit, *answer)
        offers, after = quickly(_both, *batch)(*batch)
        found = [
            (offers[:, run], jax.tree.map(functools.partial(apart, run), after, axes, self.state))
            for run in range(_COMPARED)
        ]
        self.compare(found, "in a batch")

    @functools.cached_property
    def runs(self) -> list[tuple[Any, Visit, Any, Any]]:
        """A few runs in the same round: each one's state, visit, offer and choice."""
        offer, runs = jnp.arange(self.size, dtype=jnp.int32), []
        for n, visit in enumerate(self.visits[:_COMPARED]):
            visit = changed(visit, features=np.roll(visit.context.features, n, 0))
            state = self.trial.after(self.state, visit, np.asarray(offer), n)
            runs.append((state, visit, offer, jnp.int32(n % 3 - 1)))
        return runs

    def compare(self, found: list[Any], how: str) -> None:
        expected = [(self.trial.select(*run[:2]), self.trial.update(*run)) for run in self.runs]
        differing = sum(not _are_close(*pair) for pair in zip(found, expected, strict=True))
        _require(differing <= 1, f"{differing} of {_COMPARED} rounds came out otherwise {how}")


def _both(agent: Any, state: Any, visit: Visit, offer: Any, choice: Any) -> Any:
    """The agent's own offer, and its state after another."""

    def both(agent: Any) -> Any:
        updated = agent.update(state, visit.context, offer, choice)
        return agent.select(visit.key, state, visit.context), updated

    return across_runs(both, agent, ())(agent)


def _are_equal(left: Any, right: Any) -> bool:
    pairs = zip(named_leaves(left).values(), named_leaves(right).values(), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)


def _check_same_form(before: Any, after: Any) -> None:
    import chex

    was, now = named_leaves(before), named_leaves(after)
    _require(was.keys() == now.keys(), f"update turned the parts {[*was]} into {[*now]}")
    chex.assert_trees_all_equal_shapes_and_dtypes(was, now)


def _check_same_statics(*states: Any) -> None:
    structures = set(map(jax.tree.structure, states))
    _require(len(structures) == 1, "update changes a static field, so each round compiles anew")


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
