"""What every built-in agent's steps share: their `jit`, their checks, and a round's regressors."""

import functools
from typing import Any, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dmnl_jax.agents.protocol import first_state
from dmnl_jax.arrays import draws, vmap_rule
from dmnl_jax.arrays.axes import row_indices
from dmnl_jax.compilation import forms
from dmnl_jax.compilation.jit import F, jit_step
from dmnl_jax.core.capabilities import Capability, declares
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import PyTree, evolve, shapes_of
from dmnl_jax.core.settings import Real, has_refused_setting, is_traced, nan_unless
from dmnl_jax.model.choice import BASE_RATE_PRECISION, Observation
from dmnl_jax.model.context import NO_CHOICE, Assortment, Context, runs_in
from dmnl_jax.model.problem import Problem, diversity_of
from dmnl_jax.model.validation import (
    check_assortment,
    check_choice,
    check_context,
    check_ids,
    check_user,
)
from dmnl_jax.model.weights import HasWeights, WeightLayout

_NO_SUCH_ITEM = -2


def jit_select(select: F) -> F:
    """`jit` for an agent's `select`. With a refused setting, its offer is one that `step` fails."""

    @functools.wraps(select)
    def marked(self: Any, key: Array, state: PyTree, context: Context) -> Any:
        if isinstance(key, jax.Array) and key.dtype == np.uint32:  # From `jax.random.PRNGKey`.
            key = jax.random.wrap_key_data(key)
        assortment = _called(select, self, (key,), state, context)
        if not forms.is_users_program():  # Ours look at the settings once, before round 1.
            return assortment
        return jnp.where(has_refused_setting((self, state)), _NO_SUCH_ITEM, assortment)

    return declares(Capability.REPORTS_EXPLORATION)(cast(F, jit_step(marked)))


def jit_update(update: F) -> F:
    """`jit` for an agent's `update`, with its offer and choice checked where they can be read.

    With a refused setting, the weights that it returns are NaN.
    """

    @functools.wraps(update)
    def marked(self: Any, state: PyTree, context: Context, assortment: Any, choice: Any) -> Any:
        after = _called(update, self, (), state, context, assortment, choice)
        if not forms.is_users_program():
            return after
        is_sound, most_axes = ~has_refused_setting((self, state)), 1 + len(runs_in(context))
        vectors = {
            name: nan_unless(is_sound, x)
            for name, x in vars(after).items()
            if isinstance(x, jax.Array) and x.dtype.name.startswith("float") and x.ndim <= most_axes
        }
        return evolve(after, **vectors)

    compiled = jit_step(marked)

    @functools.wraps(update)
    def checked(self: Any, state: PyTree, context: Context, assortment: Any, choice: Any) -> Any:
        if not is_traced((assortment, choice)) and np.ndim(assortment) == 1:
            check_assortment(assortment, len(context.features))
            check_choice(np.asarray(assortment).tolist(), choice)
            if context.ids is not None and state.problem.num_ids is not None:
                check_ids(state.problem, context)
            if context.user_id is not None and state.problem.num_users is not None:
                check_user(state.problem, context)
        return compiled(self, state, context, assortment, choice)

    return declares(Capability.COMPILED)(cast(F, checked))


def _called(
    method: Any, agent: Any, before: tuple[Array, ...], state: Any, context: Context, *after: Any
) -> Any:
    """`method(agent, *before, state, context, *after)`, which a user's `vmap` runs as a batch."""
    arguments = (agent, *before, state, context, *after)
    problem = getattr(state, "problem", state)
    is_one_run = isinstance(problem, Problem) and np.ndim(problem.norm_bound) == 0
    if not (forms.is_users_program() and is_one_run) or forms.are_many(problem.dim):
        return method(*arguments)
    settings = shapes_of((agent, problem))
    each_runs = shapes_of((before, context, after, jax.eval_shape(draws.seed_key, np.uint32(0))))

    def in_batch(runs: int) -> PyTree:
        agents, problems = vmap_rule.settings_in_batch(settings, runs)
        before, contexts, after, keys = vmap_rule.one_for_each_run(each_runs, runs)
        states = jax.eval_shape(first_state, agents, problems, keys)
        return agents, *before, states, contexts, *after

    return vmap_rule.call(method, arguments, in_batch)


def offer_in(problem: Problem, context: Context, assortment: Assortment) -> Context:
    check_context(problem, context)
    expected = (problem.assortment_size, *runs_in(context))
    if (assortment := jnp.asarray(assortment)).shape != expected:
        raise InputError(
            f"assortment must have shape {expected}, padded with -1, not {assortment.shape}."
        )
    return context.take(assortment)


def observation(
    problem: Problem, offer: Context, choice: Array, layout: WeightLayout
) -> Observation:
    """The offer's regressors z for weights of this `layout`, and the user's `choice`."""
    g = diversity_of(problem, offer) if layout.has_diversity else 0.0
    z = layout.regressors(offer.features.astype(float), g)
    return Observation(jnp.where(offer.mask[:, None], z, 0), offer.mask, jnp.asarray(choice))


class LinearState(HasWeights, Protocol):
    @property
    def problem(self) -> Problem: ...

    @property
    def layout(self) -> WeightLayout: ...


def linear_utilities(state: LinearState, offer: Context) -> Array:
    """z·w for each position."""
    observed = observation(state.problem, offer, jnp.int32(NO_CHOICE), state.layout)
    return observed.utilities(state.weights)


def penalties(ridge: Real, layout: WeightLayout, problem: Problem) -> Real:
    """The prior precision of each weight: `ridge`, but a weak one for any base utility."""
    if not layout.has_base:
        return ridge
    is_base = row_indices(layout.size, jnp.shape(problem.norm_bound)) == 0
    return jnp.where(is_base, BASE_RATE_PRECISION, ridge)
