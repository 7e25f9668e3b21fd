"""`reset` and `step`: an environment's rounds one at a time, for a loop of one's own."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from dmnl_jax.arrays import draws, vmap_rule
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.grids import grid_shape
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import PyTree, evolve, is_key, pytree, shapes_of, strongly_typed
from dmnl_jax.core.settings import check_option, has_refused_setting, is_traced, nan_unless
from dmnl_jax.environments.protocol import Environment, Truth, Turn
from dmnl_jax.environments.shared_settings import known_monotone
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.validation import check_assortment
from dmnl_jax.simulation import faults
from dmnl_jax.simulation.arguments import check_protocol, check_seed
from dmnl_jax.simulation.faults import Cause
from dmnl_jax.simulation.seeded_environment import (
    AGENT,
    OPTIMA,
    SeededEnvironment,
    optimum_for,
    with_nan_where,
)


@pytree
class EnvironmentState:
    """A run before a round. It holds the truth, so an agent should see only its `context`.

    Attributes:
        key: the run's, from which every draw follows.
        round: t, the round about to be played, from 1.
        truth: all that the environment hides. Where tastes change, `truth.at(round)` is round t's.
        context: the items of round t.
        optimum: how S* is found: "exact", "enumeration", "local-search" or "greedy".
    """

    key: Array
    round: Int[Array, ""]
    truth: Any
    context: Context
    optimum: str

    @property
    def select_key(self) -> Array:
        """The key that `simulate` gives an agent's `select` in this round."""
        return _agent_key(self.key, self.round)

    @property
    def init_key(self) -> Array:
        """The key that `simulate` gives an agent's `init`, if that takes one."""
        return _agent_key(self.key, jnp.zeros_like(self.round))


@jit_step
def _agent_key(key: Array, round: Array) -> Array:
    return draws.keys_at(key, AGENT, round)


@lenient
def reset(
    environment: Environment, seed: int | Array = 0, *, optimum: str = "auto"
) -> tuple[EnvironmentState, Context]:
    """The state before round 1, and that round's items. It works under `jit`, `vmap` and `scan`.

    Args:
        environment: as for `simulate`, but with no grid of settings.
        seed: a whole number from 0 to 2³² - 1, or a JAX key. The seed n and `jax.random.key(n)`
            both give the run that `simulate` plays for n.
        optimum: as for `simulate`.
    """
    check_protocol("environment", environment)
    check_option("optimum", optimum, OPTIMA)
    state = _reset(environment, _key_of(seed), optimum, known_monotone(environment))
    return state, state.context


@lenient
def step(
    environment: Environment, state: EnvironmentState, assortment: Assortment
) -> tuple[EnvironmentState, Context, Turn]:
    """Offer `assortment` `[K]`: the next state, the next round's items, and this round's `Turn`.

    The choice is reported at once. Holding it back, as `Problem.feedback_delay` and
    `feedback_batch` ask, is up to the loop that calls this.

    An offer must list distinct available items within the cap, padded with -1. Any other raises
    `InputError`. Under `jit`, `vmap` or `scan` it is not shown to the user instead: the turn has
    `allowed` false, no choice, and NaN for its reward and regret.
    """
    _check_state(state)
    if not is_traced(assortment):
        check_assortment(assortment, len(state.context.features))
    after, turn, cause = _step(environment, state, jnp.asarray(assortment))
    if not is_traced(cause) and (cause := Cause(int(cause))):
        fault = f"In round {int(state.round):,}, {faults.DESCRIPTIONS[cause]}"
        if not turn.allowed:
            raise InputError(f"{fault}: {np.asarray(assortment).tolist()}.")
        warnings.warn(f"{fault}. Its reward and regret are NaN.", ResultWarning, stacklevel=3)
    return after, after.context, turn


@lenient
def optimal_assortment(environment: Environment, state: EnvironmentState) -> Assortment:
    """S* of the round about to be played, `[K]`: the offer that has no regret.

    It is found by `state.optimum`, so with "greedy" or "local-search" a better one may exist. In a
    reactive environment it is the best for this round alone.
    """
    _check_state(state)
    best: Assortment = _optimal_assortment(environment, state)
    return best


