"""A Gaussian belief about each item's own effect aᵢ, beside the weights w that all items share.

An item's utility is z·w + aᵢ, with aᵢ from N(0, τ²). Its offers so far amount to one measurement
of z̄·w + aᵢ, with precision c. So, given w, the effects are independent:

    aᵢ | w  ~  N(s·(measurement - z̄·w), v)        v = 1/(c + 1/τ²),  s = c·v

and with the effects integrated out, the item adds (s/τ²)·z̄z̄ᵀ to the Hessian of w. A round touches
only a few items. The others' records fade, and meet the latest τ, when they are next read.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dmnl_jax.agents.adaptive import spreads
from dmnl_jax.agents.adaptive.extra_weights import Terms
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot, total
from dmnl_jax.arrays.control_flow import materialize
from dmnl_jax.arrays.id_table import IdTable
from dmnl_jax.arrays.linalg import Matrix
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.choice import Observation, damping, linear, probabilities
from dmnl_jax.model.context import Context, generations_of, ids_of

_LEAST_EVIDENCE, _LEAST_LEVEL = 1e-20, 1e-6  # Each divides.
_SCALARS = 4  # The first fields of `Records`.


class Records(NamedTuple):
    """What is kept of each item, as of its `round`.

    Attributes:
        evidence: c, the sum of its chances of being chosen.
        measurement: of z̄·w + aᵢ.
        level: z̄ is this times [1, `point` - the centre], which holds wherever the centre moves.
            For users who differ, see `Frame`.
        held: s/τ², as the Hessian of w has it.
        tally: its terms of `ItemState.tally`.
        point: its usual [x, g] in their own units, and then the regressors of its usual place.
        round: when it was last written.
        generation: of the item that has the id.
    """

    evidence: Float[Array, "items *runs"]
    measurement: Float[Array, "items *runs"]
    level: Float[Array, "items *runs"]
    held: Float[Array, "items *runs"]
    tally: Float[Array, "items 2 *runs"]
    point: Float[Array, "items d+1 *runs"]
    round: Int[Array, "items *runs"]
    generation: Int[Array, "items *runs"]


@pytree
class ItemState:
    """The items' part of an `AdaptiveState`.

    Attributes:
        table: the `Records` of each id.
        tally: of τ, as in `spreads`. Each item gives one estimate.
        since: the round in which a feature last lost its scale. Older records may hold an outlier,
            and are missing from the rows of the Hessian that were cleared then.
    """

    table: IdTable
    tally: Float[Array, "2 *runs"]
    since: Int[Array, "*runs"]

    @classmethod
    def empty(cls, num_ids: int, point_length: int, runs: tuple[int, ...]) -> "ItemState":
        table = IdTable.zeros(num_ids, _SCALARS + 2 + point_length, 2, runs)
        return cls(table, jnp.zeros((2, *runs)), jnp.zeros(runs, jnp.int32))

    def records(self, ids: Array) -> Records:
        reals, wholes = self.table.read(ids)
        scalars, tally, point = jnp.split(reals, [_SCALARS, _SCALARS + 2], axis=1)
        return Records._make([*scalars.swapaxes(0, 1), tally, point, *wholes.swapaxes(0, 1)])

    def written(self, ids: Array, records: Records) -> IdTable:
        scalars = jnp.stack(records[:_SCALARS], axis=1)
        reals = jnp.concatenate([scalars, records.tally, records.point], axis=1)
        return self.table.written(ids, reals, jnp.stack(records[-2:], axis=1))

    @property
    def spread(self) -> Float[Array, "*runs"]:
        """τ, by Fisher scoring on the restricted likelihood."""
        return spreads.for_the_prior(self.tally)


class Frame(NamedTuple):
    """The shared belief, as the records need it.

    Attributes:
        weights: its mean w.
        centre: [x̄, ḡ].
        round: the present one.
        kept: the share of the evidence that outlasts a round.
        terms: any weights beyond [b, θ, λ].
        is_personal: whether users differ. Then z̄'s first entry can be 0, so z̄ is stored as it
            is, beside the centres that it refers to.
        limits: the square of the most that each regressor can be.
    """

    weights: Float[Array, "D *runs"]
    centre: Float[Array, "d+1 *runs"]
    round: Array
    kept: Real
    terms: Terms | None
    is_personal: bool
    limits: Float[Array, "D *runs"]

    @staticmethod
    def point_length(dim: int, steps: int, user_dim: int, has_users: bool) -> int:
        centres = dim + 1 + user_dim if user_dim or has_users else 0
        return dim + 1 + steps + user_dim * (dim + 2) + centres

    def stored(self, usual: Float[Array, "N D *runs"]) -> tuple[Array, Array]:
        """The `level` and `point` of each z̄."""
        if self.is_personal:
            centres = jnp.broadcast_to(self._centres, (len(usual), *self._centres.shape))
            return usual[:, 0], jnp.concatenate([usual[:, 1:], centres], axis=1)
        level = jnp.maximum(usual[:, 0], _LEAST_LEVEL)
        return level, usual[:, 1:] / level[:, None] + self._centres

    def usual(self, records: Records, is_same: Array) -> Float[Array, "N D *runs"]:
        """Each z̄ about the present centres, or 0 where the record is another item's."""
        level = jnp.where(is_same, records.level, 0)[:, None]
        if not self.is_personal:
            return jnp.concatenate([level, level * (records.point - self._centres)], axis=1)
        rest, centres = jnp.split(records.point, [len(self.weights) - 1], axis=1)
        usual = jnp.concatenate([level, jnp.where(is_same[:, None], rest, 0)], axis=1).swapaxes(
            0, 1
        )
        shift, of_users = jnp.split((self._centres - centres).swapaxes(0, 1), [len(self.centre)])
        shift = jnp.concatenate([0 * shift[:1], shift])
        lost = shift * usual[0] if self.terms is None else self.terms.fall(usual, shift, of_users)
        return materialize((usual - lost).swapaxes(0, 1))

    @property
    def _centres(self) -> Array:
        """`centre`, and then the user features' or the places'."""
        if (terms := self.terms) is None or (self.is_personal and terms.scale is None):
            return self.centre
        of_places = jnp.zeros((terms.steps, *self.centre.shape[1:]))
        return jnp.concatenate(
            [self.centre, of_places if terms.scale is None else terms.scale.travel]
        )


