"""The likelihood with an effect bⱼ for each item, at a cost that is linear in the rows.

Shrunk effects have the prior N(0, τ²). Taking just their modes would find substitution wherever
items are rare. So each has a posterior N(bⱼ, sⱼ²), and the objective is the mean-field variational
bound, whose expectation is taken over fixed draws ε for every row:

    E Σ ℓ(utilities + b + s·ε) - ½ Σⱼ (bⱼ²/τ² + sⱼ²/τ² - 1 - log(sⱼ²/τ²))

Unshrunk effects have no prior, and the first is held at 0.

The effects are eliminated from each Newton step, so the optimiser sees only the parameters x. With
the gradient [∇x, ∇b] and the information [[A, Bᵀ], [B, D]]:

    R           = D⁻¹B                  by conjugate gradients
    gradient    = ∇x - BᵀD⁻¹∇b
    information = A - BᵀR               the Schur complement
    Δb          = D⁻¹∇b - R·Δx
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import linalg

from dmnl_jax.fit.estimation import LEAST_INFORMATION, Guess, NoMaximumError, Point
from dmnl_jax.fit.nested_logit import LOG_MU, ChoiceData, Floats, Gradients, Ints, Shares, joined

LEAST_SPREAD, _LARGEST_SPREAD = 0.01, 5.0
SEED = 0x5EED  # A small seed might repeat the draws that made a simulated log.
_PINNED = 1e30  # the precision that holds the first unshrunk effect at 0
_CONVERGED = 0.003  # a change in τ, or in the mean of s, in units of utility


class Shrinkage(NamedTuple):
    spread: float  # τ
    errors: Floats  # s
    draws: int

    def noises(self, items: Ints) -> Iterator[Floats]:
        """s·ε for each row, once for each draw, in antithetic pairs."""
        rng = np.random.default_rng(SEED)
        for pair in range(0, self.draws, 2):
            noise = self.errors[items] * rng.normal(size=len(items))
            yield from (noise, -noise)[: self.draws - pair]

    def is_near(self, other: "Shrinkage") -> bool:
        changes = np.array([self.spread - other.spread, np.mean(self.errors - other.errors)])
        return bool(np.abs(changes).max() < _CONVERGED) and self.draws == other.draws


class ItemPoint(Point):
    """A `Point` with the effects eliminated. `items` has the item of each sorted row of `data`.

    D is never formed. It is diag(`_diagonal`) + Σ Mᵀ·diag(factors)·M, over `_couplings`.

    Attributes:
        residuals: each visit's gradient in the effects, `[visits, items]`.
        response: R, how far the effects fall as each parameter rises, `[items, parameters]`.
    """

    def __init__(
        self,
        items: Ints,
        shrinkage: Shrinkage | None,
        data: ChoiceData,
        weights: Floats,
        guess: Guess,
    ) -> None:
        self.guess, self.shrinkage, self._items = guess, shrinkage, items
        self._couplings: list[tuple[sparse.csr_array, Floats]] = []
        effects, share = guess.effects, 1 / (shrinkage.draws if shrinkage else 1)
        means: list[Any] = [0] * 5
        for noise in shrinkage.noises(items) if shrinkage else [0]:
            draw = self._add_draw(data, weights, effects[items] + noise, share)
            means = [mean + share * x for mean, x in zip(means, draw, strict=True)]
        values, self._scores, information, totals, residuals = means
        self.residuals = self._by_group(residuals, data.sizes)
        (self._gradients, curvatures, diagonal), crossed = totals.T[:3], totals[:, 3:]
        self.value, self._curvatures = weights @ values, np.maximum(curvatures, 0)

        if shrinkage is None:
            precisions = np.where(np.arange(len(effects)), 0, _PINNED)
            self._gradients[0] = crossed[0] = 0
            if (curvatures + precisions).min() < LEAST_INFORMATION:
                raise NoMaximumError(np.zeros(len(guess.parameters)))
        else:
            precisions = np.full(len(effects), shrinkage.spread**-2)
            ratios = precisions * shrinkage.errors**2
            self.value -= np.sum(precisions * effects**2 + ratios - 1 - np.log(ratios)) / 2
        self._diagonal, self._preconditioner = diagonal + precisions, self._curvatures + precisions
        solved = self._solve(np.column_stack([self._gradients - precisions * effects, crossed]))
        self._own_step, self.response = solved[:, 0], solved[:, 1:]
        self.gradient = weights @ self._scores - crossed.T @ self._own_step
        self.information = information - crossed.T @ self.response

    def _add_draw(
        self, data: ChoiceData, weights: Floats, offsets: Floats, share: float
    ) -> tuple[Floats, ...]:
        """Add one draw's `share` of the `_couplings`.

        Returns its three `Derivatives`, the totals of `_by_row` by item, and the rows' residuals.
        """
        derivatives, by_row, by_nest, count = [], [], [], len(self.guess.effects)
        totals = np.zeros((count, len(self.guess.parameters) + 3))
        for shares in data.shares(self.guess.parameters, offsets):
            gradients, block = shares.gradients(), shares.block
            derivatives.append(shares.derivatives(gradients, weights))
            residuals, columns = _by_row(shares, gradients, weights[block.visits])
            layout = (np.ones(len(columns)), self._items[block.rows], np.arange(len(columns) + 1))
            totals += sparse.csc_array(layout, (count, len(columns))) @ columns
            by_row.append((residuals, shares.probabilities))
            if shares.mu != 1:
                between, inside = shares.curvatures(weights[block.visits])
                nest_sizes = np.bincount(block.nests.owners)
                by_nest.append((shares.within_nest, nest_sizes, between - inside))
        residuals, probabilities = map(np.concatenate, zip(*by_row, strict=True))
        self._couplings.append((self._by_group(probabilities, data.sizes), -share * weights))
        if by_nest:
            within_nest, sizes, factors = map(np.concatenate, zip(*by_nest, strict=True))
            self._couplings.append((self._by_group(within_nest, sizes), share * factors))
        return *joined(derivatives), totals, residuals

    def _by_group(self, values: Floats, sizes: Ints) -> sparse.csr_array:
        """The rows' `values` as a matrix `[groups, items]`, for consecutive groups of `sizes`."""
        layout = (values, self._items, np.append(0, sizes.cumsum()).astype(self._items.dtype))
        return sparse.csr_array(layout, (len(sizes), len(self.guess.effects)))

    def _solve(self, columns: Floats) -> Floats:
        """D⁻¹·`columns`. They share a spectrum, so conjugate gradients take them as one system."""
        root = self._preconditioner[:, None] ** -0.5

        def product(flat: Floats) -> Floats:
            x = root * flat.reshape(columns.shape)
            coupled = sum(m.T @ (factors[:, None] * (m @ x)) for m, factors in self._couplings)
            return np.ravel(root * (self._diagonal[:, None] * x + coupled))

        lengths = np.maximum(np.linalg.norm(root * columns, axis=0), 1e-100)
        system = linalg.LinearOperator((columns.size, columns.size), product, dtype=float)
        tolerance = 1e-9 if self.shrinkage is None else 1e-5
        x, _ = linalg.cg(system, (root * columns / lengths).ravel(), rtol=tolerance, maxiter=500)
        return np.asarray(root * x.reshape(columns.shape) * lengths)

    def effects_step(self, step: Floats) -> Floats:
        return self._own_step - self.response @ step

    @property
    def scores(self) -> Floats:
        return np.asarray(self._scores - self.residuals @ self.response)

    def updated_shrinkage(self, shrinkage: Shrinkage) -> Shrinkage:
        """Empirical Bayes, taking each effect's likelihood as normal with gradient g, curvature h.

        τ minimises Σ log(1 + τ²h) - (h·b + g)² / (h + τ⁻²), and then s² = 1 / (h + τ⁻²).
        """
        h = self._curvatures
        evidence = (h * self.guess.effects + self._gradients) ** 2

        def loss(spread: float) -> float:
            return float(np.sum(np.log1p(spread**2 * h) - evidence / (h + spread**-2)))

        best = optimize.minimize_scalar(loss, bounds=(LEAST_SPREAD, _LARGEST_SPREAD)).x
        return shrinkage._replace(spread=float(best), errors=(h + best**-2) ** -0.5)

    def effects_covariance(self) -> Floats:
        """D⁻¹, the covariance of unshrunk effects given the parameters, `[items, items]`."""
        coupled = sum((m.T @ (m * factors[:, None])).toarray() for m, factors in self._couplings)
        curvature = (np.diag(self._diagonal) + coupled)[1:, 1:]
        if np.linalg.eigvalsh(curvature).min(initial=np.inf) < LEAST_INFORMATION:
            raise NoMaximumError(np.zeros(len(self.guess.parameters)))
        return np.pad(np.linalg.inv(curvature), (1, 0))