def _key_of(seed: Any) -> Array:
    is_array = isinstance(seed, jax.Array | np.ndarray)
    if is_array and seed.dtype == np.uint32 and seed.shape == (2,):  # As from jax.random.PRNGKey.
        seed = jax.random.wrap_key_data(seed, impl="threefry2x32")
    if not (is_array and is_key(seed)):
        return draws.seed_key(jnp.asarray(check_seed(seed)[0]))
    if seed.shape:
        raise InputError(f"seed must be one key, not {seed.size}. For many, use vmap.")
    if (words := jax.random.key_data(seed)).shape != (2,):  # Of another generator than ours.
        words = jax.random.bits(seed, (2,), jnp.uint32)
    key: Array = jax.random.wrap_key_data(words, impl="threefry2x32")
    return key


def _check_state(state: PyTree) -> None:
    if not isinstance(state, EnvironmentState):
        raise InputError(f"state must be the one from reset or step, not {type(state).__name__}.")
    if jnp.ndim(state.round):
        raise InputError(f"state holds {jnp.size(state.round)} runs. To step them all, use vmap.")


def _check_is_one_run(environment: Environment) -> None:
    if grid := grid_shape(environment):
        raise InputError(
            f"reset and step play one run, but the settings make a grid of shape {grid}. Use vmap."
        )


@functools.partial(jit_step, static_argnums=(2, 3))
def _reset(environment: Environment, key: Array, optimum: str, monotone: bool | None) -> Any:
    _check_is_one_run(environment)
    env = SeededEnvironment(environment, key, None, monotone)
    state = _first_state(env, optimum)
    truth = state.truth
    optimum = optimum_for(optimum, environment, env.demand(truth, state.round, state.context))
    if isinstance(truth, Truth):
        truth = evolve(truth, weights=nan_unless(~has_refused_setting(environment), truth.weights))
    return strongly_typed(evolve(state, truth=truth, optimum=optimum))


def _first_state(env: SeededEnvironment, optimum: str) -> EnvironmentState:
    truth, round = env.first_truth(), jnp.int32(1)
    return EnvironmentState(env.key, round, truth, env.context(truth, round), optimum)


@jit_step
def _step(environment: Environment, state: EnvironmentState, assortment: Assortment) -> Any:
    _check_is_one_run(environment)
    if assortment.dtype.kind == "u":  # The largest would turn into padding.
        assortment = jnp.minimum(assortment.astype(jnp.uint32), 2**31 - 1).astype(jnp.int32)
    settings, each_runs = shapes_of((environment, (state.key, assortment)))
    optimum = state.optimum

    def first_states(environments: Environment, keys: Array) -> EnvironmentState:
        return _first_state(SeededEnvironment(environments, keys, None, None), optimum)

    def in_batch(runs: int) -> PyTree:
        environments = vmap_rule.settings_in_batch(settings, runs)
        keys, assortments = vmap_rule.one_for_each_run(each_runs, runs)
        return environments, jax.eval_shape(first_states, environments, keys), assortments

    return vmap_rule.call(_next_state, (environment, state, assortment), in_batch)


def _next_state(environment: Environment, state: EnvironmentState, assortment: Assortment) -> Any:
    # The state's own λ* picks the rule, so a state need hold no static fact of it.
    env = SeededEnvironment(environment, state.key, state.optimum, monotone=None)
    setup = env.set_up(state.truth, state.round, state.context)
    truth, turn, found = env.step(state.truth, state.round, setup, assortment)
    context = strongly_typed(env.context(truth, state.round + 1))
    after = evolve(state, round=state.round + 1, truth=truth, context=context)
    cause = faults.first_of({Cause.SETTING: has_refused_setting(environment)} | found)
    return after, with_nan_where(turn, cause > 0), cause


@jit_step
def _optimal_assortment(environment: Environment, state: EnvironmentState) -> Any:
    _check_is_one_run(environment)
    env = SeededEnvironment(environment, state.key, state.optimum, monotone=None)
    return env.best_assortment(env.demand(state.truth, state.round, state.context))