class Effects:
    """The belief about the effects of a context's items, given w."""

    def __init__(self, items: ItemState, context: Context, frame: Frame) -> None:
        self.items, self.context, self.frame = items, context, frame
        self.records = records = items.records(ids_of(context))
        is_same = records.generation == generations_of(context)
        self.is_from_before = records.round < items.since
        age = (frame.round - records.round).astype(float)
        self.fade = jnp.where(is_same, jnp.exp(age * jnp.log1p(frame.kept - 1)), 0)
        self.prior = items.spread**2
        self.evidence = self.fade * records.evidence
        self.variance = 1 / (self.evidence + 1 / self.prior)
        self.share = self.evidence * self.variance
        usual = frame.usual(records, is_same)
        self.usual = jnp.where(self.is_from_before[:, None] & (usual**2 > frame.limits), 0, usual)
        self.residual = records.measurement - linear(self.usual, frame.weights)
        self.mean = self.share * self.residual

    def total_gradients(self, features: Float[Array, "N D *runs"]) -> Float[Array, "N D *runs"]:
        """z - s·z̄: how each utility moves with w, once the item's effect has followed."""
        return features - self.share[:, None] * self.usual


class _Expansion(NamedTuple):
    """A round's loss to second order, with the effects integrated out.

    The curvature diag(p) - ppᵀ would couple the items. But it is the least value over t of
    Σ pᵢ·(δuᵢ - t)² + p₀·t², so any t bounds it from above. Taking t = Σ pᵢ·gradientᵢ·δw leaves the
    effects independent, and is exact wherever they follow w.
    """

    chances: Array
    mean: Array  # Σ pᵢ·gradientᵢ
    contrasts: Array  # gradientᵢ less that
    left: Array  # 1/(1 + pᵢ·vᵢ): what an item's own effect leaves to w
    curvature: Matrix


