"""A random effect e ~ N(0, Σ) on [b, θ, λ] for each user id, beside the shared weights w.

A user's weights are A·w + e, where A adds the effects of their features. Their visits so far amount
to one measurement m of that sum, with precision C. So, given w:

    e | w  ~  N(V·C·(m - A·w), V)        V = (C + Σ⁻¹)⁻¹

Σ is diagonal, with one learned spread for each of b, θ and λ. A round reads and writes one record.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dmnl_jax.agents.adaptive import spreads
from dmnl_jax.agents.moments import OUTLIER_LIMIT
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot, largest, row_indices, total
from dmnl_jax.arrays.id_table import IdTable
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.choice import Observation, linear
from dmnl_jax.model.context import GUEST, Context, user_id_of
from dmnl_jax.model.weights import WeightLayout

_MOST_CORRELATED = 24  # weights, beyond which a record keeps only the diagonal of C
_RELATIVE_RIDGE = 1e-4  # It keeps C + Σ⁻¹ invertible in float32 when features are collinear.
_LARGEST_EFFECT = 10.0  # in utility
_LONGEST_STEP = 4.0  # in utility, so that one outlier cannot throw a user's weights far off


class UserRecord(NamedTuple):
    """A user's statistics, as of their last visit.

    Attributes:
        evidence: C's upper triangle, or its diagonal.
        residual: C·(m - `shared`).
        shared: A·w as it then was.
        centre: the [x̄, ḡ] that its base utility refers to.
        features: the user's mean v - v̄, plus the `UserMoments.total_shift` of that time.
    """

    evidence: Array
    residual: Array
    shared: Array
    centre: Array
    features: Array

    @staticmethod
    def lengths(size: int, user_dim: int) -> list[int]:
        """Those of the fields, for `size` weights."""
        evidence = size * (size + 1) // 2 if size <= _MOST_CORRELATED else size
        return [evidence, size, size, size - 1, user_dim]


@pytree
class UserState:
    """The users' part of an `AdaptiveState`.

    Attributes:
        table: the `UserRecord` of each id, with its round and its generation.
        spread_sums: the sums that estimate the spreads of b, θ and λ, as in `spreads`.
        rescaled_in: the last round in which a feature's scale was restarted. Older records may
            hold an outlier.
    """

    table: IdTable
    spread_sums: Float[Array, "2 3 *runs"]
    rescaled_in: Int[Array, "*runs"]

    @classmethod
    def empty(cls, num_users: int, size: int, user_dim: int, runs: tuple[int, ...]) -> "UserState":
        table = IdTable.zeros(num_users, sum(UserRecord.lengths(size, user_dim)), 2, runs)
        return cls(table, jnp.zeros((2, spreads.PARTS, *runs)), jnp.zeros(runs, jnp.int32))


class Population(NamedTuple):
    """What a user's record needs to know of the rest of the state.

    Attributes:
        layout: that of `weights`.
        weights: the typical user's [b, θ, λ].
        centre: [x̄, ḡ].
        feature_effects: what each user feature adds to the weights, `[U, D]`.
        total_shift: as in `UserMoments`.
        feature_limits: the square of the most that each feature can be without being an outlier.
        unit_precision: as in `prior`.
        round: the present one.
        discount: γ.
    """

    layout: WeightLayout
    weights: Array
    centre: Array
    feature_effects: Array
    total_shift: Array
    feature_limits: Array
    unit_precision: Array
    round: Array
    discount: Real

    def for_features(self, centred: Float[Array, "U *runs"]) -> Float[Array, "D *runs"]:
        """A·w."""
        return self.weights + dot(centred, self.feature_effects) if len(centred) else self.weights


class UserEffect:
    """The posterior of the effect of a context's user, given w. A guest's is exactly 0.

    Attributes:
        mean: V·C·(m - A·w).
        covariance: V. Like C, it is only a diagonal `[1, D]` where there are many weights.
        evidence: C, discounted to the present round.
        residual: C·(m - A·w).
        features: the user's mean v - v̄.
    """

    def __init__(self, users: UserState, context: Context, population: Population) -> None:
        self.users, self.population = users, population
        size, units = len(population.weights), population.unit_precision
        self.is_full = size <= _MOST_CORRELATED
        user_id = user_id_of(context)
        self.id = jnp.where(user_id < users.table.length, user_id, GUEST)
        generation = 0 if context.user_generation is None else context.user_generation
        self.generation = jnp.broadcast_to(generation, self.id.shape).astype(jnp.int32)

        (reals,), ((written_in, self.stored_generation),) = users.table.read(self.id[None])
        lengths = UserRecord.lengths(size, len(population.feature_effects))
        record = UserRecord(*lax.split(reals, lengths))
        is_same = (self.stored_generation == self.generation) & (self.id >= 0)
        age = (population.round - written_in).astype(float)
        decay = jnp.where(is_same, jnp.exp(age * jnp.log1p(population.discount - 1)), 0)

        # Drop what an outlier put in a record before its feature's scale was restarted.
        is_old = written_in < users.rescaled_in
        evidence = linalg.unpacked(record.evidence) if self.is_full else record.evidence[None]
        diagonal = linalg.diagonal(evidence) if self.is_full else evidence[0]
        is_spoiled = is_old & (diagonal > OUTLIER_LIMIT**2 * units * diagonal[0])
        is_dropped = is_spoiled[:, None] | is_spoiled if self.is_full else is_spoiled
        self.evidence = jnp.where(is_dropped, 0, decay * evidence)
        features = record.features - population.total_shift
        is_outlier = is_old & (features**2 > population.feature_limits)
        self.features = jnp.where(is_same & ~is_outlier, features, 0)

        # A·w has moved since the record was written. The part that only follows the centres is no
        # change of any utility.
        moved = population.for_features(self.features) - record.shared
        recentring = dot(population.centre - record.centre, record.shared[1:])
        moved = jnp.concatenate([moved[:1] - recentring, moved[1:]])
        residual = jnp.where(is_spoiled, 0, decay * record.residual)
        self.residual = residual - self._times(self.evidence, moved)

        self.prior_variances = spreads.for_the_prior(users.spread_sums) ** 2
        variances = spreads.for_each_weight(population.layout, self.prior_variances)
        self.prior_precision = units / variances
        if self.is_full:
            self.prior_precision += _RELATIVE_RIDGE * linalg.diagonal(self.evidence)
            self.precision = linalg.plus_diagonal(self.evidence, self.prior_precision)
            self.covariance = linalg.inverse(self.precision)
        else:
            self.precision = self.evidence + self.prior_precision
            self.covariance = 1 / self.precision
        mean = self._times(self.covariance, self.residual)

        # After a vast outlier, a record holds nothing but rounding errors.
        is_void = is_old & ~(total(mean**2 * units) < _LARGEST_EFFECT**2)
        self.mean = jnp.where(is_void, 0, mean)
        self.residual = jnp.where(is_void, 0, self.residual)
        self.evidence = jnp.where(is_void, 0, self.evidence)

    def _times(self, matrix: Array, vector: Array) -> Array:
        return linalg.times(matrix, vector) if self.is_full else matrix[0] * vector

    def _times_covariance(self, z: Float[Array, "N D *runs"]) -> Array:
        """z·V."""
        return linalg.paired(z, self.covariance)[1] if self.is_full else z * self.covariance

    def absorbed(self, z: Float[Array, "N D *runs"]) -> Float[Array, "N D *runs"]:
        """z·V·C: how far each z·e falls as A·w rises."""
        return z - self._times_covariance(z) * self.prior_precision

    def variances_of(self, z: Float[Array, "N D *runs"]) -> Float[Array, "N *runs"]:
        """The variance of each z·e. It is 0 for a guest, of whom exploring teaches nothing."""
        variances = dot(self._times_covariance(z).swapaxes(0, 1), z.swapaxes(0, 1))
        return jnp.where(self.id >= 0, jnp.maximum(variances, 0), 0)

    def covariances_with(self, z: Float[Array, "N D *runs"]) -> Float[Array, "N D *runs"]:
        """The covariance of each z·e with e, which is 0 for a guest too."""
        return jnp.where(self.id >= 0, self._times_covariance(z), 0)

    def deviation(self, noise: Float[Array, "D *runs"], scale: Real) -> Array:
        """A draw of e less its mean, for standard normal `noise`."""
        scale = jnp.where(self.id >= 0, scale, 0)
        if self.is_full:
            return linalg.deviation(self.precision, self.covariance, noise, scale)
        return jnp.sqrt(self.covariance[0]) * noise * scale

    def after(self, observed: Observation, chances: Array, features: Array) -> UserState:
        """The users' state with this visit in its user's record.

        `observed` has the offer's z, whose predicted probabilities are `chances`. The user's
        `features` are centred.
        """
        z, users, population = observed.features, self.users, self.population
        gradient = dot(chances - observed.chosen, z)
        if self.is_full:
            curvature = linalg.covariance(chances, z)
        else:
            curvature = (dot(chances, z * z) - dot(chances, z) ** 2)[None]
        step = largest(jnp.abs(linear(z, self._times(self.covariance, gradient))))
        gradient *= _LONGEST_STEP / jnp.maximum(step, _LONGEST_STEP)

        evidence = self.evidence + curvature
        share = curvature[0, 0] / jnp.maximum(evidence[0, 0], jnp.finfo(z.dtype).tiny)
        mean_features = self.features + share * (features - self.features)
        record = UserRecord(
            evidence=linalg.packed(evidence) if self.is_full else evidence[0],
            residual=self.residual + self._times(curvature, self.mean) - gradient,
            shared=population.for_features(mean_features),
            centre=population.centre,
            features=mean_features + population.total_shift,
        )
        sums = population.discount * users.spread_sums + self._spread_terms(z, chances, gradient)
        wholes = jnp.stack([jnp.broadcast_to(population.round, self.id.shape), self.generation])
        # Late feedback from a user who has lost their id must not reach the id's new user.
        is_current = self.generation >= self.stored_generation
        row = jnp.where(is_current & jnp.isfinite(total(record.residual)), self.id, GUEST)
        table = users.table.written(row[None], jnp.concatenate(record)[None], wholes[None])
        return UserState(table, sums, users.rescaled_in)

    def _spread_terms(self, z: Array, chances: Array, gradient: Array) -> Float[Array, "2 3 *runs"]:
        """A Gauss-Newton step on each τ², by how well it would have predicted this visit.

        The marginal likelihood, by Laplace's method, is badly biased where users have few clicks.
        """
        parts, variances = row_indices(spreads.PARTS, self.id.shape), self.prior_variances
        is_in_part = spreads.for_each_weight(self.population.layout, parts) == parts[:, None]
        prior_gradients = jnp.where(is_in_part, self.prior_precision * self.mean, 0)
        moves = self._times_covariance(prior_gradients / variances[:, None]).swapaxes(
            0, 1
        )  # ∂e/∂τ²
        changes = dot(z.swapaxes(0, 1)[:, :, None], moves[:, None])
        information = dot(chances, changes**2) - dot(chances, changes) ** 2
        return 2 * jnp.stack([information * variances - dot(gradient, moves), information])
