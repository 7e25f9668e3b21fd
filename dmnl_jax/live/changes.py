"""A saved state under new settings: what carries over, and why the rest cannot."""

import dataclasses
import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from dmnl_jax.agents import carrying
from dmnl_jax.agents.protocol import first_state
from dmnl_jax.arrays import draws
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import strongly_typed
from dmnl_jax.model.context import Context
from dmnl_jax.model.diversity import score
from dmnl_jax.model.problem import Problem
from dmnl_jax.stored.descriptions import describe, differences
from dmnl_jax.stored.states import named_leaves

_FIXED = {
    "dim": "each weight belongs to one feature",
    "user_dim": "each weight belongs to one user feature",
    "diversity": "λ belongs to one g",
    "outside_weight": "the utilities were learned against it",
}


@dataclasses.dataclass(frozen=True)
class Change:
    """From the agent and the problem that were saved to those that are given."""

    saved_agent: Any
    saved_problem: Problem
    agent: Any
    problem: Problem
    seed: int

    def saved_form(self) -> Any:
        """A state of the shapes that the file has."""
        return self._first(self.saved_agent, self.saved_problem)

    @lenient
    def applied(self, state: Any) -> Any:
        state = strongly_typed(state)
        if describe(self.saved_agent) != describe(self.agent):
            state = self._for_agent(state)
        if describe(self.saved_problem) != describe(self.problem):
            state = self._for_problem(state)
        return state

    def _first(self, agent: Any, problem: Problem) -> Any:
        return strongly_typed(first_state(agent, problem, draws.seed_key(jnp.uint32(self.seed))))

    def _refuse(self, reason: str) -> NoReturn:
        pairs = (self.saved_agent, self.agent), (self.saved_problem, self.problem)
        found = [words for pair in pairs for words in differences(*map(describe, pair))]
        raise InputError(
            f"What was learned cannot carry over, since {reason}: {'; '.join(found)}. Make a new "
            "agent, and warm_start it from the journal."
        )

    def _for_agent(self, state: Any) -> Any:
        if not _are_equal(self.saved_form(), self._first(self.agent, self.saved_problem)):
            self._refuse("these settings decide what the state holds, or how it starts")
        return carrying.to_agent(state, self.saved_agent, self.agent)

    def _for_problem(self, state: Any) -> Any:
        for name, reason in _FIXED.items():
            was, now = (
                getattr(p, name) for p in map(strongly_typed, (self.saved_problem, self.problem))
            )
            if describe(was) != describe(now):
                self._refuse(reason)
        for name in ("num_ids", "num_users"):
            was, now = getattr(self.saved_problem, name), getattr(self.problem, name)
            if (was is None) != (now is None) or (was or 0) > (now or 0):
                self._refuse(f"a table of {name} can only grow, and not come or go")
        factor = self._factor()
        firsts = [self._first(self.agent, p) for p in (self.saved_problem, self.problem)]
        if len({jax.tree.structure(each, carrying.is_known) for each in (state, *firsts)}) > 1:
            self._refuse("this agent's state has another form then")
        return jax.tree.map(
            functools.partial(self._carried, factor), state, *firsts, is_leaf=carrying.is_known
        )

    def _carried(self, factor: float, node: Any, was_first: Any, first: Any) -> Any:
        """A part of the state, which starts as `first` under the new problem."""
        if carrying.is_known(node):
            return carrying.to_problem(node, first, factor, self._refuse)
        if not _are_equal(was_first, first):
            self._refuse("the shape or the start of this agent's state depends on the problem")
        if factor != 1:
            self._refuse("g is scaled by K, and this agent's λ cannot follow; use normalize=False")
        return node

    def _factor(self) -> float:
        """What g is multiplied by, where it is normalised by K. Some offers are scored to see."""
        sizes = self.saved_problem.assortment_size, self.problem.assortment_size
        if (g := self.problem.diversity) is None or sizes[0] == sizes[1]:
            return 1.0
        try:
            was, now = (_some_scores(g, self.problem.dim, size, min(sizes)) for size in sizes)
        except (TypeError, ValueError):
            self._refuse("it cannot be told how this g changes with K")
        factor = float(now @ was / (was @ was)) if was.any() else 1.0
        if not (factor > 0 and np.allclose(now, factor * was, rtol=1e-4)):
            self._refuse("this g changes with K by more than a factor")
        return 1.0 if abs(factor - 1) < 1e-6 else factor


def _some_scores(g: Any, dim: int, size: int, most: int) -> Any:
    """g in `size` places, of the same made-up offers of 1 to `most` items."""
    rows, places = jnp.arange(most), jnp.arange(size)
    x = jnp.asarray(np.random.default_rng(0).random((most, dim + 3)))
    items = Context(x[:, 3:], 2 * rows // 3, levels=x[:, :3], revenues=1.0 + rows, ids=rows)
    offers = (items.take(jnp.where(places <= last, places, -1)) for last in range(most))
    return np.array([score(g, offer) for offer in offers], np.float64)


def _are_equal(left: Any, right: Any) -> bool:
    if len({*map(jax.tree.structure, (left, right))}) > 1:
        return False
    pairs = zip(named_leaves(left).values(), named_leaves(right).values(), strict=True)
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
