"""What one would write without this library: a NumPy loop, a plain vmap, and a SciPy refit.

Each plays the synthetic environment with the settings below, and does a whole round's work: draw
the context, select, sample the choice, update, and score against the exact optimum.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

SHAPES = {
    "small": {"num_items": 20, "assortment_size": 5, "dim": 5, "num_categories": 5},
    "large": {"num_items": 100, "assortment_size": 10, "dim": 10, "num_categories": 10},
}
SHAPES_AND_WIDE = SHAPES | {"wide": SHAPES["large"] | {"num_items": 200, "dim": 128}}
SETTINGS = {"regularization": 6.0, "step_size": 1.0, "radius": 0.3, "exploration": 0.25}
RHO, DIVERSITY_WEIGHT = 0.5, 0.5


class Learner:
    """OFU-DMNL for one run, in the array module `xp`: NumPy or jax.numpy."""

    def __init__(self, xp, assortment_size, dim, num_categories, **_):
        self.xp, self.size, self.dim = xp, assortment_size, dim
        self.kinds = xp.arange(num_categories)

    def start(self):
        return self.xp.zeros(self.dim + 1), SETTINGS["regularization"] * self.xp.eye(self.dim + 1)

    def inverted(self, hessian):
        return self.xp.linalg.inv(hessian)

    def g(self, count):
        return (1 - RHO**count) / (1 - RHO**self.size)

    def offer(self, x, categories, items):
        count = (categories[items][:, None] == self.kinds).any(0).sum()
        return self.xp.column_stack([x[items], self.xp.full(self.size, self.g(count))])

    def select(self, state, x, categories, at_random):
        xp, (w, hessian) = self.xp, state
        inverse, radius = self.inverted(hessian), SETTINGS["radius"]
        base, cross = x @ w[:-1], x @ inverse[-1, :-1]
        spread = (x @ inverse[:-1, :-1] * x).sum(1)
        taken, seen, items = xp.zeros(len(x), bool), xp.zeros(len(self.kinds), bool), []
        for _ in range(self.size):
            g = self.g(seen.sum() + xp.arange(2))[:, None]
            width = xp.sqrt(spread + g * (2 * cross + g * inverse[-1, -1]))
            odds = xp.exp(base + w[-1] * g + radius * width)
            totals = odds + (odds @ taken.astype(float))[:, None]
            items.append(xp.argmax(xp.where(seen[categories], totals[0], totals[1]) * ~taken))
            taken = taken | (xp.arange(len(x)) == items[-1])
            seen = seen | (self.kinds == categories[items[-1]])
        unsure = radius * xp.sqrt(inverse[-1, -1]) >= SETTINGS["exploration"] * w[-1]
        return xp.where(unsure, at_random, xp.stack(items))

    def chances(self, z, w):
        odds = self.xp.exp(z @ w)
        return odds / (1 + odds.sum())

    def curvature(self, z, w):
        p = self.chances(z, w)
        return z.T @ (self.xp.diag(p) - self.xp.outer(p, p)) @ z

    def update(self, state, z, choice):
        xp, (w, hessian), step = self.xp, state, SETTINGS["step_size"]
        gradient = (self.chances(z, w) - (xp.arange(self.size) == choice)) @ z
        scales, basis = xp.linalg.eigh(hessian + step * self.curvature(z, w))
        pull, shift = scales * (w @ basis) - step * gradient @ basis, 0.0
        for _ in range(5):
            point = pull / (scales + shift)
            length = xp.linalg.norm(point)
            if xp is np and length <= 1:
                break
            slope = xp.maximum(point @ (point / (scales + shift)), 1e-30)
            shift = xp.maximum(shift + (length - 1) * length**2 / slope, 0)
        w = basis @ (pull / (scales + shift))
        return w, hessian + self.curvature(z, w)

    def best_reward(self, utilities, categories):
        xp, odds = self.xp, self.xp.exp(utilities)
        leading = xp.where(categories == self.kinds[:, None], odds, 0).max(1)
        leaders = xp.sort(leading)[::-1][: self.size]
        others = xp.sort(xp.where(odds == leading[categories], 0, odds))[::-1][: self.size]
        counts = xp.arange(1, len(leaders) + 1)
        fill = xp.append(0, xp.cumsum(others))[self.size - counts]
        gains = xp.exp(DIVERSITY_WEIGHT * self.g(counts)) * (leaders > 0)
        best = ((xp.cumsum(leaders) + fill) * gains).max()
        return best / (1 + best)

    def outcome(self, truth, x, categories, items, noise):
        """The offer's z, the place chosen (K for none), and the round's regret."""
        z = self.offer(x, categories, items)
        p = self.chances(z, truth)
        regret = self.best_reward(x @ truth[:-1], categories) - p.sum()
        return z, (self.xp.cumsum(p) < noise).sum(), regret

    def play(self, state, truth, x, categories, at_random, noise):
        items = self.select(state, x, categories, at_random)
        z, choice, regret = self.outcome(truth, x, categories, items, noise)
        return self.update(state, z, choice), regret

    def truth(self, direction):
        theta = direction * (1 - DIVERSITY_WEIGHT) / self.xp.linalg.norm(direction)
        return self.xp.append(theta, DIVERSITY_WEIGHT)


class LowRankLearner(Learner):
    """For many features, in float32. It keeps H⁻¹ for H, and rescales where it should project."""

    def start(self):
        eye = np.eye(self.dim + 1, dtype=np.float32)
        return 0 * eye[0], eye / (4 * len(eye))

    def inverted(self, inverse):
        return inverse

    def update(self, state, z, choice):
        (w, inverse), z = state, z.astype(np.float32)
        pulled = z @ inverse

        def woodbury(w):
            """p, and the K × K matrix M for which the new inverse is H⁻¹ - pulledᵀ·M·pulled."""
            p = self.chances(z, w)
            return p, np.linalg.inv(np.diag(1 / p) + 1 / (1 - p.sum()) + pulled @ z.T)

        p, middle = woodbury(w)
        step = (p - (np.arange(self.size) == choice)) @ pulled
        w = w - step + (middle @ (z @ step)) @ pulled
        w /= max(np.linalg.norm(w), 1)
        inverse -= pulled.T @ (woodbury(w)[1] @ pulled)
        return w, inverse


def numpy_low_rank_loop(shape, horizon):
    """Seconds of processor time for one run of `LowRankLearner`."""
    learner, rng = LowRankLearner(np, **shape), np.random.default_rng(0)
    count, dim, started = shape["num_items"], shape["dim"], time.process_time()
    state, truth = learner.start(), learner.truth(rng.uniform(-1, 1, dim)).astype(np.float32)
    for _ in range(horizon):
        x = rng.standard_normal((count, dim), np.float32).clip(-(dim**-0.5), dim**-0.5)
        categories, at_random = (
            rng.integers(len(learner.kinds), size=count),
            np.arange(learner.size),
        )
        state, _ = learner.play(state, truth, x, categories, at_random, rng.random())
    return time.process_time() - started


def numpy_context(rng, num_items, dim, num_categories, **_):
    x = rng.normal(size=(num_items, dim)).clip(-(dim**-0.5), dim**-0.5)
    return x, rng.integers(num_categories, size=num_items)


def numpy_loop(shape, horizon, seed=0):
    """Seconds for one run, and its regret."""
    learner, rng, started = Learner(np, **shape), np.random.default_rng(seed), time.perf_counter()
    state, truth, total = learner.start(), learner.truth(rng.uniform(-1, 1, shape["dim"])), 0.0
    for _ in range(horizon):
        at_random = rng.permutation(shape["num_items"])[: learner.size]
        context = numpy_context(rng, **shape)
        state, regret = learner.play(state, truth, *context, at_random, rng.random())
        total += regret
    return time.perf_counter() - started, total


def plain_vmap(shape, horizon, seeds):
    """Seconds to compile, and a function that gives the seconds and mean regret of all seeds."""
    items, dim = shape["num_items"], shape["dim"]

    def one_run(key):
        learner = Learner(jnp, **shape)
        keys = jax.random.split(key, horizon + 1)
        truth = learner.truth(jax.random.uniform(keys[0], (dim,), minval=-1))

        def one_round(state, key):
            a, b, c, d = jax.random.split(key, 4)
            x = jax.random.normal(a, (items, dim)).clip(-(dim**-0.5), dim**-0.5)
            categories = jax.random.randint(b, (items,), 0, shape["num_categories"])
            at_random = jax.random.choice(c, items, (learner.size,), replace=False)
            return learner.play(state, truth, x, categories, at_random, jax.random.uniform(d))

        return jax.lax.scan(one_round, learner.start(), keys[1:])[1].sum()

    keys, started = jax.random.split(jax.random.key(0), seeds), time.perf_counter()
    compiled = jax.jit(jax.vmap(one_run)).lower(keys).compile()

    def run():
        started = time.perf_counter()
        regret = np.mean(np.asarray(compiled(keys)))
        return time.perf_counter() - started, regret

    return time.perf_counter() - started, run


def scipy_loop(shape, horizon, sampling, seed=0):
    """Seconds and regret of one run of UCB-MNL, or TS-MNL, warm-starting L-BFGS each round."""
    learner, rng, started = Learner(np, **shape), np.random.default_rng(seed), time.perf_counter()
    size, dim, ridge, radius = learner.size, learner.dim, 1.0, 0.5
    truth, theta, gram = learner.truth(rng.uniform(-1, 1, dim)), np.zeros(dim), ridge * np.eye(dim)
    offered, chosen_sum, total = np.zeros((horizon, size, dim)), np.zeros(dim), 0.0

    def loss(theta, rows):
        odds = np.exp(rows @ theta).reshape(-1, size)
        totals = 1 + odds.sum(1, keepdims=True)
        value = np.log(totals).sum() - chosen_sum @ theta + ridge * theta @ theta / 2
        return value, (odds / totals).ravel() @ rows - chosen_sum + ridge * theta

    for t in range(horizon):
        (x, categories), inverse = numpy_context(rng, **shape), np.linalg.inv(gram)
        if sampling:
            scores = x @ (theta + radius * np.linalg.cholesky(inverse) @ rng.normal(size=dim))
        else:
            scores = x @ theta + radius * np.sqrt((x @ inverse * x).sum(1))
        items = np.argsort(-scores)[:size]
        _, choice, regret = learner.outcome(truth, x, categories, items, rng.random())
        offered[t], gram, total = x[items], gram + x[items].T @ x[items], total + regret
        chosen_sum += x[items[choice]] if choice < size else 0
        rows = offered[: t + 1].reshape(-1, dim)
        theta = optimize.minimize(loss, theta, rows, "L-BFGS-B", jac=True).x
    return time.perf_counter() - started, total
