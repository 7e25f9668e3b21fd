"""Groups of visits, such as one person's, and what those do to errors."""

from typing import Any

import numpy as np
from scipy import sparse, special

from dmnl_jax.fit.nested_logit import Floats, Whole
from dmnl_jax.logs.choice_log import ChoiceLog, weights_of

_DOMINANT_SHARE, _DOMINANT_TIMES = 0.1, 10  # of all visits, and of the median user's
_HELD_OUT_SHARE = 0.2
_BY_CHANCE = 1e-3


class Groups:
    """Visits by their `labels`, with `weights` whose mean is 1."""

    def __init__(self, labels: Whole, weights: Floats) -> None:
        self.of_visit, self.weights = np.unique(labels, return_inverse=True)[1], weights
        self.sizes = np.bincount(self.of_visit, weights)
        self.count = len(self.sizes)

    def sums(self, values: Any) -> Any:
        """Each group's weighted sum of its visits' `values`, which may be a sparse matrix."""
        layout = (self.weights, self.of_visit, np.arange(len(self.weights) + 1))
        return sparse.csc_array(layout) @ values

    def means(self, values: Floats) -> Floats:
        """For each visit, its group's mean."""
        return np.asarray((self.sums(values) / self.sizes)[self.of_visit])

    def share_within(self, values: Floats) -> float:
        """How much of the variance of `values` is between the visits of one group."""
        total = self.weights @ (values - np.average(values, weights=self.weights)) ** 2
        within = self.weights @ (values - self.means(values)) ** 2
        return float(within / total) if within > 1e-18 * (self.weights @ values**2) else 0.0

    def difference_in(self, values: Floats) -> float:
        """The F statistic of the groups' means, or 0 if chance explains it."""
        freedom, share = (self.count - 1, len(values) - self.count), self.share_within(values)
        ratio = (1 - share) * freedom[1] / max(share * freedom[0], 1e-12)
        return ratio if special.fdtrc(*freedom, ratio) < _BY_CHANCE else 0.0


class Clusters(Groups):
    """A user's visits are a cluster. Without users, or under a shared id, each visit is one.

    Attributes:
        shares: of the visits, for each id that has too many of them to be one person's.
        effective: how many clusters of equal weight would give errors as steady.
        held: whether each visit is among those held out.
    """

    def __init__(self, log: ChoiceLog) -> None:
        labels: Whole = np.arange(len(log.sizes))
        self.shares: dict[int, float] = {}
        self.has_users = log.users is not None and bool(log.users.any())
        if log.users is not None and "(user)" in log.unnamed:  # Unasked, some must come back.
            self.has_users &= bool(np.bincount(log.users).max() > 1)
        if log.users is not None and self.has_users:
            counts = np.bincount(log.users)
            usual = np.quantile(counts[counts > 0], 0.5, method="lower")
            is_shared = counts > max(_DOMINANT_SHARE * counts.sum(), _DOMINANT_TIMES * usual)
            self.shares = {int(u): counts[u] / counts.sum() for u in np.flatnonzero(is_shared)}
            labels = np.where(is_shared[log.users], len(counts) + labels, log.users)
        super().__init__(labels, weights_of(log) / weights_of(log).mean())
        self.is_robust = self.has_users or log.weights is not None
        self.effective = float(self.sizes.sum() ** 2 / (self.sizes @ self.sizes))
        self.freedom = max(self.effective - 1, 1) if self.has_users else np.inf
        order = np.random.default_rng(0).permutation(self.count)
        self.held = (order < _HELD_OUT_SHARE * self.count)[self.of_visit]
