"""Carries a saved state over to new settings, or says why it cannot."""

import dataclasses
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.agents import carrying
from dmnl_jax.agents.protocol import Agent, first_state
from dmnl_jax.arrays import draws
from dmnl_jax.checks.equality import are_equal
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import strongly_typed
from dmnl_jax.model.diversity import parts_of
from dmnl_jax.model.example import example_items, with_attributes
from dmnl_jax.model.problem import Problem, diversity_of
from dmnl_jax.stored.descriptions import describe, differences

_WHY_FIXED = {
    "dim": "each weight belongs to one feature",
    "user_dim": "each weight belongs to one user feature",
    "diversity": "λ belongs to one g",
    "outside_weight": "the utilities were learned against it",
}


@dataclasses.dataclass(frozen=True)
class SettingsChange:
    """The change from the agent and problem that were saved to those that `load` was given."""

    saved_agent: Agent
    saved_problem: Problem
    agent: Agent
    problem: Problem
    seed: int

    def saved_template(self) -> object:
        """A state with the structure, shapes and types of the saved one."""
        return self._initial_state(self.saved_agent, self.saved_problem)

    @lenient
    def applied_to(self, state: object) -> object:
        state = strongly_typed(state)
        if describe(self.saved_agent) != describe(self.agent):
            initial = self._initial_state(self.agent, self.saved_problem)
            if not are_equal(self.saved_template(), initial):
                self._refuse("these settings decide what the state holds, or how it starts")
            state = carrying.to_agent(state, self.saved_agent, self.agent)
        if describe(self.saved_problem) != describe(self.problem):
            self._check_problem()
            state = self._for_new_problem(state)
        return state

    def _initial_state(self, agent: Agent, problem: Problem) -> object:
        return strongly_typed(first_state(agent, problem, draws.seed_key(jnp.uint32(self.seed))))

    def _refuse(self, reason: str) -> NoReturn:
        changes = differences(describe(self.saved_agent), describe(self.agent))
        changes += differences(describe(self.saved_problem), describe(self.problem))
        raise InputError(
            f"What was learned cannot carry over, since {reason}: {'; '.join(changes)}. Make a new "
            "agent, and warm_start it from the journal."
        )

    def _check_problem(self) -> None:
        before, after = strongly_typed(self.saved_problem), strongly_typed(self.problem)
        for name, reason in _WHY_FIXED.items():
            if describe(getattr(before, name)) != describe(getattr(after, name)):
                self._refuse(reason)
        for name in ("num_ids", "num_users"):
            old, new = getattr(self.saved_problem, name), getattr(self.problem, name)
            if (old is None) != (new is None) or (old or 0) > (new or 0):
                self._refuse(f"a table of {name} can only grow, and not come or go")

    def _for_new_problem(self, state: object) -> Any:
        factor = self._diversity_factor()
        initial = [self._initial_state(self.agent, p) for p in (self.saved_problem, self.problem)]
        if len({jax.tree.structure(each, carrying.is_known) for each in (state, *initial)}) > 1:
            self._refuse("this agent's state has another form then")

        def carried(part: object, old_initial: object, new_initial: object) -> object:
            if carrying.is_known(part):
                return carrying.to_problem(part, new_initial, factor, self._refuse)
            if not are_equal(old_initial, new_initial):
                self._refuse("the shape or the start of this agent's state depends on the problem")
            if np.any(factor != 1):
                self._refuse(
                    "g is scaled by K, and this agent's λ cannot follow; use normalize=False"
                )
            return part

        return jax.tree.map(carried, state, *initial, is_leaf=carrying.is_known)

    def _diversity_factor(self) -> Any:
        """The factor by which the new K scales g or each of its terms, on some made-up offers."""
        problems = self.saved_problem, self.problem
        sizes = [problem.assortment_size for problem in problems]
        if self.problem.diversity is None or sizes[0] == sizes[1]:
            return 1.0
        if self.saved_problem.terms != self.problem.terms:
            self._refuse("this g has other terms under another K")
        try:
            old, new = (_sample_scores(problem, min(sizes)) for problem in problems)
        except (TypeError, ValueError):
            self._refuse("it cannot be told how this g changes with K")
        products, squares = (new * old).sum(0), (old * old).sum(0)
        factor = np.divide(products, squares, out=np.ones_like(squares), where=squares > 0)
        if not (np.all(factor > 0) and np.allclose(new, factor * old, rtol=1e-4)):
            self._refuse("this g changes with K by more than a factor")
        return np.where(abs(factor - 1) < 1e-6, 1.0, factor)


def _sample_scores(problem: Problem, num_items: int) -> NDArray[np.float64]:
    """g of fixed offers of 1 to `num_items` items, each padded to K positions."""
    items, positions = example_items(num_items, problem.dim), jnp.arange(problem.assortment_size)
    offers = (items.take(jnp.where(positions <= last, positions, -1)) for last in range(num_items))
    names = [name for name in parts_of(problem.diversity) if name is not None]
    return np.array([diversity_of(problem, with_attributes(x, names)) for x in offers], np.float64)