def step(
    effects: Effects, seen: Observation, outside_weight: Real, precision: Matrix, pull: Array
) -> tuple[Float[Array, "D *runs"], Matrix, Matrix, ItemState]:
    """One Newton step on w and the effects: the new w, its covariance, what H gains, and the items.

    `seen` has a place for each item of `effects`. One that is not filled only has its record
    brought up to date. `pull` is the gradient of w's belief before the round.
    """
    z, v, gradients = seen.features, effects.variance, effects.total_gradients(seen.features)

    def expansion(weights: Array, own: Array) -> _Expansion:
        p = probabilities(seen.utilities(weights) + own, outside_weight)
        mean = dot(p, gradients)
        contrasts, left = gradients - mean, 1 / (1 + p * v)
        curvature = linalg.scatter(left * p, contrasts) + linalg.outer(1 - total(p), mean)
        return _Expansion(p, mean, contrasts, left, curvature)

    # These items' priors are restored, at the latest τ.
    stale = jnp.where(effects.is_from_before, 0, effects.fade * effects.records.held)
    change = jnp.where(effects.context.mask, effects.share / effects.prior - stale, 0)
    renewal = linalg.scatter(change, effects.usual)
    pull -= dot(change * effects.residual, effects.usual)

    p, mean, contrasts, left, curvature = expansion(effects.frame.weights, effects.mean)
    errors = p - seen.chosen
    gradient = dot(left * errors, contrasts) + total(errors) * mean
    covariance = linalg.inverse(precision + renewal + curvature)
    back, shared = linalg.times(covariance, pull), linalg.times(covariance, gradient)
    own = v * left * (errors - p * linear(contrasts, shared))
    taken = damping(jnp.where(seen.filled, linear(gradients, shared) + own, 0))
    move = back + taken * shared
    weights = effects.frame.weights - move
    own = effects.mean + effects.share * linear(effects.usual, move) - taken * own

    after = expansion(weights, own)
    records = _with_offer(effects, after.chances, z - after.mean, weights, own, covariance)
    return weights, covariance, renewal + after.curvature, _written(effects, records)


def _with_offer(
    effects: Effects,
    chances: Array,
    features: Array,
    weights: Array,
    own: Array,
    covariance: Matrix,
) -> Records:
    """The records that have this round's evidence, and give the effects `own` at `weights`."""
    frame, prior = effects.frame, effects.prior
    evidence = jnp.maximum(effects.evidence + chances, _LEAST_EVIDENCE)
    usual = effects.usual + (chances / evidence)[:, None] * (features - effects.usual)
    held = evidence / (1 + evidence * prior)
    share, (level, point) = held * prior, frame.stored(usual)
    # A squared residual has the mean τ² + 1/c, less what fitting w took out. Its weight is held².
    fitted = held**2 * linalg.squared_norms(usual, covariance)
    excess = (own / prior) ** 2 - held * (1 - share) + fitted
    return Records(
        evidence=evidence,
        measurement=own / share + linear(usual, weights),
        level=level,
        held=held,
        tally=jnp.stack([excess, held**2], axis=1),
        point=point,
        round=jnp.broadcast_to(frame.round, evidence.shape),
        generation=generations_of(effects.context),
    )


def _written(effects: Effects, records: Records) -> ItemState:
    items, context = effects.items, effects.context
    gains = records.tally - effects.fade[:, None] * effects.records.tally
    tally = effects.frame.kept * items.tally + total(jnp.where(context.mask[:, None], gains, 0))
    # Late news of an item that has left still tells of w and τ, but not of the one in its place.
    is_current = context.mask & (records.generation >= effects.records.generation)
    ids = jnp.where(is_current & jnp.isfinite(total(tally)), ids_of(context), -1)
    return ItemState(items.written(ids, records), tally, items.since)
