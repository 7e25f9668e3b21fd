"""Fits plain MNL, DMNL, nested logit and both together, and scores them on held-out visits.

The covariance of the parameters is J⁻¹, for the information J. With users, weights or shrunk item
effects it is the sandwich, which allows for any dependence within a cluster c:

    φ_c = J⁻¹ · Σ weight·∇ℓ, over the visits of c       the cluster's influence
    V   = Σ φ_c·φ_cᵀ

Each shrunk item effect adds an influence J⁻¹·R/τ of its own; see `item_likelihood` for R and τ.
"""

import contextlib
import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from dmnl_jax.core.errors import InputError
from dmnl_jax.fit.design import SIZES_G, USERS_G, Design
from dmnl_jax.fit.estimation import Guess, Maximum, NoMaximumError, Point, maximise
from dmnl_jax.fit.item_effects import ItemErrors, first_shrinkage, item_errors
from dmnl_jax.fit.item_likelihood import SEED, ItemPoint, Shrinkage
from dmnl_jax.fit.nested_logit import LOG_MU, Floats, Mask
from dmnl_jax.logs.choice_log import weights_of
from dmnl_jax.tables.names import listed

POOLED = MNL, DMNL, NESTED, BOTH = "plain MNL", "DMNL", "nested logit", "DMNL with nests"
_LEAST_MU = 0.01
_BIAS = 0.1  # in log μ, per unit of the item effects' posterior variance, as simulated at μ = 1
_MOST_ROUNDS, _MOST_DRAWS = 30, 16

Progress = Callable[[str], None]


class IntervalEstimate(NamedTuple):
    """An estimate, its standard error and its 95% interval."""

    value: float
    error: float
    low: float
    high: float

    def __format__(self, style: str) -> str:
        return f"{self.value:{style}}, 95% interval {self.low:{style}} to {self.high:{style}}"


@dataclasses.dataclass(frozen=True)
class Model:
    """One fitted model. The parameters are standardised, and are 0 where not `active`.

    `qualities` are the item effects to predict with. Shrunk ones are drawn from their posteriors,
    since the means alone would give too few clicks, and items that are too much alike.
    """

    guess: Guess
    shrinkage: Shrinkage | None
    active: Mask
    covariance: Floats
    naive_covariance: Floats  # as if visits were independent and equally weighted
    log_likelihood: float
    items: ItemErrors | None
    qualities: Floats
    held_out_log_loss: float = np.nan

    @property
    def parameters(self) -> Floats:
        return self.guess.parameters


