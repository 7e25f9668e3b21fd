"""The nested logit likelihood of many visits, with its derivatives, in float64.

A nest is the items of one category in one visit. For item i of nest n, with regressors zᵢ:

    aᵢ = zᵢ·w / μ                               its utility, scaled by the dissimilarity μ
    Iₙ = log Σ exp(aᵢ)                          the nest's inclusive value
    qᵢ = exp(aᵢ - Iₙ)                           P(item | nest)
    Pₙ = exp(μ·Iₙ) / (1 + Σₘ exp(μ·Iₘ))         P(nest); the 1 is the outside option, if any
    ℓ  = log qᵢ + log Pₙ                        the log-likelihood of choosing i

The parameters are [w, log μ]. With tᵢ = [zᵢ, -μ·aᵢ], t̄ₙ = Σ qᵢ·tᵢ and vₙ = ∇(μ·Iₙ):

    ∇ℓ   = (tᵢ - t̄ₙ)/μ + vₙ - Σₘ Pₘ·vₘ
    -∇²ℓ = Cov_P(v) + Σₘ cₘ·Cov_q(t in m)       plus terms in the row and column of log μ
    cₘ   = Pₘ/μ + [m = n]·(1 - μ)/μ²

The other three models hold λ or log μ at 0. This is NumPy and not JAX, since a log is fitted once,
and compiling would take longer than fitting.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dmnl_jax.logs.choice_log import owners_of, starts_of
from dmnl_jax.model.context import NO_CHOICE

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]

# Indices into the parameters, [intercept, λ, other weights…, log μ]. The first two exist only if
# `Design.has_outside` and `Design.has_g`, and are also the columns of their regressors. The λ of
# any further attributes follow the first.
INTERCEPT, LAMBDA, LOG_MU = 0, 1, -1
WEIGHTS = slice(LOG_MU)

_BLOCK_ROWS = 16_384  # So that a block's arrays stay in the cache, however long the log is.


class _Segments:
    """Consecutive groups of rows."""

    def __init__(self, sizes: Ints) -> None:
        self.starts, self.owners = starts_of(sizes), owners_of(sizes)

    def softmax(self, values: Floats, with_zero: bool = False) -> tuple[Floats, Floats]:
        """The softmax within each group, and each group's log Σ exp. `with_zero` adds an exp(0)."""
        top = np.maximum.reduceat(values, self.starts)
        top = np.maximum(top, 0) if with_zero else top
        odds = np.exp(values - top[self.owners])
        totals = np.bincount(self.owners, odds) + (np.exp(-top) if with_zero else 0)
        return odds / totals[self.owners], top + np.log(totals)

    def sums(self, factors: Floats, rows: Floats) -> Floats:
        """Σ factor·row over each group."""
        layout = (factors, np.arange(len(rows)), np.append(self.starts, len(rows)))
        return np.asarray(sparse.csr_array(layout) @ rows)


class Derivatives(NamedTuple):
    log_likelihoods: Floats  # ℓ, [visits]
    scores: Floats  # ∇ℓ, [visits, parameters]
    information: Floats  # -∇²ℓ, weighted and summed over the visits


class _Block(NamedTuple):
    rows: slice
    visits: slice
    nests: _Segments  # groups of rows
    offers: _Segments  # groups of nests
    choosers: Ints  # the visits with a choice
    chosen: Ints  # the row that each of those chose


class Gradients(NamedTuple):
    t: Floats  # for each row
    nest_mean: Floats  # t̄, for each nest
    nest_value: Floats  # v, for each nest
    expected: Floats  # Σ P·v, for each visit


