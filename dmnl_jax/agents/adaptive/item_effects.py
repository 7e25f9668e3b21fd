"""A random effect aᵢ ~ N(0, τ²) for each item id, beside the weights w that all items share.

An item's utility is z·w + aᵢ. Its offers so far amount to one measurement m of z̄·w + aᵢ, where z̄
is its mean regressor, with precision c. So, given w, the effects are independent:

    aᵢ | w  ~  N(s·(m - z̄·w), v)        v = 1/(c + 1/τ²),  s = c·v

With the effects integrated out, each item adds (s/τ²)·z̄z̄ᵀ to the Hessian of w. A round touches
only a few items. Any other's statistics are discounted, and recomputed with the current τ, when
they are next read.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dmnl_jax.agents.adaptive import spreads
from dmnl_jax.agents.adaptive.extra_weights import ExtraWeights
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot, total
from dmnl_jax.arrays.control_flow import materialize
from dmnl_jax.arrays.id_table import IdTable
from dmnl_jax.arrays.linalg import Matrix
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.choice import Observation, damping, linear, probabilities
from dmnl_jax.model.context import Context, generations_of, ids_of

_LEAST_EVIDENCE, _LEAST_LEVEL = 1e-20, 1e-6  # Each is a divisor.
_SCALARS = 4  # The first fields of `ItemRecords` are one number each.


class ItemRecords(NamedTuple):
    """Each item's statistics, as of the `round` in which they were written.

    Attributes:
        evidence: c, the sum of its probabilities of being chosen.
        measurement: m.
        level: the first entry of z̄.
        hessian_weight: s/τ², as it was added to the Hessian of w.
        spread_sums: its part of `ItemState.spread_sums`.
        point: the rest of z̄, in a form that outlasts a change of centre. See `SharedModel.stored`.
        round: when it was last written.
        generation: that of the item which has the id.
    """

    evidence: Float[Array, "items *runs"]
    measurement: Float[Array, "items *runs"]
    level: Float[Array, "items *runs"]
    hessian_weight: Float[Array, "items *runs"]
    spread_sums: Float[Array, "items 2 *runs"]
    point: Float[Array, "items length *runs"]
    round: Int[Array, "items *runs"]
    generation: Int[Array, "items *runs"]


@pytree
class ItemState:
    """The items' part of an `AdaptiveState`.

    Attributes:
        table: the `ItemRecords` of each id.
        spread_sums: the sums that estimate τ, as in `spreads`. Each item gives one estimate.
        rescaled_in: the last round in which a feature's scale was restarted. Older records may
            hold an outlier, and are missing from the rows of the Hessian that were cleared then.
    """

    table: IdTable
    spread_sums: Float[Array, "2 *runs"]
    rescaled_in: Int[Array, "*runs"]

    @classmethod
    def empty(cls, num_ids: int, point_length: int, runs: tuple[int, ...]) -> "ItemState":
        table = IdTable.zeros(num_ids, _SCALARS + 2 + point_length, 2, runs)
        return cls(table, jnp.zeros((2, *runs)), jnp.zeros(runs, jnp.int32))

    def records(self, ids: Array) -> ItemRecords:
        reals, wholes = self.table.read(ids)
        scalars, sums, point = jnp.split(reals, [_SCALARS, _SCALARS + 2], axis=1)
        return ItemRecords._make([*scalars.swapaxes(0, 1), sums, point, *wholes.swapaxes(0, 1)])

    def written(self, ids: Array, records: ItemRecords) -> IdTable:
        scalars = jnp.stack(records[:_SCALARS], axis=1)
        reals = jnp.concatenate([scalars, records.spread_sums, records.point], axis=1)
        wholes = jnp.stack([records.round, records.generation], axis=1)
        return self.table.written(ids, reals, wholes)

    @property
    def spread(self) -> Float[Array, "*runs"]:
        """τ, by Fisher scoring on the restricted likelihood."""
        return spreads.for_the_prior(self.spread_sums)


class SharedModel(NamedTuple):
    """What the items' records need to know of the rest of the state.

    Attributes:
        weights: w.
        centre: [x̄, ḡ].
        round: the present one.
        discount: γ.
        extra: any weights beyond [b, θ, λ].
        is_personal: whether users differ.
        limits: the square of the most that each regressor can be without being an outlier.
    """

    weights: Float[Array, "D *runs"]
    centre: Float[Array, "d+1 *runs"]
    round: Array
    discount: Real
    extra: ExtraWeights | None
    is_personal: bool
    limits: Float[Array, "D *runs"]

    @staticmethod
    def point_length(centres: int, steps: int, user_dim: int, has_users: bool) -> int:
        """That of a record's `point`, where [x̄, ḡ] has so many `centres`."""
        length = centres + steps + user_dim * (centres + 1)
        return length + centres + user_dim if user_dim or has_users else length

    def stored(self, mean_regressors: Float[Array, "N D *runs"]) -> tuple[Array, Array]:
        """The `level` and `point` of each z̄ = level·[1, point - centre].

        Where users differ the level can be 0. The point is then the rest of z̄ as it is, followed
        by the centres that it refers to.
        """
        level, rest = mean_regressors[:, 0], mean_regressors[:, 1:]
        if self.is_personal:
            centres = jnp.broadcast_to(self._centres, (len(rest), *self._centres.shape))
            return level, jnp.concatenate([rest, centres], axis=1)
        level = jnp.maximum(level, _LEAST_LEVEL)
        return level, rest / level[:, None] + self._centres

    def mean_regressors(self, records: ItemRecords, is_same: Array) -> Float[Array, "N D *runs"]:
        """Each z̄ about the present centres, or 0 where the record is another item's."""
        level = jnp.where(is_same, records.level, 0)[:, None]
        if not self.is_personal:
            return jnp.concatenate([level, level * (records.point - self._centres)], axis=1)
        rest, old_centres = jnp.split(records.point, [len(self.weights) - 1], axis=1)
        rest = jnp.where(is_same[:, None], rest, 0)
        columns = jnp.concatenate([level, rest], axis=1).swapaxes(0, 1)
        shifts = (self._centres - old_centres).swapaxes(0, 1)
        shift, user_shift = jnp.split(shifts, [len(self.centre)])
        shift = jnp.concatenate([0 * shift[:1], shift])
        if self.extra is None:
            correction = shift * columns[0]
        else:
            correction = self.extra.recentring_correction(columns, shift, user_shift)
        return materialize((columns - correction).swapaxes(0, 1))

    @property
    def _centres(self) -> Array:
        """`centre`, followed by the user features' shifts so far, or by 0 for each position."""
        extra = self.extra
        if extra is not None and extra.user_moments is not None:
            return jnp.concatenate([self.centre, extra.user_moments.total_shift])
        if extra is None or self.is_personal:
            return self.centre
        return jnp.concatenate([self.centre, jnp.zeros((extra.steps, *self.centre.shape[1:]))])


