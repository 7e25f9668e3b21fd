"""`rollout`: one run, with everything that happened in it."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.agents.protocol import Agent
from dmnl_jax.agents.python import check_is_pure, name_of_agent
from dmnl_jax.arrays.batching import only_run
from dmnl_jax.compilation import forms, programs
from dmnl_jax.compilation.compiler import Target
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core import jax_settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.grids import grid_shape
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import PyTree, evolve, pytree
from dmnl_jax.core.settings import POSITIVE, is_traced
from dmnl_jax.environments.protocol import Environment, as_truth, reacts
from dmnl_jax.model.context import GUEST, Context
from dmnl_jax.simulation import faults, loop
from dmnl_jax.simulation.arguments import check_seed
from dmnl_jax.simulation.blocks import FixedLoop
from dmnl_jax.simulation.derivatives import decided_by_offers
from dmnl_jax.simulation.interaction import Batch, Carry
from dmnl_jax.simulation.preflight import Preflight
from dmnl_jax.simulation.python_loop import PythonLoop
from dmnl_jax.simulation.resources import DEFAULT_MEMORY
from dmnl_jax.simulation.result_warnings import warn_of_failures
from dmnl_jax.simulation.seeded_environment import with_nan_where
from dmnl_jax.simulation.simulate import experiment_of

if TYPE_CHECKING:
    import pandas as pd

_OF_EACH_TURN = ("context", "assortment", "choice", "probabilities", "reward", "regret")


@pytree
class History:
    """A run, round by round. Nothing in it is summed.

    Attributes:
        context: each round's items, with T before every array's shape.
        assortment: the offers, `[T, K]`, padded with -1.
        choice: the position chosen, or `NO_CHOICE`, `[T]`.
        probabilities: of each position, `[T, K]`.
        reward: R(Sₜ), `[T]`.
        regret: R(S*) - R(Sₜ), `[T]`.
        state: the agent's, after the last round. For a `PythonAgent`, its object.
        true_weights: w* = [θ*, λ*] in round 1, `[d + 1]`.
        truth: all that the environment hid. Where tastes change, `truth.at(t)` is round t's.
        finite: false if the run failed, as in `Trace`. Its rounds are kept, to show why.
        optimum: how S* was found.
        last_truth: in a reactive environment, the truth after the last round. `truth` is the first.
        regret_is_myopic: whether the environment reacts, as in `Trace`.
    """

    context: Context
    assortment: Int[Array, "T K"]
    choice: Int[Array, " T"]
    probabilities: Float[Array, "T K"]
    reward: Float[Array, " T"]
    regret: Float[Array, " T"]
    state: PyTree
    true_weights: Float[Array, " d+1"]
    truth: Any
    finite: Bool[Array, ""]
    optimum: str
    last_truth: Any = None
    regret_is_myopic: bool = False

    def to_log(self) -> "pd.DataFrame":
        """A row for each item offered, which `fit_log` reads. The features are x0, x1, ….

        The item is its id, or without ids its row of the round. Each generation of an id has a
        number of its own. Where the environment has them, there are the columns position, user, and
        user_v0, user_v1, …, which are `read_log`'s `user_features`. Each attribute has a column.
        A fit's λ is on the scale of unnormalised g.
        """
        import pandas as pd

        if self.assortment.ndim != 2:
            raise InputError("to_log takes the history of one run. Pick one with jax.tree.map.")
        visit, place = np.nonzero((assortment := np.asarray(self.assortment)) >= 0)
        item = assortment[visit, place]
        log: dict[str, Any] = {"visit": visit + 1, "item": self._item_numbers()[visit, item]}
        if self.context.categories is not None:
            log["category"] = np.asarray(self.context.categories)[visit, item]
        for name, values in (self.context.attributes or {}).items():
            log[name] = np.asarray(values)[visit, item]
        if as_truth(self.truth).position_decay is not None:
            log["position"] = (assortment >= 0).cumsum(1)[visit, place]
        log["chosen"] = (np.asarray(self.choice)[visit] == place).astype(int)
        if self.context.user_id is not None:
            users = np.asarray(self.context.user_id)[visit]
            log["user"] = pd.arrays.IntegerArray(users, users == GUEST)
        if self.context.user_features is not None:
            of_users = np.asarray(self.context.user_features, float)[visit]
            log |= {f"user_v{n}": column for n, column in enumerate(of_users.T)}
        features = np.asarray(self.context.features)[visit, item].astype(float)
        return pd.DataFrame(log | {f"x{n}": column for n, column in enumerate(features.T)})

    def _item_numbers(self) -> Any:
        if self.context.ids is None:
            return np.indices(self.context.features.shape[:2])[1]
        ids = np.asarray(self.context.ids, np.int64)
        if self.context.generations is None:
            return ids
        return ids + (ids.max() + 1) * np.asarray(self.context.generations, np.int64)


@lenient
def rollout(
    environment: Environment,
    agent: Agent,
    horizon: int,
    seed: int | Array = 0,
    *,
    optimum: str = "auto",
    memory: float = DEFAULT_MEMORY,
) -> History:
    """The run that `simulate` plays for `seed`. It works under `jit` and `vmap`.

    Args:
        environment: as for `simulate`, but with no grid of settings.
        agent: the same.
        horizon: T, the number of rounds.
        seed: a whole number from 0 to 2³² - 1.
        optimum: as for `simulate`.
        memory: the most bytes that the history may take.
    """
    experiment, runs = experiment_of(environment, agent, horizon, check_seed(seed), optimum=optimum)
    if grid := grid_shape((environment, agent)):
        raise InputError(f"rollout plays one run, but the settings make a grid of shape {grid}.")
    preflight = experiment.preflight()
    _check_memory(preflight, environment.problem.assortment_size, experiment.horizon, memory)
    batch = experiment.batch(runs[:, None], preflight.optimum)

    if is_traced((batch, jax.device_put(0))):
        check_is_pure(agent)
        return decided_by_offers(_play(batch)[0], ("reward", "regret", "probabilities"), agent)
    device = jax_settings.default_devices()[0]
    target = Target(device, forms.in_form.value or forms.form_for(device.platform))
    target = target.for_features(preflight.dim)
    with jax_settings.isolated_on(device):
        if preflight.in_python:
            history, failures = _play_in_python(batch, target, preflight.fingerprint)
        else:
            program = programs.compiled(target, _play, batch, fingerprint=preflight.fingerprint)
            history, failures = program(jax.tree.leaves(batch))
    round, cause = np.asarray(failures)
    warn_of_failures(name_of_agent(agent), experiment.seeds, round, faults.in_words(cause))
    return history


def _check_memory(preflight: Preflight, size: int, horizon: int, memory: float) -> None:
    POSITIVE.check("memory", memory)
    each_round = preflight.footprint.context + 8 * (2 * size + 3)
    if (needed := horizon * each_round + preflight.footprint.run) > memory:
        is_state = preflight.footprint.run > needed / 2
        sizes = (is_state and preflight.footprint.large_sizes) or "the horizon"
        raise InputError(
            f"This history needs about {needed / 1e9:,.3g} GB, and the budget is "
            f"{memory / 1e9:,.3g} GB. Lower {sizes}, "
            "raise memory, or record a metric of your own in simulate."
        )


@jit_step
def _play(batch: Batch) -> tuple[History, Array]:
    assert batch.horizon is not None
    ends, fixed = jnp.array([batch.horizon], jnp.int32), FixedLoop(1, batch.horizon)

    def play() -> Any:
        with forms.with_open_loops():
            return loop.run_chunk(batch, None, ends, fixed=fixed, keep_turns=True)

    last, _, failures, turns = forms.by_platform(play)
    return _history(batch, jax.tree.map(lambda x: x[0], turns), last, failures), failures


def _play_in_python(batch: Batch, target: Target, fingerprint: Any) -> tuple[History, Any]:
    assert batch.horizon is not None
    target = dataclasses.replace(target, form=loop.form_for_agent(target.form, batch.agent))
    run = PythonLoop(batch, 1, target, fingerprint, keep_turns=True)
    # Copies, since each of JAX's small arrays would hold far more memory than its numbers.
    each = [jax.tree.map(np.array, run.next_round()) for _ in range(batch.horizon)]
    turns, failures = jax.tree.map(lambda *rounds: np.stack(rounds), *each), run.record()[1]
    history = jit_step(_history)(batch, turns, run.carry, failures)
    return evolve(history, state=run.agents[0]), failures


def _history(batch: Batch, turns: Any, last: Carry, failures: Any) -> History:
    assert batch.optimum is not None
    truth = batch.seeded_environment().first_truth()
    turns = with_nan_where(turns, failures[1] == faults.Cause.SETTING)
    history = History(
        **{name: getattr(turns, name) for name in _OF_EACH_TURN},
        state=last.state,
        true_weights=truth.weights,
        truth=truth,
        finite=failures[1] == faults.Cause.NONE,
        optimum=batch.optimum,
        last_truth=last.truth,
        regret_is_myopic=reacts(batch.environment),
    )
    return only_run(history)