class Shares(NamedTuple):
    """The choice probabilities in a block of visits."""

    block: _Block
    regressors: Floats  # z
    mu: float
    scaled: Floats  # a
    within_nest: Floats  # q
    inclusive: Floats  # I
    nest_probabilities: Floats  # P
    log_total: Floats  # the log of P's denominator

    @property
    def probabilities(self) -> Floats:
        return self.within_nest * self.nest_probabilities[self.block.nests.owners]

    @property
    def log_likelihoods(self) -> Floats:
        values, chosen = -self.log_total, self.block.chosen
        inclusive = self.inclusive[self.block.nests.owners[chosen]]
        values[self.block.choosers] += self.scaled[chosen] + (self.mu - 1) * inclusive
        return values

    def curvatures(self, weights: Floats) -> tuple[Floats, Floats]:
        """P and c for each nest, times the `weights` of the block's visits."""
        block, mu = self.block, self.mu
        between = weights[block.offers.owners] * self.nest_probabilities
        inside = between / mu
        inside[block.nests.owners[block.chosen]] += weights[block.choosers] * (1 - mu) / mu**2
        return between, inside

    def gradients(self) -> Gradients:
        t = np.column_stack([self.regressors, -self.mu * self.scaled])
        nest_mean = self.block.nests.sums(self.within_nest, t)
        nest_value = nest_mean.copy()
        nest_value[:, LOG_MU] += self.mu * self.inclusive
        expected = self.block.offers.sums(self.nest_probabilities, nest_value)
        return Gradients(t, nest_mean, nest_value, expected)

    def derivatives(self, gradients: Gradients, weights: Floats) -> Derivatives:
        """The derivatives for this block, given the `weights` of all visits."""
        block, (t, nest_mean, nest_value, expected) = self.block, gradients
        weights, chosen_nest = weights[block.visits], block.nests.owners[block.chosen]
        within_scores = (t[block.chosen] - nest_mean[chosen_nest]) / self.mu  # ∇ log q
        scores = -expected
        scores[block.choosers] += within_scores + nest_value[chosen_nest]

        between, inside = self.curvatures(weights)
        information = _gram(t, inside[block.nests.owners] * self.within_nest)
        information -= _gram(nest_mean, inside)
        information += _gram(nest_value, between) - _gram(expected, weights)
        crossed = weights[block.choosers] @ within_scores
        information[LOG_MU] += crossed
        information[:, LOG_MU] += crossed
        information[LOG_MU, LOG_MU] -= weights @ scores[:, LOG_MU]
        return Derivatives(self.log_likelihoods, scores, information)


class ChoiceData:
    """Visits, with their rows sorted by nest and cut into blocks.

    The methods take `offsets`, which are added to the utilities and are in the sorted order.

    Attributes:
        regressors: z in the sorted order, `[rows, terms]`.
        order, rank: `x[order]` sorts an array of the given rows, and `x[rank]` undoes that.
    """

    def __init__(
        self, regressors: Floats, sizes: Ints, categories: Ints, choices: Ints, has_outside: bool
    ) -> None:
        nest = owners_of(sizes) * (categories.max() + 1) + categories
        self.order = np.argsort(nest, kind="stable")
        self.regressors, self.has_outside, self.sizes = regressors[self.order], has_outside, sizes
        nest, self.rank = nest[self.order], np.argsort(self.order, kind="stable")
        edges = np.append(starts_of(sizes), len(nest))
        cuts = np.unique([*edges.searchsorted(np.arange(0, len(nest), _BLOCK_ROWS)), len(sizes)])
        self._blocks = []
        for first, last in itertools.pairwise(cuts):
            rows, visits = slice(edges[first], edges[last]), slice(first, last)
            nest_ids, nest_sizes = np.unique(nest[rows], return_counts=True)
            nests = _Segments(nest_sizes)
            offers = _Segments(np.bincount(nest_ids // (categories.max() + 1) - first))
            choosers = np.flatnonzero(choices[visits] != NO_CHOICE)
            chosen = self.rank[(edges[visits] + choices[visits])[choosers]] - rows.start
            self._blocks.append(_Block(rows, visits, nests, offers, choosers, chosen))

    def shares(self, parameters: Floats, offsets: Floats | None = None) -> Iterator[Shares]:
        mu = np.exp(parameters[LOG_MU])
        for block in self._blocks:
            z = self.regressors[block.rows]
            scaled = z @ (parameters[WEIGHTS] / mu)
            if offsets is not None:
                scaled += offsets[block.rows] / mu
            within_nest, inclusive = block.nests.softmax(scaled)
            probabilities, log_total = block.offers.softmax(mu * inclusive, self.has_outside)
            yield Shares(block, z, mu, scaled, within_nest, inclusive, probabilities, log_total)

    def probabilities(self, parameters: Floats, offsets: Floats | None = None) -> Floats:
        """Each row's choice probability, in the order that the rows were given."""
        blocks = self.shares(parameters, offsets)
        return np.concatenate([shares.probabilities for shares in blocks])[self.rank]

    def log_likelihoods(self, parameters: Floats, offsets: Floats | None = None) -> Floats:
        return np.concatenate([s.log_likelihoods for s in self.shares(parameters, offsets)])

    def derivatives(
        self, parameters: Floats, weights: Floats, offsets: Floats | None = None
    ) -> Derivatives:
        blocks = self.shares(parameters, offsets)
        return joined([shares.derivatives(shares.gradients(), weights) for shares in blocks])


def joined(blocks: list[Derivatives]) -> Derivatives:
    values, scores, informations = zip(*blocks, strict=True)
    return Derivatives(np.concatenate(values), np.concatenate(scores), np.sum(informations, 0))


def _gram(rows: Floats, weights: Floats) -> Floats:
    """Σ weight·row·rowᵀ."""
    return (rows.T * weights) @ rows