class ItemPosterior:
    """The posterior of the effects of a context's items, given w.

    Attributes:
        mean: s·(m - z̄·w).
        variance: v.
        share: s.
        evidence: c, discounted to the present round.
    """

    def __init__(self, items: ItemState, context: Context, model: SharedModel) -> None:
        self.items, self.context, self.model = items, context, model
        self.records = records = items.records(ids_of(context))
        is_same = records.generation == generations_of(context)
        self.predates_rescaling = records.round < items.rescaled_in
        age = (model.round - records.round).astype(float)
        self.decay = jnp.where(is_same, jnp.exp(age * jnp.log1p(model.discount - 1)), 0)
        self.prior_variance = items.spread**2
        self.evidence = self.decay * records.evidence
        self.variance = 1 / (self.evidence + 1 / self.prior_variance)
        self.share = self.evidence * self.variance
        regressors = model.mean_regressors(records, is_same)
        is_outlier = self.predates_rescaling[:, None] & (regressors**2 > model.limits)
        self.mean_regressors = jnp.where(is_outlier, 0, regressors)
        self.residual = records.measurement - linear(self.mean_regressors, model.weights)
        self.mean = self.share * self.residual

    def gradients(self, z: Float[Array, "N D *runs"]) -> Float[Array, "N D *runs"]:
        """∂u/∂w = z - s·z̄, allowing for how each item's effect moves with w."""
        return z - self.share[:, None] * self.mean_regressors


class NewtonStep(NamedTuple):
    """The new w, the covariance that it was found with, and what the round adds to H."""

    weights: Float[Array, "D *runs"]
    covariance: Matrix
    curvature: Matrix


class _Expansion(NamedTuple):
    """A round's loss to second order in w, with the effects integrated out.

    The curvature diag(p) - ppᵀ would couple the items. But it is the least value over t of
    Σ pᵢ·(δuᵢ - t)² + p₀·t², so any t bounds it from above. Taking t = Σ pᵢ·gradientᵢ·δw leaves the
    effects independent, and is exact wherever they follow w.
    """

    chances: Array  # pᵢ
    mean_gradient: Array  # Σ pᵢ·gradientᵢ
    contrasts: Array  # gradientᵢ less that
    unexplained: Array  # 1/(1 + pᵢ·vᵢ): the share of an error that an item's effect leaves to w
    curvature: Matrix


