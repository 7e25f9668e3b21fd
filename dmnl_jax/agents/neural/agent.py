"""DMNL with a network f for relevance. The method is this project's own, and has no guarantee.

    uᵢ(S) = f(xᵢ) + b + λ·g(S)        with x and g standardised by their running moments

After each choice, it takes one step of the optimiser on a few rounds drawn from its history:

    loss = their mean negative log-likelihood + (a Gaussian prior's penalty) / (rounds held)

The offer is the best assortment for a moving average of the parameters, with Gaussian noise of size
`exploration`/√t on each utility and on λ. Hwang, Kim and Oh (2025) study MNL bandits whose
utilities are not linear.
"""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dmnl_jax.agents import observing
from dmnl_jax.agents.neural import architectures, optimizers, training
from dmnl_jax.agents.neural.architectures import Network
from dmnl_jax.agents.neural.optimizers import LEARNING_RATE
from dmnl_jax.agents.neural.scale import Scale
from dmnl_jax.agents.neural.training import Parameters, Replay, Training
from dmnl_jax.agents.observing import jit_select, jit_update
from dmnl_jax.agents.registry import built_in
from dmnl_jax.agents.traits import Estimate, Traits
from dmnl_jax.arrays import draws
from dmnl_jax.arrays.batching import across_runs
from dmnl_jax.arrays.id_table import IdTable
from dmnl_jax.assortment.lists import best_list
from dmnl_jax.compilation import jaxprs
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import NotGiven, evolve, pytree, real_bytes
from dmnl_jax.core.settings import NON_NEGATIVE, POSITIVE, Auto, FromAuto, Real
from dmnl_jax.model import validation
from dmnl_jax.model.context import Assortment, Context, runs_in
from dmnl_jax.model.diversity import score
from dmnl_jax.model.problem import Problem, check_one_term

_DIVERSITY_NOISE = 3.0  # λ gets more, since a round has data on K items but only one g.


@pytree
class NeuralState:
    """The state of `NeuralDMNL`.

    Attributes:
        problem: what `init` was given.
        round: t, the round about to be played, from 1.
        key: decides which rounds are replayed.
        training: the parameters, with those that offers rest on as `training.average`.
        diversity_weight: λ̂. It is NaN once training has diverged.
        scale: of the features.
        usual_diversity: the mean g of the offers.
        largest_diversity: the largest |g| offered, which is g's unit.
        history: the latest rounds' offered features and g; and their filled positions and choice.
    """

    problem: Problem
    round: Int[Array, ""]
    key: Array
    training: Training
    diversity_weight: Float[Array, "*runs"]
    scale: Scale
    usual_diversity: Float[Array, "*runs"]
    largest_diversity: Float[Array, "*runs"]
    history: IdTable

    @property
    def traits(self) -> Traits:
        return Traits(estimate=lambda state: Estimate(diversity_weight=state.diversity_weight))


