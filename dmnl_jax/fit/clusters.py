"""Groups of visits, such as one user's, and the clusters that standard errors allow for."""

from typing import Any

import numpy as np
from scipy import sparse, special

from dmnl_jax.fit.nested_logit import Floats, Ints
from dmnl_jax.logs.choice_log import ChoiceLog, weights_of

# An id is shared by many people if it exceeds this share of the visits and multiple of the median.
_DOMINANT_SHARE, _DOMINANT_TIMES = 0.1, 10
_HELD_OUT_SHARE, _SIGNIFICANCE = 0.2, 1e-3


class Groups:
    """Visits grouped by their `labels`, with `weights` whose mean is 1."""

    def __init__(self, labels: Ints, weights: Floats) -> None:
        self.codes, self.weights = np.unique(labels, return_inverse=True)[1], weights
        self.sizes = np.bincount(self.codes, weights)
        self.count = len(self.sizes)

    def sums(self, values: Any) -> Any:
        """Each group's weighted sum of its visits' `values`, which may be a sparse matrix."""
        layout = (self.weights, self.codes, np.arange(len(self.weights) + 1))
        return sparse.csc_array(layout) @ values

    def means(self, values: Floats) -> Floats:
        """For each visit, its group's mean."""
        return np.asarray((self.sums(values) / self.sizes)[self.codes])

    def share_within(self, values: Floats) -> float:
        """The share of the variance of `values` that lies within groups."""
        total = self.weights @ (values - np.average(values, weights=self.weights)) ** 2
        within = self.weights @ (values - self.means(values)) ** 2
        return float(within / total) if within > 1e-18 * (self.weights @ values**2) else 0.0

    def f_statistic(self, values: Floats) -> float:
        """The one-way ANOVA F of the groups' means, or 0 if it is not significant."""
        between, within = self.count - 1, len(values) - self.count  # degrees of freedom
        share = self.share_within(values)
        ratio = (1 - share) * within / max(share * between, 1e-12)
        return ratio if special.fdtrc(between, within, ratio) < _SIGNIFICANCE else 0.0


class Clusters(Groups):
    """A user's visits are a cluster. Without users, or under a shared id, each visit is one.

    Attributes:
        shared_ids: each id that has too many visits to be one person's, with its share of them.
        is_robust: whether users or weights call for sandwich errors.
        effective_count: (Σ size)² / Σ size², the number of equal clusters that these are worth.
        freedom: the degrees of freedom of Student's t.
        held_out: whether each visit is in the held-out fifth of the clusters.
    """

    def __init__(self, log: ChoiceLog) -> None:
        labels: Ints = np.arange(len(log.sizes))
        self.shared_ids: dict[int, float] = {}
        self.has_users = False
        if log.users is not None and log.users.any():
            counts = np.bincount(log.users)
            # A column of users that nobody named is used only if some user comes back.
            self.has_users = "(user)" not in log.unnamed or bool(counts.max() > 1)
            if self.has_users:
                median = np.quantile(counts[counts > 0], 0.5, method="lower")
                is_shared = counts > max(_DOMINANT_SHARE * counts.sum(), _DOMINANT_TIMES * median)
                self.shared_ids = {int(u): counts[u] / counts.sum() for u in is_shared.nonzero()[0]}
                labels = np.where(is_shared[log.users], len(counts) + labels, log.users)
        super().__init__(labels, weights_of(log) / weights_of(log).mean())
        self.is_robust = self.has_users or log.weights is not None
        self.effective_count = float(self.sizes.sum() ** 2 / (self.sizes @ self.sizes))
        self.freedom = max(self.effective_count - 1, 1) if self.has_users else np.inf
        order = np.random.default_rng(0).permutation(self.count)
        self.held_out = (order < _HELD_OUT_SHARE * self.count)[self.codes]
