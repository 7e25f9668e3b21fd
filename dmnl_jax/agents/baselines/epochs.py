"""The classic MNL bandits of Agrawal, Avadhanula, Goyal and Zeevi, which use no features.

An offer is repeated until nobody chooses, and that is an epoch. An item's number of choices in an
epoch has the mean vᵢ = exp(uᵢ)/v₀, whatever it is offered with.
"""

import math
from dataclasses import KW_ONLY

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dmnl_jax.agents.observing import jit_select, jit_update, offer_in
from dmnl_jax.agents.paper import presets
from dmnl_jax.agents.registry import built_in
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import draws
from dmnl_jax.arrays.axes import largest, pick, row_indices, take, total
from dmnl_jax.assortment.lists import without_diversity
from dmnl_jax.assortment.ranking import holds
from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import NON_NEGATIVE, Auto, Real
from dmnl_jax.model.context import NO_CHOICE, Assortment, Context, ids_of, runs_in
from dmnl_jax.model.problem import Problem

_LEAST_WEIGHT = 1e-9


@pytree
class EpochState:
    """The state of `EpochUCB` and `EpochTS`.

    Attributes:
        problem: what `init` was given.
        epoch: ℓ, the number of the epoch under way, from 1.
        epochs: Tᵢ, the finished epochs that offered each id, `[num_ids]`.
        choices: how often each id was chosen, `[num_ids]`.
        repeated: the ids on offer in this epoch, `[K]`. All are -1 before its first round.
    """

    problem: Problem
    epoch: Int[Array, "*runs"]
    epochs: Int[Array, "num_ids *runs"]
    choices: Int[Array, "num_ids *runs"]
    repeated: Int[Array, "K *runs"]


@pytree
class EpochAgent:
    _: KW_ONLY
    radius: Real | Auto = settings.real("auto", NON_NEGATIVE, also=("auto",))
    preset: str = settings.option("default", "theory")

    traits = Traits(ignores_norm_bound=True)

    def init(self, problem: Problem) -> EpochState:
        """No epochs yet."""
        if problem.num_ids is None:
            raise self._refusal("the items have no ids, and it uses no features")
        if problem.feedback_delay or problem.feedback_batch > 1:
            raise self._refusal("feedback is late, and it must know at once when an epoch ends")
        runs = jnp.shape(problem.norm_bound)
        counts = jnp.zeros((problem.num_ids, *runs), jnp.int32)
        nothing = jnp.full((problem.assortment_size, *runs), -1, jnp.int32)
        return EpochState(problem, counts[0] + 1, counts, counts, nothing)

    @jit_select
    def select(self, key: Array, state: EpochState, context: Context) -> Assortment:
        """Sₜ, `[K]`: the epoch's offer, or at first the best MNL set for optimistic weights."""
        problem, ids = state.problem, self._lasting_ids(state, context)
        epochs = take(state.epochs, ids).astype(float)
        means = take(state.choices, ids) / jnp.maximum(epochs, 1)
        optimistic = means + self._bonus(key, state, means, jnp.maximum(epochs, 1))
        weights = jnp.where(
            epochs > 0, jnp.clip(optimistic, _LEAST_WEIGHT, self._ceiling), self._ceiling
        )
        best = without_diversity(jnp.log(weights * problem.outside_weight), context, problem)
        rows = row_indices(len(ids), runs_in(context))[:, None]
        again = total(jnp.where(ids[:, None] == state.repeated, rows + 1, 0)) - 1
        return jnp.where((state.repeated >= 0).any(0), again, best).astype(jnp.int32)

    @jit_update
    def update(
        self, state: EpochState, context: Context, assortment: Assortment, choice: Array
    ) -> EpochState:
        """The state after the user chose position `choice` of `assortment`, or `NO_CHOICE`."""
        count = len(self._lasting_ids(state, context))
        offer, ends = offer_in(state.problem, context, assortment), jnp.equal(choice, NO_CHOICE)
        offered = jnp.where(offer.mask, ids_of(offer), -1)
        chosen = row_indices(count, runs_in(context)) == pick(offered, jnp.asarray(choice))
        return evolve(
            state,
            epoch=state.epoch + ends,
            epochs=state.epochs + (holds(offered, count) & ends),
            choices=state.choices + (chosen & ~ends),
            repeated=jnp.where(ends, -1, offered),
        )

    @property
    def _ceiling(self) -> float:
        """The most that a weight may be, and that of an untried item. The papers assume v ≤ 1."""
        return 1.0 if self.preset == "theory" else 100.0

    def _bonus(
        self, key: Array, state: EpochState, means: Array, epochs: Array
    ) -> Float[Array, "N *runs"]:
        raise NotImplementedError

    def _lasting_ids(self, state: EpochState, context: Context) -> Array:
        if context.available is not None or len(context.features) != state.problem.num_ids:
            raise self._refusal("not every item is sure to be there when it repeats an offer")
        if context.generations is not None:
            raise self._refusal("items leave, and it must be able to repeat an offer")
        return ids_of(context)

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"{type(self).__name__} cannot play here: {reason}. It needs a world such as "
            "Textbook(), or Synthetic(fixed_items=True, item_spread=0.8)."
        )


