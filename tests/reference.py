"""The paper's equations in plain float64 NumPy, sharing no code with the package."""

import itertools

import numpy as np
from scipy import optimize


def exponential(rho, size=None):
    """g as a function of a set's categories; normalised if `size` is given."""
    scale = 1 if size is None else sum(rho**m for m in range(size))
    return lambda categories: sum(rho**m for m in range(len(set(categories)))) / scale


def reward(utilities, g, weight, revenues=None, outside=1.0):
    odds = np.exp(np.asarray(utilities, float))
    earned = odds.sum() if revenues is None else odds @ revenues
    return earned / (outside * np.exp(-weight * g) + odds.sum())


def subsets(items, sizes):
    return [list(s) for size in sizes for s in itertools.combinations(items, size)]


def greedy(value, items, size, stop_early=False):
    chosen = []
    for _ in range(min(size, len(items))):
        best = max((i for i in items if i not in chosen), key=lambda i: value([*chosen, i]))
        if stop_early and chosen and value([*chosen, best]) <= value(chosen):
            break
        chosen.append(best)
    return chosen


def with_swaps(value, items, size):
    """The greedy set, and then for each position the best item in its place, if that is better."""
    chosen = greedy(value, items, size, stop_early=True)
    for place in range(size):
        others = chosen[:place], chosen[place + 1 :]
        swaps = [[*others[0], i, *others[1]] for i in items if i not in others[0] + others[1]]
        chosen = max([chosen, *swaps], key=value)
    return chosen


def derivatives(w, z, choice, outside=1.0):
    odds = np.exp(z @ w)
    p = odds / (outside + odds.sum())
    y = np.arange(len(z)) == choice
    return (p - y) @ z, z.T @ (np.diag(p) - np.outer(p, p)) @ z


def project(point, metric, bound):
    if np.linalg.norm(point) <= bound:
        return point

    def at(shift):
        return np.linalg.solve(metric + shift * np.eye(len(point)), metric @ point)

    return at(optimize.brentq(lambda s: np.linalg.norm(at(s)) - bound, 0, 1e12, xtol=1e-14))


class MirrorDescent:
    def __init__(self, dim, regularization, step_size, bound=1.0, outside=1.0):
        self.w, self.hessian = np.zeros(dim), regularization * np.eye(dim)
        self.step_size, self.bound, self.outside = step_size, bound, outside
        self.projections = 0

    def upper_bounds(self, z, radius):
        return z @ self.w + radius * np.sqrt(np.diag(z @ np.linalg.solve(self.hessian, z.T)))

    def explores(self, radius, exploration):
        return radius * np.sqrt(np.linalg.inv(self.hessian)[-1, -1]) >= exploration * self.w[-1]

    def update(self, z, choice):
        gradient, curvature = derivatives(self.w, z, choice, self.outside)
        metric = self.hessian + self.step_size * curvature
        point = self.w - self.step_size * np.linalg.solve(metric, gradient)
        self.projections += np.linalg.norm(point) > self.bound
        self.w = project(point, metric, self.bound)
        self.hessian = self.hessian + derivatives(self.w, z, choice, self.outside)[1]


def penalised_fit(history, ridge, start, outside=1.0):
    """SciPy's maximum-likelihood estimate from (features, choice) pairs."""

    def loss(w):
        total, gradient = (ridge * w) @ w / 2, ridge * w
        for z, choice in history:
            total += np.log(outside + np.exp(z @ w).sum()) - (z[choice] @ w if choice >= 0 else 0)
            gradient = gradient + derivatives(w, z, choice, outside)[0]
        return total, gradient

    return optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-9}).x


def augmented(features, g):
    return np.column_stack([features, np.tile(g, (len(features), 1))])


def members(assortment):
    """The items of a padded assortment, after checking that padding comes last."""
    items = [int(i) for i in assortment if i >= 0]
    assert list(assortment[: len(items)]) == items and len(set(items)) == len(items)
    return items


def odds_of(utilities, categories, dissimilarity=1.0):
    """Nested logit's v, with categories as nests. A dissimilarity of 1 is plain logit."""
    scaled = np.exp(np.asarray(utilities, float) / dissimilarity)
    nests = np.array([scaled[categories == category].sum() for category in categories])
    return scaled * nests ** (dissimilarity - 1)


def chances(utilities, categories, shift, outside=1.0, decay=0.0, dissimilarity=1.0):
    """p(i | S) for an ordered offer, where `shift` is b + λ·g(S)."""
    placed = utilities - decay * np.log(np.arange(1, len(utilities) + 1))
    odds = np.exp(shift) * odds_of(placed, categories, dissimilarity)
    return odds / (outside + odds.sum())


def ordered_sets(items, size, categories=None, cap=None):
    lists = (list(s) for k in range(size + 1) for s in itertools.permutations(items, k))
    return [s for s in lists if keeps_cap(categories, s, cap)]


def keeps_cap(categories, items, cap):
    return cap is None or not items or np.bincount(categories[items]).max() <= cap


def cosines(vectors):
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    units = vectors / np.where(lengths > 0, lengths, 1)
    return units @ units.T


def log_determinant(vectors, ridge):
    return np.linalg.slogdet(np.eye(len(vectors)) + cosines(vectors) / ridge)[1]
