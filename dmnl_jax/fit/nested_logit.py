"""The likelihood of nested logit on many visits, with its derivatives, in float64.

The parameters are the terms' weights and then log μ. The other three models are this one with some
of them held at 0. It is NumPy, since a log is fitted once, and compiling would take longer.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dmnl_jax.logs.choice_log import owners_of, starts_of
from dmnl_jax.model.context import NO_CHOICE

Floats = NDArray[np.float64]
Whole = NDArray[np.intp]

_BLOCK_ROWS = 16_384  # So that a block's arrays stay in the cache, however long the log is.


class _Groups:
    """Consecutive groups of rows."""

    def __init__(self, sizes: Whole) -> None:
        self.starts, self.owners = starts_of(sizes), owners_of(sizes)

    def shares(self, values: Floats, with_zero: bool = False) -> tuple[Floats, Floats]:
        """Each row's softmax in its group, and each group's log Σ exp; perhaps beside a 0."""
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
    log_likelihoods: Floats  # of each visit
    scores: Floats  # their gradients, [visits, parameters]
    information: Floats  # minus the Hessian of their weighted sum


class _Block(NamedTuple):
    rows: slice
    visits: slice
    nests: _Groups  # of rows
    offers: _Groups  # of nests
    choosers: Whole  # the visits with a choice
    chosen: Whole  # and their rows


class Shares(NamedTuple):
    """What the users do in a block of visits."""

    block: _Block
    mu: float
    scaled: Floats  # a = u/μ
    within: Floats  # q, a row's share of its nest
    inclusive: Floats  # I = log Σ exp(a)
    of_nests: Floats  # P
    log_total: Floats  # the log of P's denominator

    @property
    def of_rows(self) -> Floats:
        return self.within * self.of_nests[self.block.nests.owners]

    @property
    def log_likelihoods(self) -> Floats:
        """ℓ = log q + μ·I - log Σ exp(μ·I), for each visit."""
        values, chosen = -self.log_total, self.block.chosen
        of_nest = self.inclusive[self.block.nests.owners[chosen]]
        values[self.block.choosers] += self.scaled[chosen] + (self.mu - 1) * of_nest
        return values

    def curvatures(self, weights: Floats) -> tuple[Floats, Floats]:
        """For each nest, the factors of the covariances between nests and within it.

        Both μ·I and log q curve as the covariance within a nest does.
        """
        block, mu = self.block, self.mu
        between = weights[block.offers.owners] * self.of_nests
        inside = between / mu
        inside[block.nests.owners[block.chosen]] += weights[block.choosers] * (1 - mu) / mu**2
        return between, inside


class Gradients(NamedTuple):
    t: Floats  # [terms, -μ·a], so that a has the gradient t/μ
    mean: Floats  # of t, in each nest
    of_value: Floats  # the gradient of μ·I
    expected: Floats  # its mean in each visit


class Sample:
    """Visits with `terms` `[rows, terms]`, where an item's nest is its category in its visit."""

    def __init__(
        self, terms: Floats, sizes: Whole, categories: Whole, choices: Whole, has_outside: bool
    ) -> None:
        nest = owners_of(sizes) * (categories.max() + 1) + categories
        self.order = np.argsort(nest, kind="stable")
        self.terms, self.has_outside, self.sizes = terms[self.order], has_outside, sizes
        nest, self.place = nest[self.order], np.argsort(self.order, kind="stable")
        edges = np.append(starts_of(sizes), len(terms))
        cuts = np.unique([*edges.searchsorted(np.arange(0, len(terms), _BLOCK_ROWS)), len(sizes)])
        self._blocks = []
        for first, last in itertools.pairwise(cuts):
            rows, visits = slice(edges[first], edges[last]), slice(first, last)
            nests, nest_sizes = np.unique(nest[rows], return_counts=True)
            nests_offered = np.bincount(nests // (categories.max() + 1) - first)
            choosers = np.flatnonzero(choices[visits] != NO_CHOICE)
            chosen = self.place[(edges[visits] + choices[visits])[choosers]] - rows.start
            groups = _Groups(nest_sizes), _Groups(nests_offered)
            self._blocks.append(_Block(rows, visits, *groups, choosers, chosen))

    def shares(self, parameters: Floats, offsets: Floats | None = None) -> Iterator[Shares]:
        """`offsets` are added to the rows' utilities, and are in the order of `terms`."""
        mu = np.exp(parameters[-1])
        for block in self._blocks:
            scaled = self.terms[block.rows] @ (parameters[:-1] / mu)
            if offsets is not None:
                scaled += offsets[block.rows] / mu
            within, inclusive = block.nests.shares(scaled)
            of_nests = block.offers.shares(mu * inclusive, self.has_outside)
            yield Shares(block, mu, scaled, within, inclusive, *of_nests)

    def probabilities(self, parameters: Floats, offsets: Floats | None = None) -> Floats:
        """Of each row, in the order given."""
        return np.concatenate([s.of_rows for s in self.shares(parameters, offsets)])[self.place]

    def log_likelihoods(self, parameters: Floats, offsets: Floats | None = None) -> Floats:
        return np.concatenate([s.log_likelihoods for s in self.shares(parameters, offsets)])

    def derivatives(
        self, parameters: Floats, weights: Floats, offsets: Floats | None = None
    ) -> Derivatives:
        blocks = self.shares(parameters, offsets)
        return joined([derivatives(shares, self.gradients(shares), weights) for shares in blocks])

    def gradients(self, shares: Shares) -> Gradients:
        block, mu = shares.block, shares.mu
        t = np.column_stack([self.terms[block.rows], -mu * shares.scaled])
        mean = block.nests.sums(shares.within, t)
        of_value = mean.copy()
        of_value[:, -1] += mu * shares.inclusive
        return Gradients(t, mean, of_value, block.offers.sums(shares.of_nests, of_value))


def derivatives(shares: Shares, gradients: Gradients, weights: Floats) -> Derivatives:
    """Those of one block. `weights` are those of all visits."""
    block, mu, (t, mean, of_value, expected) = shares.block, shares.mu, gradients
    choosers, chosen, chosen_nest = block.choosers, block.chosen, block.nests.owners[block.chosen]
    weights = weights[block.visits]
    surprise, scores = (t[chosen] - mean[chosen_nest]) / mu, -expected
    scores[choosers] += surprise + of_value[chosen_nest]

    between, inside = shares.curvatures(weights)
    information = _moment(t, inside[block.nests.owners] * shares.within) - _moment(mean, inside)
    information += _moment(of_value, between) - _moment(expected, weights)
    crossed = weights[choosers] @ surprise
    information[-1] += crossed
    information[:, -1] += crossed
    information[-1, -1] -= weights @ scores[:, -1]
    return Derivatives(shares.log_likelihoods, scores, information)


def joined(blocks: list[Derivatives]) -> Derivatives:
    values, scores, informations = zip(*blocks, strict=True)
    return Derivatives(np.concatenate(values), np.concatenate(scores), np.sum(informations, 0))


def _moment(rows: Floats, weights: Floats) -> Any:
    return (rows.T * weights) @ rows
