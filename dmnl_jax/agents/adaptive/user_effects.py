"""A Gaussian belief about each user's own effect e on [b, θ, λ], beside the shared weights w.

A user's weights are A·w + e, where A adds what their features do, and e is from N(0, Σ). Their
visits so far amount to one measurement of that sum, with precision C. So, given w:

    e | w  ~  N(P·C·(measurement - A·w), P)        P = (C + Σ⁻¹)⁻¹

Σ is diagonal, with one learned spread for each of b, θ and λ. A round reads and writes one record.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dmnl_jax.agents.adaptive import spreads
from dmnl_jax.agents.moments import FARTHEST
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot, largest, row_indices, total
from dmnl_jax.arrays.id_table import IdTable
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.choice import Observation, linear
from dmnl_jax.model.context import GUEST, Context, user_id_of
from dmnl_jax.model.problem import Problem

PARTS = ("base", "relevance", "diversity")
_MOST_CORRELATED = 24  # weights, beyond which a record keeps only the diagonal of C
_RELATIVE_RIDGE = 1e-4  # It keeps C + Σ⁻¹ invertible in float32 when features are collinear.
_LARGEST_EFFECT = 10.0  # in utility
_LONGEST_STEP = 4.0  # in utility, so that one outlier cannot throw a user's weights far off


def _parts_of(size: int, runs: tuple[int, ...]) -> Int[Array, "D *runs"]:
    """Which of `PARTS` each of [b, θ, λ] belongs to."""
    rows = row_indices(size, runs)
    return jnp.where(rows == size - 1, 2, jnp.minimum(rows, 1))


def by_part(values: Float[Array, "D *runs"]) -> Float[Array, "3 *runs"]:
    return jnp.stack([values[0], total(values[1:-1]), values[-1]])


def for_each_weight(values: Float[Array, "3 *runs"], size: int) -> Float[Array, "D *runs"]:
    return jnp.concatenate([values[:1], jnp.repeat(values[1:2], size - 2, 0), values[2:]])


class Record(NamedTuple):
    """What is kept of a user, as of their last visit.

    Attributes:
        evidence: C's upper triangle, or its diagonal.
        residual: C·(measurement - `shared`).
        shared: A·w as it then was.
        centre: the [x̄, ḡ] that its base utility refers to.
        features: the user's usual v - v̄, plus the `travel` so far.
    """

    evidence: Array
    residual: Array
    shared: Array
    centre: Array
    features: Array


def lengths(size: int, user_dim: int) -> list[int]:
    evidence = size * (size + 1) // 2 if size <= _MOST_CORRELATED else size
    return [evidence, size, size, size - 1, user_dim]


@pytree
class UserState:
    """The users' part of an `AdaptiveState`.

    Attributes:
        table: the `Record` of each id, with its round and its generation.
        tally: of the spreads of b, θ and λ, as in `spreads`.
        since: the round in which a feature last lost its scale. Older records may hold an outlier.
    """

    table: IdTable
    tally: Float[Array, "2 3 *runs"]
    since: Int[Array, "*runs"]

    @classmethod
    def empty(cls, problem: Problem, runs: tuple[int, ...]) -> "UserState":
        assert problem.num_users is not None
        width = sum(lengths(problem.dim + 2, problem.user_dim))
        table = IdTable.zeros(problem.num_users, width, 2, runs)
        return cls(table, jnp.zeros((2, len(PARTS), *runs)), jnp.zeros(runs, jnp.int32))


class Shared(NamedTuple):
    """The shared belief's mean, as a user's effect needs it.

    Attributes:
        weights: [b, θ, λ].
        centre: [x̄, ḡ].
        feature_effects: what each user feature adds to the weights, `[U, D]`.
        travel: that of their `UserScale`.
        feature_limits: the square of the most that each can be.
        units: the square of each weight's unit, as from `units.squared`.
        round: the present one.
        kept: the share of the evidence that outlasts a round.
    """

    weights: Array
    centre: Array
    feature_effects: Array
    travel: Array
    feature_limits: Array
    units: Array
    round: Array
    kept: Real

    def for_features(self, centred: Float[Array, "U *runs"]) -> Float[Array, "D *runs"]:
        """A·w."""
        return self.weights + dot(centred, self.feature_effects) if len(centred) else self.weights


class Effect:
    """The belief about the effect of a context's user, given w. A guest's is 0 for certain."""

    def __init__(self, users: UserState, context: Context, shared: Shared) -> None:
        self.users, self.shared, id = users, shared, user_id_of(context)
        self.id = jnp.where(id < users.table.length, id, GUEST)
        size, runs = len(shared.weights), self.id.shape
        given = 0 if context.user_generation is None else context.user_generation
        self.generation = jnp.broadcast_to(given, runs).astype(jnp.int32)
        (reals,), ((written, self.stored_generation),) = users.table.read(self.id[None])
        is_same = (self.stored_generation == self.generation) & (self.id >= 0)
        record = Record(*lax.split(reals, lengths(size, len(shared.feature_effects))))
        fade = jnp.exp((shared.round - written).astype(float) * jnp.log1p(shared.kept - 1))
        fade = jnp.where(is_same, fade, 0)
        self.is_full = size <= _MOST_CORRELATED
        stored = linalg.unpacked(record.evidence) if self.is_full else record.evidence[None]
        diagonal = linalg.diagonal(stored) if self.is_full else stored[0]
        is_from_before, features = written < users.since, record.features - shared.travel
        is_spoiled = is_from_before & (diagonal > FARTHEST**2 * shared.units * diagonal[0])
        is_lost = is_spoiled[:, None] | is_spoiled if self.is_full else is_spoiled
        self.evidence = jnp.where(is_lost, 0, fade * stored)
        is_outlier = is_from_before & (features**2 > shared.feature_limits)
        self.features = jnp.where(is_same & ~is_outlier, features, 0)

        moved = shared.for_features(self.features) - record.shared
        recentred = dot(shared.centre - record.centre, record.shared[1:])
        moved = jnp.concatenate([moved[:1] - recentred, moved[1:]])
        residual = jnp.where(is_spoiled, 0, fade * record.residual)
        self.residual = residual - self._times(self.evidence, moved)

        self.variances = spreads.for_the_prior(users.tally) ** 2
        self.prior = shared.units / for_each_weight(self.variances, size)
        if self.is_full:
            self.prior += _RELATIVE_RIDGE * linalg.diagonal(self.evidence)
            self.precision = linalg.plus_diagonal(self.evidence, self.prior)
            self.covariance = linalg.inverse(self.precision)
        else:
            self.precision = self.evidence + self.prior
            self.covariance = 1 / self.precision
        mean = self._times(self.covariance, self.residual)
        # Beside a vast outlier, a record holds nothing but rounding.
        is_void = is_from_before & ~(total(mean**2 * shared.units) < _LARGEST_EFFECT**2)
        kept = (mean, self.residual, self.evidence)
        self.mean, self.residual, self.evidence = (jnp.where(is_void, 0, x) for x in kept)

    def _times(self, matrix: Array, vector: Array) -> Array:
        return linalg.times(matrix, vector) if self.is_full else matrix[0] * vector

    def _in_covariance(self, z: Float[Array, "N D *runs"]) -> Array:
        """z·P."""
        return linalg.paired(z, self.covariance)[1] if self.is_full else z * self.covariance

    def absorbed(self, z: Float[Array, "N D *runs"]) -> Float[Array, "N D *runs"]:
        """z·P·C: how far each z·e falls as A·w rises."""
        return z - self._in_covariance(z) * self.prior

    def variances_of(self, z: Float[Array, "N D *runs"]) -> Float[Array, "N *runs"]:
        """Of each z·e. Nothing is ever learned of a guest, so theirs is no reason to explore."""
        found = dot(self._in_covariance(z).swapaxes(0, 1), z.swapaxes(0, 1))
        return jnp.where(self.id >= 0, jnp.maximum(found, 0), 0)

    def deviation(self, noise: Float[Array, "D *runs"], scale: Real) -> Array:
        """A draw of e less its mean, for standard normal `noise`."""
        scale = jnp.where(self.id >= 0, scale, 0)
        if self.is_full:
            return linalg.deviation(self.precision, self.covariance, noise, scale)
        return jnp.sqrt(self.covariance[0]) * noise * scale

    def after(self, seen: Observation, chances: Array, features: Array) -> UserState:
        """The users' state once this visit has joined its user's record.

        `seen` has the offer's z, and `chances` are those expected of it. `features` are centred.
        """
        z = seen.features
        gradient = dot(chances - seen.chosen, z)
        if self.is_full:
            curvature = linalg.covariance(chances, z)
        else:
            curvature = (dot(chances, z * z) - dot(chances, z) ** 2)[None]
        step = largest(jnp.abs(linear(z, self._times(self.covariance, gradient))))
        gradient *= _LONGEST_STEP / jnp.maximum(step, _LONGEST_STEP)

        evidence = self.evidence + curvature
        share = curvature[0, 0] / jnp.maximum(evidence[0, 0], jnp.finfo(z.dtype).tiny)
        usual = self.features + share * (features - self.features)
        record = Record(
            evidence=linalg.packed(evidence) if self.is_full else evidence[0],
            residual=self.residual + self._times(curvature, self.mean) - gradient,
            shared=self.shared.for_features(usual),
            centre=self.shared.centre,
            features=usual + self.shared.travel,
        )
        tally = self.shared.kept * self.users.tally + self._tally(z, chances, gradient)
        reals = jnp.concatenate(record)
        wholes = jnp.stack([jnp.broadcast_to(self.shared.round, self.id.shape), self.generation])
        # Late news of a user who has been forgotten is none of the one in their place.
        is_current = self.generation >= self.stored_generation
        id = jnp.where(is_current & jnp.isfinite(total(record.residual)), self.id, GUEST)
        table = self.users.table.written(id[None], reals[None], wholes[None])
        return UserState(table, tally, self.users.since)

    def _tally(self, z: Array, chances: Array, gradient: Array) -> Float[Array, "2 3 *runs"]:
        """A Gauss-Newton step on each τ², by how well it would have predicted this visit.

        The marginal likelihood, by Laplace's method, is badly biased where users have few clicks.
        """
        runs = self.id.shape
        is_part = _parts_of(len(self.mean), runs) == row_indices(len(PARTS), runs)[:, None]
        pulls = jnp.where(is_part, self.prior * self.mean, 0) / self.variances[:, None]
        moves = self._in_covariance(pulls).swapaxes(0, 1)  # of e, for a rise in each τ²
        changes = dot(z.swapaxes(0, 1)[:, :, None], moves[:, None])
        information = dot(chances, changes**2) - dot(chances, changes) ** 2
        return 2 * jnp.stack([information * self.variances - dot(gradient, moves), information])