@built_in("epoch-ucb", "EpochUCB")
@pytree
class EpochUCB(EpochAgent):
    """The UCB algorithm of Agrawal, Avadhanula, Goyal and Zeevi (2019), blind to diversity.

    An item's weight is v̄ + √(v̄·c) + c, with c = α·log(√N·ℓ + 1)/Tᵢ. It needs the same items
    every round, with ids, and prompt feedback.

    Attributes:
        radius: α. The theory's is 48.
        preset: where a radius left at "auto" comes from. "theory" also caps weights at 1.
    """

    def _bonus(self, key: Array, state: EpochState, means: Array, epochs: Array) -> Array:
        radius = presets.resolve(self.radius, presets.epoch_ucb_radius(self.preset))
        c = jnp.log1p(math.sqrt(len(means)) * state.epoch.astype(float)) * radius / epochs
        return jnp.sqrt(means * c) + c


@built_in("epoch-ts", "EpochTS")
@pytree
class EpochTS(EpochAgent):
    """The Thompson sampling of Agrawal, Avadhanula, Goyal and Zeevi (2017), blind to diversity.

    An item's weight is v̄ + z·(α·√(v̄·(v̄ + 1)/Tᵢ) + β·√log(T·K)/Tᵢ), where z is the largest of K
    standard normals, and is shared by all items. It needs what `EpochUCB` does.

    Attributes:
        radius: α. The theory's is √50.
        preset: where settings left at "auto" come from. "theory" also caps weights at 1, and needs
            the horizon T. By default, the number of epochs so far stands for T.
        slack: β. The theory's is 75.
    """

    _: KW_ONLY
    slack: Real | Auto = settings.real("auto", NON_NEGATIVE, also=("auto",))

    @property
    def _reads_horizon(self) -> bool:
        return self.preset == "theory"

    def _bonus(self, key: Array, state: EpochState, means: Array, epochs: Array) -> Array:
        problem, automatic = state.problem, presets.epoch_ts_widths(self.preset)
        radius, slack = map(presets.resolve, (self.radius, self.slack), automatic)
        horizon = problem.horizon if self.preset == "theory" else state.epoch
        if horizon is None:
            raise InputError("The theory preset's widths depend on T: give Problem a horizon.")
        log_term = jnp.sqrt(jnp.log(jnp.asarray(horizon, float) * problem.assortment_size))
        z = largest(draws.normal(key, 0, (problem.assortment_size,)))
        return z * (jnp.sqrt(means * (means + 1) / epochs) * radius + log_term * slack / epochs)
