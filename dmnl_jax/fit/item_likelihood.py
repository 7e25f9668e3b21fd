"""The likelihood where each item has an effect, at a cost that grows with the rows alone.

The effects are solved for beside each Newton step, so that the optimiser sees only the parameters.
Shrunk effects are from N(0, τ²). Taking just their likeliest values would find substitution
wherever items are rare. So the likelihood is averaged over a normal belief about each effect, by
fixed draws for every row: the mean-field variational bound.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import linalg

from dmnl_jax.fit import nested_logit
from dmnl_jax.fit.estimation import LEAST_INFORMATION, Guess, NoMaximumError, Point
from dmnl_jax.fit.nested_logit import Floats, Gradients, Sample, Shares, Whole

LEAST_SPREAD, _LARGEST_SPREAD = 0.01, 5.0
SEED = 0x5EED  # Not a small one, whose draws may have made a simulated log.
_PINNED = 1e30  # the precision that holds the first of unshrunk effects at 0
_SETTLED = 0.003  # a change of τ, or of the errors' mean, in units of utility


class Shrinkage(NamedTuple):
    spread: float  # τ
    errors: Floats  # the standard deviation of the belief about each effect
    draws: int

    def noises(self, items: Whole) -> Iterator[Floats]:
        """For each row, in opposite pairs."""
        rng = np.random.default_rng(SEED)
        for pair in range(0, self.draws, 2):
            noise = self.errors[items] * rng.normal(size=len(items))
            yield from (noise, -noise)[: self.draws - pair]

    def is_near(self, other: "Shrinkage") -> bool:
        changes = np.array([self.spread - other.spread, np.mean(self.errors - other.errors)])
        return bool(np.abs(changes).max() < _SETTLED) and self.draws == other.draws


class ItemPoint(Point):
    """`items` are the codes of the sample's rows. The derivatives are with the effects re-fitted.

    Attributes:
        residuals: each visit's gradient in the effects, `[visits, items]`.
        response: how far the effects fall as each parameter rises, `[items, parameters]`.
    """

    def __init__(
        self,
        items: Whole,
        shrinkage: Shrinkage | None,
        sample: Sample,
        weights: Floats,
        guess: Guess,
    ) -> None:
        self.guess, self.shrinkage, self._items = guess, shrinkage, items
        effects, self._parts = guess.effects, list[tuple[Any, Floats]]()
        share, means = 1 / (shrinkage.draws if shrinkage else 1), list[Any]([0] * 5)
        for noise in shrinkage.noises(items) if shrinkage else [0]:
            found = self._drawn(sample, weights, effects[items] + noise, share)
            means = [mean + share * x for mean, x in zip(means, found, strict=True)]
        values, self._scores, information, totals, residuals = means
        self.residuals = self._by_group(residuals, sample.sizes)
        (self._gradients, curvatures, diagonal), crossed = totals.T[:3], totals[:, 3:]
        self.value, self._curvatures = weights @ values, np.maximum(curvatures, 0)

        if shrinkage is None:
            precisions = np.where(np.arange(len(effects)), 0, _PINNED)
            self._gradients[0] = crossed[0] = 0
            if (curvatures + precisions).min() < LEAST_INFORMATION:
                raise NoMaximumError(np.zeros(len(guess.parameters)))
        else:
            precisions = np.full(len(effects), shrinkage.spread**-2)
            left = precisions * shrinkage.errors**2
            self.value -= np.sum(precisions * effects**2 + left - 1 - np.log(left)) / 2
        self._diagonal, self._rough = diagonal + precisions, self._curvatures + precisions
        solved = self._solve(np.column_stack([self._gradients - precisions * effects, crossed]))
        self._moves, self.response = solved[:, 0], solved[:, 1:]
        self.gradient = weights @ self._scores - crossed.T @ self._moves
        self.information = information - crossed.T @ self.response

    def _drawn(
        self, sample: Sample, weights: Floats, offsets: Floats, share: float
    ) -> tuple[Any, ...]:
        """The derivatives at one draw, their totals by item, and the rows' residuals.

        The effects' information is a diagonal, plus Σ Mᵀ·diag(factors)·M over `_parts`.
        """
        derived, of_rows, of_nests, count = [], [], [], len(self.guess.effects)
        totals = np.zeros((count, len(self.guess.parameters) + 3))
        for shares in sample.shares(self.guess.parameters, offsets):
            gradients, block = sample.gradients(shares), shares.block
            derived.append(nested_logit.derivatives(shares, gradients, weights))
            residuals, columns = _by_row(shares, gradients, weights[block.visits])
            layout = (np.ones(len(columns)), self._items[block.rows], np.arange(len(columns) + 1))
            totals += sparse.csc_array(layout, (count, len(columns))) @ columns
            of_rows.append((residuals, shares.of_rows))
            if shares.mu != 1:
                between, inside = shares.curvatures(weights[block.visits])
                of_nests.append((shares.within, np.bincount(block.nests.owners), between - inside))
        residuals, chances = map(np.concatenate, zip(*of_rows, strict=True))
        self._parts.append((self._by_group(chances, sample.sizes), -share * weights))
        if of_nests:
            within, sizes, factors = map(np.concatenate, zip(*of_nests, strict=True))
            self._parts.append((self._by_group(within, sizes), share * factors))
        return *nested_logit.joined(derived), totals, residuals

    def _by_group(self, values: Floats, sizes: Whole) -> Any:
        """A matrix `[groups, items]` of the rows' `values`."""
        layout = (values, self._items, np.append(0, sizes.cumsum()).astype(self._items.dtype))
        return sparse.csr_array(layout, (len(sizes), len(self.guess.effects)))

    def _solve(self, columns: Floats) -> Floats:
        """By conjugate gradients, on all columns as one system, since they share a spectrum."""
        root, tolerance = self._rough[:, None] ** -0.5, 1e-9 if self.shrinkage is None else 1e-5

        def product(flat: Floats) -> Any:
            x = root * flat.reshape(columns.shape)
            coupled = sum(m.T @ (factors[:, None] * (m @ x)) for m, factors in self._parts)
            return (root * (self._diagonal[:, None] * x + coupled)).ravel()

        lengths = np.maximum(np.linalg.norm(root * columns, axis=0), 1e-100)
        system = linalg.LinearOperator((columns.size,) * 2, product, dtype=float)
        found, _ = linalg.cg(
            system, (root * columns / lengths).ravel(), rtol=tolerance, maxiter=500
        )
        return np.asarray(root * found.reshape(columns.shape) * lengths)

    def step_of_effects(self, step: Floats) -> Floats:
        return self._moves - self.response @ step

    @property
    def scores(self) -> Floats:
        return np.asarray(self._scores - self.residuals @ self.response)

    def better(self, shrinkage: Shrinkage) -> Shrinkage:
        """With the τ that is likeliest if each effect's likelihood is normal, and its errors."""
        h = self._curvatures
        evidence = (h * self.guess.effects + self._gradients) ** 2

        def loss(spread: float) -> Any:
            return np.sum(np.log1p(spread**2 * h) - evidence / (h + spread**-2))

        best = optimize.minimize_scalar(loss, bounds=(LEAST_SPREAD, _LARGEST_SPREAD)).x
        return shrinkage._replace(spread=float(best), errors=(h + best**-2) ** -0.5)

    def inverse_curvature(self) -> Floats:
        """The covariance of unshrunk effects given the parameters, `[items, items]`."""
        coupled = sum((m.T @ (m * factors[:, None])).toarray() for m, factors in self._parts)
        curvature = (np.diag(self._diagonal) + coupled)[1:, 1:]
        if np.linalg.eigvalsh(curvature).min(initial=np.inf) < LEAST_INFORMATION:
            raise NoMaximumError(np.zeros(len(self.guess.parameters)))
        return np.pad(np.linalg.inv(curvature), (1, 0))


def _by_row(shares: Shares, gradients: Gradients, weights: Floats) -> tuple[Floats, Floats]:
    """ℓ's gradient in each row's utility; and columns to sum by item, which are weighted.

    Those are that gradient, the curvature h, its diagonal part, and the information with each
    parameter.
    """
    block, q, p = shares.block, shares.within, shares.of_rows
    nest, visit = block.nests.owners, block.offers.owners[block.nests.owners]
    is_in_chosen = np.zeros(len(shares.of_nests))
    is_in_chosen[nest[block.chosen]] = 1
    surprise = -(taken := is_in_chosen[nest] * q) / shares.mu
    surprise[block.chosen] += 1 / shares.mu
    residual, w = surprise + taken - p, weights[visit]

    between, inside = shares.curvatures(weights)
    apart = gradients.of_value - gradients.expected[block.offers.owners]
    of_nest = between[:, None] * apart - inside[:, None] * gradients.mean
    diagonal = inside[nest] * q
    crossed = diagonal[:, None] * gradients.t + q[:, None] * of_nest[nest]
    crossed[:, -1] += w * surprise
    curvature = diagonal * (1 - q) + w * p * (q - p)
    return residual, np.column_stack([w * residual, curvature, diagonal, crossed])