@built_in("neural-dmnl", "NeuralDMNL")
@pytree
class NeuralDMNL:
    """Learns a network for relevance, the base rate, and λ of either sign, in any units.

    Each round it takes one step on rounds drawn from its history. It offers the best assortment for
    the recent average of its parameters, with fading noise. The offer is exact under category
    diversity, and otherwise greedy. It ignores ids and the norm bound.

    Attributes:
        network: it maps an item's standardised features to a number. Give an Equinox or a Flax
            module; a function from a key and d to an Equinox module, for a start that differs by
            seed; or a pair `(init, apply)`, Flax's or with `init(key, d)`, whose
            `apply(parameters, x)` maps `[N, d]` to `[N]` or `[N, 1]`. By default, a linear term
            plus one layer of `width` GELU units.
        optimizer: the name of one of Optax's, or any function from a learning rate to an
            optimiser, or an optimiser with a rate of its own.
        learning_rate: "auto" is 0.02.
        regularization: the precision of a prior that holds the network's parameters at their start.
        prior: "fixed" has that precision. "adaptive" multiplies it, for each array of parameters,
            by a factor that falls as the array grows. "auto" is adaptive, unless you give
            `regularization`.
        exploration: in round t, each utility has noise of this standard deviation over √t.
        width: of the default network.
        history: how many of the latest rounds are kept.
        replays: how many of those each step is taken on.
    """

    _: KW_ONLY
    network: Any = None
    optimizer: Any = "adam"
    learning_rate: Real | Auto = settings.real("auto", POSITIVE, also=("auto",))
    regularization: Real = settings.real(NotGiven(1.0), NON_NEGATIVE)
    exploration: Real = settings.real(1.5, NON_NEGATIVE)
    width: int = settings.size(32)
    history: int = settings.size(8192)
    replays: int = settings.size(16)
    prior: str = settings.option("auto", "adaptive", "fixed")
    _has_costly_update = True

    def __post_init__(self) -> None:
        if isinstance(self.prior, FromAuto):
            object.__setattr__(self, "prior", "auto")

    def _check(self) -> None:
        if self.prior == "auto":
            adapts = isinstance(self.regularization, NotGiven)
            object.__setattr__(self, "prior", FromAuto("adaptive") if adapts else "fixed")
        if self.network is not None:
            object.__setattr__(self, "network", architectures.as_setting(self.network))
        object.__setattr__(self, "optimizer", optimizers.as_setting(self.optimizer))
        if architectures.is_pair(self.optimizer) and not isinstance(self.learning_rate, str):
            raise InputError(
                "This optimizer has its own learning rate. To set or sweep learning_rate, pass "
                "the function that makes it, such as optax.sgd."
            )
        if self.optimizer != "adam":  # Optax is slow to import.
            optimizers.check_descends(optimizers.from_setting(self.optimizer, LEARNING_RATE))

    @property
    def traits(self) -> Traits:
        """The capabilities that the simulator reads; see `Traits`."""
        return Traits(
            uses_best_list=True,
            working_memory=self._working_memory,
            ignores_norm_bound=True,
            utilities=self._offer_utilities,
        )

    def init(self, problem: Problem, key: Array) -> NeuralState:
        """A random network, no base utility, and a mildly positive λ."""
        check_one_term(type(self).__name__, problem)
        runs, size = draws.runs_of(key), problem.assortment_size
        of_network, of_replays = draws.round_keys(key, 0, 2)

        def first(self: NeuralDMNL, key: Array) -> Training:
            start = training.first_parameters(self._network(), key, problem.dim)
            return Training(start, start, start, self._optimizer(start).init(start))

        started, zeros = _each_run(first, runs)(self, of_network), jnp.zeros(runs)
        history = IdTable.zeros(self.history, size * problem.dim + 1, size + 1, runs)
        weight, scale = zeros + started.average.diversity_weight, Scale.empty(problem.dim, runs)
        return NeuralState(
            problem, jnp.int32(1), of_replays, started, weight, scale, zeros, zeros, history
        )

    @jit_step
    def utilities(self, state: NeuralState, context: Context) -> Float[Array, "N *runs"]:
        """The estimate of each item's utility without λ·g, `[N]`."""
        validation.check_context(state.problem, context)
        x = state.scale.standardised(jnp.where(context.mask[:, None], context.features, 0))

        def estimates(trained: Training, x: Array) -> Array:
            return training.utilities(self._network(), trained.average, x)

        found: Array = _each_run(estimates, runs_in(context))(state.training, x)
        return found - state.diversity_weight * state.usual_diversity

    @jit_select
    def select(self, key: Array, state: NeuralState, context: Context) -> Assortment:
        """Sₜ, `[K]`, best item first."""
        problem, spread = state.problem, self.exploration / jnp.sqrt(state.round.astype(float))
        noise = draws.normal(key, 0, (len(context.features) + 1,)) * spread
        weight_noise = _DIVERSITY_NOISE * noise[0] / _unit(state)
        utilities = (
            self.utilities(state, context) + noise[1:] - weight_noise * state.usual_diversity
        )
        weight = state.diversity_weight + weight_noise
        return best_list(utilities, weight, context, problem)

    @jit_update
    def update(
        self, state: NeuralState, context: Context, assortment: Assortment, choice: Array
    ) -> NeuralState:
        """The state after the user chose position `choice` of `assortment`, or `NO_CHOICE`."""
        offer = observing.offer_in(state.problem, context, assortment)
        state = self._with_round(evolve(state, scale=state.scale.after(context)), offer, choice)
        held = jnp.minimum(state.round, self.history)

        def step(self: NeuralDMNL, so_far: Training, replay: Replay, outside_weight: Real) -> Any:
            adapts = self.prior == "adaptive"
            factors = training.adapted_precisions(so_far, held) if adapts else None
            given = (self._network(), replay, so_far.first, held, self.regularization, factors)
            loss = functools.partial(training.loss, *given, outside_weight)
            optimizer = self._optimizer(so_far.latest)
            return training.trained(self._network(), so_far, optimizer, loss, state.round)

        given = (state.training, self._replay(state, held), state.problem.outside_weight)
        trained, is_finite = _each_run(step, runs_in(context))(self, *given)
        is_finite &= jnp.isfinite(state.diversity_weight)
        weight = jnp.where(is_finite, trained.average.diversity_weight / _unit(state), jnp.nan)
        return evolve(state, round=state.round + 1, training=trained, diversity_weight=weight)

    def _offer_utilities(self, state: NeuralState, offer: Context) -> Array:
        g = score(state.problem.diversity, offer)
        return self.utilities(state, offer) + state.diversity_weight * g

    def _with_round(self, state: NeuralState, offer: Context, choice: Array) -> NeuralState:
        runs, usual = runs_in(offer), state.usual_diversity
        g = jnp.where(offer.mask.any(0), score(state.problem.diversity, offer), usual)
        x = jnp.where(offer.mask[:, None], offer.features, 0).astype(float)
        reals = jnp.concatenate([x.reshape(-1, *runs), g[None]])
        wholes = jnp.concatenate([offer.mask.astype(jnp.int32), jnp.int32(choice)[None]])
        # Like an update that overflows, a row that is not finite must leave nothing behind.
        row = jnp.where(jnp.isfinite(reals).all(0), (state.round - 1) % self.history, -1)
        return evolve(
            state,
            usual_diversity=usual + (g - usual) / state.round,
            largest_diversity=jnp.maximum(state.largest_diversity, jnp.abs(g)),
            history=state.history.written(row[None], reals[None], wholes[None]),
        )

    def _replay(self, state: NeuralState, held: Array) -> Replay:
        rows = draws.integers(draws.keys_at(state.key, state.round, 0), 0, (self.replays,), held)
        reals, wholes = state.history.read(rows)
        x = state.scale.standardised(reals[:, :-1].reshape(-1, *state.scale.mean.shape))
        g = (reals[:, -1] - state.usual_diversity) / _unit(state)
        return Replay(x, g, wholes[:, :-1] > 0, wholes[:, -1])

    def _working_memory(self, problem: Problem, context: Context) -> int:
        """All that the network computes, kept for the backward pass, and its gradients."""
        network = self._network()
        rows = self.replays * problem.assortment_size + len(context.features)
        key = jax.eval_shape(draws.seed_key, np.uint32(0))
        parameters = jax.eval_shape(lambda key: network.init(key, problem.dim), key)
        x = jax.ShapeDtypeStruct((rows, problem.dim), jnp.result_type(float))
        forward = jax.make_jaxpr(functools.partial(network.apply))(parameters, x)
        return 2 * real_bytes() * jaxprs.numbers_computed(forward.jaxpr)

    def _network(self) -> Network:
        if self.network is None:
            return architectures.perceptron(self.width)
        return architectures.from_setting(self.network)

    def _optimizer(self, parameters: Parameters) -> Any:
        rate = LEARNING_RATE if isinstance(self.learning_rate, str) else self.learning_rate
        made = optimizers.from_setting(self.optimizer, rate)
        return made if self.optimizer == "adam" else optimizers.fitted_to(made, parameters)


def _each_run(function: Callable[..., Any], runs: tuple[int, ...]) -> Callable[..., Any]:
    """Networks and optimisers are written for one run."""
    return across_runs(lenient(function), function, runs)


def _unit(state: NeuralState) -> Array:
    return jnp.where(state.largest_diversity > 0, state.largest_diversity, 1)
