"""One round's utilities under the posterior w ~ N(ŵ, C), with C = (H + P)⁻¹.

Given w, the effects of items and of users are independent Gaussians whose means are linear in w.
So each utility is linear in w too. Its variance is that of the effects, plus ‖∂u/∂w‖² in C.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.agents import confidence
from dmnl_jax.agents.adaptive import centring
from dmnl_jax.agents.adaptive.item_effects import ItemPosterior, SharedModel
from dmnl_jax.agents.adaptive.state import AdaptiveState, with_full_hessian
from dmnl_jax.agents.adaptive.user_effects import Population, UserEffect
from dmnl_jax.agents.moments import OUTLIER_LIMIT
from dmnl_jax.arrays import draws, linalg
from dmnl_jax.arrays.axes import dot, row_indices, total
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.core.settings import Real
from dmnl_jax.model.choice import linear
from dmnl_jax.model.context import Context, runs_in, user_features_of
from dmnl_jax.model.terms import weighted
from dmnl_jax.model.validation import check_context

_SHARED_NOISE, _ITEM_NOISE, _USER_NOISE = 2, 3, 4  # streams of random numbers


def shared_model(state: AdaptiveState, discount: Real) -> SharedModel:
    limits = OUTLIER_LIMIT**2 * state.unit_precision
    if state.extra is not None:
        limits = state.extra.with_limits(limits)
    return SharedModel(
        state.all_weights,
        state.centre,
        state.round,
        discount,
        state.extra,
        state.is_personal,
        limits,
    )


class UserPosterior:
    """The posterior of the weights of a context's user, given the shared weights w.

    Attributes:
        features: their user features, centred.
        effect: the posterior of their own effect, or None where users have no ids.
        weights: the mean of their [b, θ, λ].
    """

    def __init__(self, state: AdaptiveState, context: Context, discount: Real) -> None:
        size, runs, extra = state.full_layout.size, runs_in(context), state.extra
        self.extra, self.effect, self.weights = extra, None, state.all_weights[:size]
        self.features = total_shift = limits = jnp.zeros((0, *runs))
        if not state.is_personal:
            return
        feature_effects = jnp.zeros((0, size, *runs))
        if extra is not None and extra.user_moments is not None:
            moments = extra.user_moments
            feature_effects = extra.by_user_feature(extra.weights, size)
            self.features = moments.centred(user_features_of(context, extra.user_dim))
            total_shift, limits = moments.total_shift, OUTLIER_LIMIT**2 * moments.variance
        population = Population(
            layout=state.full_layout,
            weights=self.weights,
            centre=state.centre,
            feature_effects=feature_effects,
            total_shift=total_shift,
            feature_limits=limits,
            unit_precision=state.unit_precision,
            round=state.round,
            discount=discount,
        )
        self.weights = population.for_features(self.features)
        if state.users is not None:
            self.effect = UserEffect(state.users, context, population)
            self.weights += self.effect.mean

    def gradients(self, z: Float[Array, "N D *runs"], positions: Array | None = None) -> Array:
        """∂(z·`weights`)/∂w for each row z, allowing for how the user's effect moves with w."""
        direct = z if self.extra is None else self.extra.regressors(z, self.features, positions)
        if self.effect is None:
            return direct
        absorbed = self.effect.absorbed(z)
        if self.extra is not None:
            absorbed = self.extra.regressors(absorbed, self.effect.features)
        return jnp.subtract(direct, absorbed)