def _by_row(shares: Shares, gradients: Gradients, weights: Floats) -> tuple[Floats, Floats]:
    """ℓ's gradient in each row's utility; and weighted columns to sum by item.

    The columns are that gradient, the curvature h, the part of h in `_diagonal`, and the row's B.
    """
    block, q, p = shares.block, shares.within_nest, shares.probabilities
    nest, visit = block.nests.owners, block.offers.owners[block.nests.owners]
    is_chosen_nest = np.zeros(len(shares.nest_probabilities))
    is_chosen_nest[nest[block.chosen]] = 1
    q_if_chosen = is_chosen_nest[nest] * q
    within_score = -q_if_chosen / shares.mu  # the gradient of log q
    within_score[block.chosen] += 1 / shares.mu
    residual, w = within_score + q_if_chosen - p, weights[visit]

    between, inside = shares.curvatures(weights)
    deviations = gradients.nest_value - gradients.expected[block.offers.owners]
    by_nest = between[:, None] * deviations - inside[:, None] * gradients.nest_mean
    diagonal = inside[nest] * q
    crossed = diagonal[:, None] * gradients.t + q[:, None] * by_nest[nest]
    crossed[:, LOG_MU] += w * within_score
    curvature = diagonal * (1 - q) + w * p * (q - p)
    return residual, np.column_stack([w * residual, curvature, diagonal, crossed])
