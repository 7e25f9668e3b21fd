"""Fits plain MNL, DMNL, nested logit and both together, and scores them on held-out visits."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dmnl_jax.core.errors import InputError
from dmnl_jax.fit.design import SIZES_G, USERS_G, Design
from dmnl_jax.fit.estimation import Active, Guess, Maximum, NoMaximumError, Point, maximise
from dmnl_jax.fit.item_effects import FittedItems, first_shrinkage
from dmnl_jax.fit.item_likelihood import SEED, ItemPoint, Shrinkage
from dmnl_jax.fit.nested_logit import Floats
from dmnl_jax.logs.choice_log import weights_of
from dmnl_jax.tables.names import listed

POOLED = MNL, DMNL, NESTED, BOTH = "plain MNL", "DMNL", "nested logit", "DMNL with nests"
LEAST_MU = 0.01
_BIAS = 0.1  # of log μ, for a unit of variance in items' effects, as simulated at μ = 1
_MOST_ROUNDS, _MOST_DRAWS = 30, 16


class _Kind(NamedTuple):
    g: bool
    nests: bool
    within: bool
    starts_from: str | None


_KINDS = {
    MNL: _Kind(False, False, False, None),
    DMNL: _Kind(True, False, False, MNL),
    NESTED: _Kind(False, True, False, MNL),
    BOTH: _Kind(True, True, False, DMNL),
}


class Estimate(NamedTuple):
    value: float
    error: float
    low: float
    high: float

    def __format__(self, style: str) -> str:
        return f"{self.value:{style}}, 95% interval {self.low:{style}} to {self.high:{style}}"


@dataclasses.dataclass(frozen=True)
class Model:
    """The parameters are standardised, and are 0 where not `active`.

    `qualities` are the items' effects to predict with. Shrunk ones are drawn from what is known of
    each, since their means alone would give too few clicks, and items too much alike.
    """

    guess: Guess
    shrinkage: Shrinkage | None
    active: Active
    covariance: Floats
    naive_covariance: Floats  # as if visits were independent and equally weighted
    log_likelihood: float
    held_out_log_loss: float
    items: FittedItems | None
    qualities: Floats

    @property
    def parameters(self) -> Floats:
        return self.guess.parameters


class Comparison:
    """The `models` that the log can tell apart, by name.

    Attributes:
        within: what the fullest models compare within, such as "users and periods".
        multiplier: the errors that a 95% interval reaches each way.
        arc: how far λ's influence turns, in radians, over the values of ρ that were searched.
    """

    def __init__(self, design: Design, nests: bool) -> None:
        self.design, self.models, self.clusters = design, dict[str, Model](), design.clusters
        self.weights, self._scale = self.clusters.weights, weights_of(design.log).mean()
        tells_nests = design.has_outside or design.counts.max() > 1
        self.has_nests = nests and tells_nests and design.alike.max() > 1
        self.has_means = design.means.start < design.means.stop
        kinds = ({USERS_G: "users", SIZES_G: "sizes"}.get(x, "periods") for x in design.strata)
        self.within = " and ".join(dict.fromkeys(kinds))
        self.multiplier, self.arc = float(special.stdtrit(self.clusters.freedom, 0.975)), 0.0
        self.is_robust = self.clusters.is_robust or design.is_shrunk  # whose draws add noise

    def start(self) -> tuple[Guess, Shrinkage | None]:
        design, items = self.design, self.design.items
        guess = Guess(np.zeros(len(design.terms) + 1), np.zeros(len(items.names) if items else 0))
        return guess, first_shrinkage(design.log, items) if items and items.is_shrunk else None

    def maximum(
        self,
        active: Active,
        start: Guess,
        shrinkage: Shrinkage | None,
        rough: bool = False,
        weights: Floats | None = None,
    ) -> Maximum:
        given = self.design.sample, self.weights if weights is None else weights
        items = self.design.sorted_items
        at = Point if items is None else functools.partial(ItemPoint, items, shrinkage)
        tolerances = (1e-8, 1e-5) if shrinkage is None else (1e-3, 3e-2)
        limits = tolerances[rough], self.least_mu(shrinkage)
        return maximise(functools.partial(at, *given), active, start, *limits)

    def least_mu(self, shrinkage: Shrinkage | None) -> float:
        """Below this, the draws are too coarse, and the effects would be fitted to them."""
        if shrinkage is None:
            return LEAST_MU
        coarseness = 2 * shrinkage.errors[self.design.sorted_items].mean() / shrinkage.draws
        return float(np.clip(coarseness, LEAST_MU, 0.9))

    def settled(
        self, active: Active, guess: Guess, shrinkage: Shrinkage | None
    ) -> tuple[Guess, Shrinkage | None]:
        """Fit the effects and their shrinkage in turn, until that stays as it is."""
        for _ in range(_MOST_ROUNDS):
            if shrinkage is None:
                return guess, None
            found = self.maximum(active, guess, shrinkage, rough=True)
            assert isinstance(found.point, ItemPoint)
            guess, shrinkage, last = found.ahead, found.point.better(shrinkage), shrinkage
            del found
            if active[-1] and np.exp(guess.parameters[-1]) < 1.1 * self.least_mu(last):
                shrinkage = shrinkage._replace(draws=min(2 * last.draws, _MOST_DRAWS))
            if shrinkage.is_near(last):
                break
        return guess, shrinkage

    def fit(self, progress: Callable[[str], None], holds_out: bool = True) -> None:
        inner = {
            self._within(n): _KINDS[n]._replace(within=True, starts_from=n) for n in (DMNL, BOTH)
        }
        for name, (g, nests, within, simpler) in (_KINDS | inner).items():
            lacks = (g and not self.design.has_g) or (nests and not self.has_nests)
            if lacks or (within and not (self.has_means and simpler in self.models)):
                continue
            progress(f"Fitting {name}")
            active, known = self.design.active(g, nests, within), self.models.get(simpler or "")
            try:
                start = (known.guess, known.shrinkage) if known else self.start()
                model = self._fitted(active, *self.settled(active, *start))
                self.models[name] = self._scored(model) if holds_out else model
            except NoMaximumError as error:
                if not (nests or within):
                    raise self.explained(error) from None

    def without(self, features: list[str]) -> "Comparison":
        """The models again, with no weight on these terms, nor on users' means of them."""
        other, gone = copy.copy(self), [*features, *(f"user's mean {x}" for x in features)]
        other.models, stays = {}, ~np.isin([*self.design.terms, ""], gone)
        for name, model in self.models.items():
            active, start = (
                model.active & stays,
                model.guess._replace(parameters=model.parameters * stays),
            )
            with contextlib.suppress(NoMaximumError):
                other.models[name] = self._fitted(
                    active, *self.settled(active, start, model.shrinkage)
                )
        return other

    def _fitted(self, active: Active, start: Guess, shrinkage: Shrinkage | None) -> Model:
        point, inverse, _ = found = self.maximum(active, start, shrinkage)
        items, qualities = None, point.guess.effects
        if isinstance(point, ItemPoint):
            items = FittedItems.of(point, inverse, self.clusters)
        if shrinkage is not None:
            qualities = np.random.default_rng(SEED + 1).normal(qualities, shrinkage.errors)
        errors, value = (self.covariance(found), inverse), self._log_likelihoods(point.guess)
        total = float(self._scale * (self.weights @ value))
        return Model(point.guess, shrinkage, active, *errors, total, np.nan, items, qualities)

    def _log_likelihoods(self, guess: Guess) -> Floats:
        items = self.design.sorted_items
        offsets = None if items is None else guess.effects[items]
        return self.design.sample.log_likelihoods(guess.parameters, offsets)

    def _scored(self, model: Model) -> Model:
        held, weights = self.clusters.held, self.weights
        try:
            found = self.maximum(model.active, model.guess, model.shrinkage, True, weights * ~held)
        except NoMaximumError:
            return model
        loss = -np.average(self._log_likelihoods(found.point.guess)[held], weights=weights[held])
        return dataclasses.replace(model, held_out_log_loss=float(loss))

    def influences(self, found: Maximum) -> Floats:
        """How far each cluster moves the parameters; and each item, if their effects are random."""
        point, pulls = found.point, self.clusters.sums(found.point.scores)
        if isinstance(point, ItemPoint) and point.shrinkage is not None:
            pulls = np.vstack([pulls, point.response / point.shrinkage.spread])
        return np.asarray(pulls @ found.inverse_information)

    def covariance(self, found: Maximum) -> Floats:
        """The sandwich allows for unequal weights, and for any dependence within a user."""
        if not self.is_robust:
            return found.inverse_information
        covariance: Floats = (influences := self.influences(found)).T @ influences
        shrinkage = found.point.shrinkage if isinstance(found.point, ItemPoint) else None
        if shrinkage is None or not covariance[-1, -1]:
            return covariance
        # Normal beliefs bias μ a little, however long the log, and the rest follow μ.
        vagueness = np.mean(shrinkage.errors[self.design.sorted_items] ** 2)
        bias = _BIAS * vagueness / np.exp(found.point.guess.parameters[-1])
        following = covariance[-1] / covariance[-1, -1]
        return np.asarray(covariance + bias**2 * np.outer(following, following))

    def explained(self, error: NoMaximumError) -> InputError:
        pulls = dict(zip(self.design.terms, np.abs(error.direction), strict=False))
        pulls.pop("intercept", None)
        culprits = [repr(term) for term, pull in pulls.items() if pull > 0.1 * max(pulls.values())]
        subject = (
            culprits[0] if len(culprits) == 1 else f"a combination of {listed(culprits) or 'terms'}"
        )
        cautions = " ".join(self.design.log.doubts)
        return InputError(
            f"The likelihood has no maximum: {subject} predicts choices perfectly, in all visits "
            "or in some, so its weight grows without end. Leave out a feature that records the "
            f"outcome with --features, or log more visits. {cautions}".strip()
        )

    def around(self, value: float, error: float) -> Estimate:
        reach = self.multiplier * error
        return Estimate(float(value), float(error), float(value - reach), float(value + reach))

    def in_users_units(self, name: str) -> tuple[Floats, Floats, Floats]:
        """The parameters, with μ for its logarithm; their errors; their naive errors."""
        model, matrix = self.models[name], self.design.to_users_units
        values = matrix @ model.parameters
        values[-1] = matrix[-1, -1] = np.exp(values[-1])
        errors = (
            np.sqrt(np.diag(matrix @ c @ matrix.T))
            for c in (model.covariance, model.naive_covariance)
        )
        return values, next(errors), next(errors)

    def estimate(self, name: str, place: int) -> Estimate:
        values, errors, _ = self.in_users_units(name)
        return self.around(values[place], errors[place])

    def diversity_weight(self, name: str) -> Estimate:
        return self.estimate(name, 1)

    def first_of(self, *names: str) -> str:
        """The first of `names` that was fitted, or else plain MNL."""
        return next((name for name in names if name in self.models), MNL)

    def _within(self, name: str) -> str:
        return f"{name}, within {self.within}"

    def within_groups(self, name: str) -> str:
        """The model `name` beside the groups' means, if that was fitted."""
        return self._within(name) if self._within(name) in self.models else name

    @property
    def pooled(self) -> str:
        """The model with the most terms, of those that compare all visits."""
        return self.first_of(BOTH, DMNL, NESTED)

    @property
    def fullest(self) -> str:
        return self.within_groups(self.pooled)

    def coefficients(self, name: str) -> pd.DataFrame:
        design, model = self.design, self.models[name]
        terms = [*design.terms, "dissimilarity"]
        names = ["term", "estimate", "std_error", "naive_std_error"]
        table = pd.DataFrame(dict(zip(names, (terms, *self.in_users_units(name)), strict=True)))
        parts = [table[model.active]]
        if design.items is not None and model.items is not None and not design.is_shrunk:
            columns = (design.items.names, model.guess.effects, *model.items[:2])
            effects = pd.DataFrame(dict(zip(names, columns, strict=True)))[1:]
            is_early = parts[0].index < design.features.stop
            parts = [parts[0][is_early], effects, parts[0][~is_early]]
        return pd.concat(parts, ignore_index=True)[names[: 3 + self.clusters.is_robust]]

    def table(self) -> pd.DataFrame:
        rows = [
            {
                "model": name,
                "parameters": len(self.coefficients(name)),
                "log_likelihood": model.log_likelihood,
                "held_out_log_loss": model.held_out_log_loss,
                "diversity_weight": self.estimate(name, 1).value if DMNL in name else np.nan,
                "dissimilarity": self.estimate(name, -1).value if model.active[-1] else np.nan,
            }
            for name, model in self.models.items()
        ]
        return pd.DataFrame(rows)