class Posterior:
    """The utilities of a round's candidates for its user, with their uncertainty."""

    def __init__(self, state: AdaptiveState, context: Context, discount: Real) -> None:
        check_context(state.problem, context)
        without_tables = with_full_hessian(evolve(state, items=None, users=None))
        self.state = evolve(centring.with_candidates(without_tables, context), users=state.users)
        self.layout, self.mask = state.full_layout, context.mask
        self.precision = self.state.factored
        self.covariance = linalg.inverse(self.precision)
        self.features = centring.centred(self.state, context.features)
        self.user = UserPosterior(self.state, context, discount)
        self.item_effects = None
        if state.items is not None:
            model = shared_model(self.state, discount)
            self.item_effects = ItemPosterior(state.items, context, model)

    @property
    def utilities(self) -> Float[Array, "N *runs"]:
        """û: the estimates, without λ·g."""
        theta = self.user.weights[self.layout.relevance]
        shared = linear(self.features, theta) + self._intercept
        return shared if self.item_effects is None else shared + self.item_effects.mean

    @property
    def diversity_weight(self) -> Array:
        """λ̂, with a row for each of any terms."""
        return self.user.weights[self.layout.diversity]

    @property
    def diversity_error(self) -> Array:
        """The standard error of λ̂."""
        if self.layout.terms or self.state.is_personal:
            variances = self._variances(self._diversity_regressors)
            return jnp.sqrt(variances if self.layout.terms else variances[0])
        return jnp.sqrt(self.covariance[self.layout.diversity, self.layout.diversity])

    @property
    def term_covariance(self) -> Float[Array, "terms terms *runs"]:
        z, effect = self._diversity_regressors, self.user.effect
        shared = _products(*linalg.paired(self.user.gradients(z), self.covariance))
        return shared if effect is None else shared + _products(z, effect.covariances_with(z))

    @property
    def usual_diversity(self) -> Array:
        """g₀: the mean g of past offers, each weighted by its information."""
        of_base = linalg.first_row(self.precision)
        return self.state.diversity_mean + of_base[self.layout.diversity] / of_base[0]

    def upper_bounds(self, radius: Real) -> Float[Array, "N *runs"]:
        """û plus `radius` standard errors: of x·θ, or with item ids of û less its mean."""
        effects = self.item_effects
        if effects is not None:
            variances = linalg.squared_norms(self._contrasts(self._gradients), self.covariance)
            variances = self._with_user_variance(variances, self._contrasts(self._regressors))
            variances = jnp.maximum(variances + effects.variance, effects.variance)
            return self.utilities + jnp.sqrt(variances) * radius
        if self.state.is_personal:
            z = self.layout.relevance_regressors(self.features)
            return self.utilities + jnp.sqrt(jnp.maximum(self._variances(z), 0)) * radius
        theta = self.state.weights[self.state.layout.relevance]
        covariance = self.covariance[self.layout.relevance, self.layout.relevance]
        return confidence.upper_bounds(self.features, theta, covariance, radius) + self._intercept

    def draw(
        self, key: Array, radius: Real, item_radius: Real, item_shift: Real = 0.0
    ) -> tuple[Float[Array, "N *runs"], Array]:
        """The utilities without λ·g, and λ, in one draw with standard errors times `radius`.

        Item effects get `item_radius` of their own standard errors as noise, plus `item_shift`.
        """
        noise = draws.normal(key, _SHARED_NOISE, (len(self.covariance),))
        shared = linalg.deviation(self.precision, self.covariance, noise, radius)
        utilities = self.utilities + linear(self._gradients, shared)
        weight_change = shared[self.layout.diversity]
        if self.state.is_personal:
            changes = linear(self.user.gradients(self._diversity_regressors), shared)
            weight_change = changes.reshape(weight_change.shape)
        if self.user.effect is not None:
            noise = draws.normal(key, _USER_NOISE, (self.layout.size,))
            of_user = self.user.effect.deviation(noise, radius)
            utilities += linear(self._regressors, of_user)
            weight_change += of_user[self.layout.diversity]
        if self.item_effects is not None:
            noise = draws.normal(key, _ITEM_NOISE, (len(utilities),))
            utilities += jnp.sqrt(self.item_effects.variance) * (noise * item_radius + item_shift)
        return utilities, self.diversity_weight + weight_change

    @property
    def _intercept(self) -> Array:
        """b - λ·ḡ: the utility at x̄ where g is 0."""
        at_mean = weighted(self.diversity_weight, self.state.diversity_mean, self.layout.terms)
        return self.user.weights[0] - at_mean

    @property
    def _regressors(self) -> Float[Array, "N D *runs"]:
        """Each candidate's z where g is 0."""
        return self.layout.regressors(self.features, -self.state.diversity_mean)

    @property
    def _diversity_regressors(self) -> Float[Array, "terms D *runs"]:
        """The z that picks out each entry of λ."""
        layout, runs = self.layout, self.mask.shape[1:]
        rows = layout.item_part.stop + row_indices(layout.num_terms, runs)
        is_picked = rows[:, None] == row_indices(layout.size, runs)
        return jnp.broadcast_to(is_picked, (len(rows), layout.size, *runs)).astype(float)

    @property
    def _gradients(self) -> Array:
        """∂û/∂w."""
        gradients = self.user.gradients(self._regressors)
        return gradients if self.item_effects is None else self.item_effects.gradients(gradients)

    def _contrasts(self, rows: Array) -> Array:
        """Each of the candidates' `rows`, less their mean."""
        count = jnp.maximum(total(self.mask.astype(float)), 1)
        return rows - total(jnp.where(self.mask[:, None], rows, 0)) / count

    def _variances(self, z: Float[Array, "N D *runs"]) -> Float[Array, "N *runs"]:
        """The variance of each row z times the user's weights."""
        shared = linalg.squared_norms(self.user.gradients(z), self.covariance)
        return self._with_user_variance(shared, z)

    def _with_user_variance(self, variances: Array, z: Array) -> Array:
        effect = self.user.effect
        return variances if effect is None else variances + effect.variances_of(z)


def _products(left: Float[Array, "J D *runs"], right: Float[Array, "J D *runs"]) -> Array:
    """The inner product of each row of `left` with each of `right`."""
    return dot(left.swapaxes(0, 1)[:, :, None], right.swapaxes(0, 1)[:, None])