class Comparison:
    """The `models` that the log can identify, by name.

    Attributes:
        within: what the fullest models compare within, such as "users and periods".
        critical_value: the half-width of a 95% interval, in standard errors.
        rho_interval: the 95% interval of ρ, if ρ was searched for.
        arc: the angle in radians through which λ's influence turned during that search.
        nest_lead: how far the log-likelihood is above that with any other attribute as the nests.
    """

    def __init__(self, design: Design, nests: bool) -> None:
        self.design, self.clusters, self.weights = design, design.clusters, design.clusters.weights
        self.models: dict[str, Model] = {}
        has_rival_nests = design.has_outside or design.category_counts.max() > 1
        self.has_nests = nests and has_rival_nests and design.nest_sizes.max() > 1
        self.has_means = design.group_means.start < design.group_means.stop
        kinds = ({USERS_G: "users", SIZES_G: "sizes"}.get(x, "periods") for x in design.strata)
        self.within = " and ".join(dict.fromkeys(kinds))
        self.critical_value = float(special.stdtrit(self.clusters.freedom, 0.975))
        self.rho_interval: tuple[float, float] | None = None
        self.arc, self.nest_lead = 0.0, np.inf
        self.is_robust = self.clusters.is_robust or design.is_shrunk  # The draws add noise.

    def fit(self, progress: Progress, holds_out: bool = True) -> None:
        """Fit each model that the log allows, starting from a simpler one."""
        for name, g, nests, within, simpler in (
            (MNL, False, False, False, ""),
            (DMNL, True, False, False, MNL),
            (NESTED, False, True, False, MNL),
            (BOTH, True, True, False, DMNL),
            (self._within_name(DMNL), True, False, True, DMNL),
            (self._within_name(BOTH), True, True, True, BOTH),
        ):
            start = self.models.get(simpler)
            is_unidentified = (g and not self.design.has_g) or (nests and not self.has_nests)
            if is_unidentified or (within and not (self.has_means and start)):
                continue
            progress(f"Fitting {name}")
            guess, shrinkage = (start.guess, start.shrinkage) if start else self.first_guess()
            try:
                model = self._fit_model(self.design.active(g, nests, within), guess, shrinkage)
                self.models[name] = self._with_held_out_loss(model) if holds_out else model
            except NoMaximumError as error:
                if not (nests or within):
                    raise self.separation_error(error) from None

    def without(self, features: list[str]) -> "Comparison":
        """The models refitted without these terms, and without the users' means of them."""
        dropped = [*features, *(f"user's mean {x}" for x in features)]
        kept = np.append(~np.isin(self.design.terms, dropped), True)
        other = copy.copy(self)
        other.models = {}
        for name, model in self.models.items():
            start = model.guess._replace(parameters=model.parameters * kept)
            with contextlib.suppress(NoMaximumError):
                other.models[name] = self._fit_model(model.active & kept, start, model.shrinkage)
        return other

    def first_guess(self) -> tuple[Guess, Shrinkage | None]:
        design, items = self.design, self.design.items
        guess = Guess(np.zeros(len(design.terms) + 1), np.zeros(len(items.names) if items else 0))
        return guess, first_shrinkage(design.log, items) if items and items.is_shrunk else None

    def maximum(
        self,
        active: Mask,
        start: Guess,
        shrinkage: Shrinkage | None,
        rough: bool = False,
        weights: Floats | None = None,
    ) -> Maximum:
        """Maximise the likelihood at a fixed `shrinkage`; with `rough`, to a looser tolerance."""
        design, weights = self.design, self.weights if weights is None else weights

        def point_at(guess: Guess) -> Point:
            if design.items is None:
                return Point(design.data, weights, guess)
            return ItemPoint(design.item_codes, shrinkage, design.data, weights, guess)

        tight, loose = (1e-8, 1e-5) if shrinkage is None else (1e-3, 3e-2)
        tolerance = loose if rough else tight
        return maximise(point_at, active, start, tolerance, self.least_mu(shrinkage))

    def least_mu(self, shrinkage: Shrinkage | None) -> float:
        """The bound on μ. Below it the draws are too coarse, and the effects would overfit them."""
        if shrinkage is None:
            return _LEAST_MU
        coarseness = 2 * shrinkage.errors[self.design.item_codes].mean() / shrinkage.draws
        return float(np.clip(coarseness, _LEAST_MU, 0.9))

    def fit_shrinkage(
        self, active: Mask, guess: Guess, shrinkage: Shrinkage | None
    ) -> tuple[Guess, Shrinkage | None]:
        """Fit the effects and their shrinkage in turn, until the shrinkage converges."""
        if shrinkage is None:
            return guess, None
        for _ in range(_MOST_ROUNDS):
            point, _, guess = self.maximum(active, guess, shrinkage, rough=True)
            assert isinstance(point, ItemPoint)
            previous, shrinkage = shrinkage, point.updated_shrinkage(shrinkage)
            del point  # It holds arrays as long as the log.
            if active[LOG_MU] and np.exp(guess.parameters[LOG_MU]) < 1.1 * self.least_mu(previous):
                shrinkage = shrinkage._replace(draws=min(2 * previous.draws, _MOST_DRAWS))
            if shrinkage.is_near(previous):
                break
        return guess, shrinkage

    def _fit_model(self, active: Mask, start: Guess, shrinkage: Shrinkage | None) -> Model:
        start, shrinkage = self.fit_shrinkage(active, start, shrinkage)
        maximum = self.maximum(active, start, shrinkage)
        guess, inverse = maximum.point.guess, maximum.inverse_information
        items, qualities = None, guess.effects
        if isinstance(maximum.point, ItemPoint):
            items = item_errors(maximum.point, inverse, self.clusters)
        if shrinkage is not None:
            qualities = np.random.default_rng(SEED + 1).normal(qualities, shrinkage.errors)
        total = weights_of(self.design.log).mean() * (self.weights @ self._log_likelihoods(guess))
        covariance = self.covariance(maximum)
        return Model(guess, shrinkage, active, covariance, inverse, float(total), items, qualities)

    def _log_likelihoods(self, guess: Guess) -> Floats:
        offsets = self.design.offsets(guess.effects)
        return self.design.data.log_likelihoods(guess.parameters, offsets)

    def _with_held_out_loss(self, model: Model) -> Model:
        held, training = self.clusters.held_out, self.weights * ~self.clusters.held_out
        try:
            refit = self.maximum(model.active, model.guess, model.shrinkage, True, training).point
        except NoMaximumError:
            return model
        loss = -np.average(self._log_likelihoods(refit.guess)[held], weights=self.weights[held])
        return dataclasses.replace(model, held_out_log_loss=float(loss))

    def influences(self, maximum: Maximum) -> Floats:
        """φ for each cluster, and then for each item if the effects are shrunk."""
        point, scores = maximum.point, self.clusters.sums(maximum.point.scores)
        if isinstance(point, ItemPoint) and point.shrinkage is not None:
            scores = np.vstack([scores, point.response / point.shrinkage.spread])
        return np.asarray(scores @ maximum.inverse_information)

    def covariance(self, maximum: Maximum) -> Floats:
        if not self.is_robust:
            return maximum.inverse_information
        point, influences = maximum.point, self.influences(maximum)
        covariance: Floats = influences.T @ influences
        shrinkage = point.shrinkage if isinstance(point, ItemPoint) else None
        if shrinkage is None or not covariance[LOG_MU, LOG_MU]:
            return covariance
        # Normal posteriors bias μ a little, however long the log. The other parameters move with
        # it, by their regression on log μ.
        posterior_variance = np.mean(shrinkage.errors[self.design.item_codes] ** 2)
        bias = _BIAS * posterior_variance / np.exp(point.guess.parameters[LOG_MU])
        slopes = covariance[LOG_MU] / covariance[LOG_MU, LOG_MU]
        return np.asarray(covariance + bias**2 * np.outer(slopes, slopes))

    def separation_error(self, error: NoMaximumError) -> InputError:
        """The refusal that names the terms whose weights diverge."""
        sizes = dict(zip(self.design.terms, np.abs(error.direction), strict=False))
        sizes.pop("intercept", None)
        terms = [repr(term) for term, size in sizes.items() if size > 0.1 * max(sizes.values())]
        subject = terms[0] if len(terms) == 1 else f"a combination of {listed(terms) or 'terms'}"
        cautions = " ".join(self.design.log.doubts)
        return InputError(
            f"The likelihood has no maximum: {subject} predicts choices perfectly, in all visits "
            "or in some, so its weight grows without end. Leave out a feature that records the "
            f"outcome with --features, or log more visits. {cautions}".strip()
        )

    def interval(self, value: float, error: float) -> IntervalEstimate:
        value, margin = float(value), float(self.critical_value * error)
        return IntervalEstimate(value, float(error), value - margin, value + margin)

    def in_original_units(self, name: str) -> tuple[Floats, Floats, Floats]:
        """A model's parameters, with μ in place of log μ; their errors; their naive errors."""
        model, matrix = self.models[name], self.design.to_original_units
        values = matrix @ model.parameters
        values[LOG_MU] = matrix[LOG_MU, LOG_MU] = np.exp(values[LOG_MU])  # the delta method
        errors = np.sqrt(np.diag(matrix @ model.covariance @ matrix.T))
        return values, errors, np.sqrt(np.diag(matrix @ model.naive_covariance @ matrix.T))

    def estimate(self, name: str, index: int) -> IntervalEstimate:
        """One parameter of a model, in the log's units. `LOG_MU` gives μ."""
        values, errors, _ = self.in_original_units(name)
        return self.interval(values[index], errors[index])

    def first_of(self, *names: str) -> str:
        """The first of `names` that was fitted, or else plain MNL."""
        return next((name for name in names if name in self.models), MNL)

    def _within_name(self, name: str) -> str:
        return f"{name}, within {self.within}"

    def within_groups(self, name: str) -> str:
        """The version of the model `name` that has the group means, if it was fitted; or `name`."""
        return self._within_name(name) if self._within_name(name) in self.models else name

    @property
    def pooled(self) -> str:
        """The model with the most terms, among those without group means."""
        return self.first_of(BOTH, DMNL, NESTED)

    @property
    def fullest(self) -> str:
        return self.within_groups(self.pooled)