def newton_step(
    effects: ItemPosterior,
    observed: Observation,
    outside_weight: Real,
    precision: Matrix,
    prior_gradient: Array,
) -> tuple[NewtonStep, ItemState]:
    """One damped Newton step on w and on the `effects` together.

    `observed` has a row for each item of `effects`. For one that was not offered, the step only
    brings its record up to date.
    """
    z, weights, variance = observed.features, effects.model.weights, effects.variance
    gradients = effects.gradients(z)

    def expansion(weights: Array, qualities: Array) -> _Expansion:
        p = probabilities(observed.utilities(weights) + qualities, outside_weight)
        mean = dot(p, gradients)
        contrasts, unexplained = gradients - mean, 1 / (1 + p * variance)
        curvature = linalg.scatter(unexplained * p, contrasts) + linalg.outer(1 - total(p), mean)
        return _Expansion(p, mean, contrasts, unexplained, curvature)

    # Replace these items' terms (s/τ²)·z̄z̄ᵀ in the Hessian by those at the current τ.
    stale = jnp.where(effects.predates_rescaling, 0, effects.decay * effects.records.hessian_weight)
    change = jnp.where(effects.context.mask, effects.share / effects.prior_variance - stale, 0)
    correction = linalg.scatter(change, effects.mean_regressors)
    prior_gradient -= dot(change * effects.residual, effects.mean_regressors)

    p, mean_gradient, contrasts, unexplained, curvature = expansion(weights, effects.mean)
    errors = p - observed.chosen
    gradient = dot(unexplained * errors, contrasts) + total(errors) * mean_gradient
    covariance = linalg.inverse(precision + correction + curvature)
    towards_prior = linalg.times(covariance, prior_gradient)
    direction = linalg.times(covariance, gradient)
    item_direction = variance * unexplained * (errors - p * linear(contrasts, direction))
    length = damping(jnp.where(observed.filled, linear(gradients, direction) + item_direction, 0))

    move = towards_prior + length * direction
    weights -= move
    following = effects.share * linear(effects.mean_regressors, move)
    qualities = effects.mean + following - length * item_direction
    after = expansion(weights, qualities)
    step = NewtonStep(weights, covariance, correction + after.curvature)
    records = _records_after(effects, after.chances, z - after.mean_gradient, step, qualities)
    return step, _with_records(effects, records)


def _records_after(
    effects: ItemPosterior, chances: Array, regressors: Array, step: NewtonStep, qualities: Array
) -> ItemRecords:
    """The records that include this round, and whose effects are `qualities` at the step's w."""
    model, prior_variance, old_mean = effects.model, effects.prior_variance, effects.mean_regressors
    evidence = jnp.maximum(effects.evidence + chances, _LEAST_EVIDENCE)
    mean_regressors = old_mean + (chances / evidence)[:, None] * (regressors - old_mean)
    hessian_weight = evidence / (1 + evidence * prior_variance)
    share = hessian_weight * prior_variance
    level, point = model.stored(mean_regressors)

    # A squared residual has the mean τ² + 1/c, less what fitting w took out. That gives an estimate
    # of τ², whose weight is (s/τ²)².
    fitted = hessian_weight**2 * linalg.squared_norms(mean_regressors, step.covariance)
    weighted_estimate = (qualities / prior_variance) ** 2 - hessian_weight * (1 - share) + fitted
    return ItemRecords(
        evidence=evidence,
        measurement=qualities / share + linear(mean_regressors, step.weights),
        level=level,
        hessian_weight=hessian_weight,
        spread_sums=jnp.stack([weighted_estimate, hessian_weight**2], axis=1),
        point=point,
        round=jnp.broadcast_to(model.round, evidence.shape),
        generation=generations_of(effects.context),
    )


def _with_records(effects: ItemPosterior, records: ItemRecords) -> ItemState:
    items, context = effects.items, effects.context
    gains = records.spread_sums - effects.decay[:, None] * effects.records.spread_sums
    gained = total(jnp.where(context.mask[:, None], gains, 0))
    sums = effects.model.discount * items.spread_sums + gained
    # Late feedback on an item that has left still informs w and τ, but not the id's new item.
    is_current = context.mask & (records.generation >= effects.records.generation)
    ids = jnp.where(is_current & jnp.isfinite(total(sums)), ids_of(context), -1)
    return ItemState(items.written(ids, records), sums, items.rescaled_in)
