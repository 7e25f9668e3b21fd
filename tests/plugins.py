"""A user's own agent, environment and diversity functions, written for one run."""

import dataclasses

import jax
import jax.numpy as jnp

import dmnl_jax as dj


@dj.pytree
class FirstItems:
    """Offers items 0 … K - 1, and `blow_up` > 0 makes its state NaN on some seeds."""

    stride: int = 1
    blow_up: float = 0.0

    def init(self, problem):
        return {"places": jnp.arange(problem.assortment_size), "last": jnp.zeros(())}

    def select(self, key, state, context):
        return state["places"] * self.stride

    def update(self, state, context, assortment, choice):
        return state | {"last": jnp.log(context.features[0, 0] * self.blow_up + 1)}


@dj.pytree
class Replica(dj.OFUDMNL):
    """Takes the path of users' agents with a known answer."""


@dj.pytree
class Decay:
    """Normalised exponential decay, which the library cannot recognise as such."""

    rho: float = 0.5

    def __call__(self, offer):
        present = jnp.zeros(16, bool).at[offer.categories].max(offer.available)
        return (1 - self.rho ** present.sum()) / (1 - self.rho ** len(offer.available))


@dj.pytree
class CountDecay(dj.CategoryDiversity):
    rho: float = 0.5

    def of_count(self, count, size):
        return jnp.where(jnp.arange(size) < count, self.rho ** jnp.arange(size), 0).sum() * (
            (1 - self.rho) / (1 - self.rho**size)
        )


@dj.pytree
class Shelf:
    """Three fixed items and a little noise."""

    table: jax.Array = None
    noise: float = 0.0

    @property
    def problem(self):
        return dj.Problem(dim=2, assortment_size=2, diversity=dj.ExponentialDecay())

    def init(self, key):
        return dj.Truth(jnp.array([0.5, 0.0, 0.5]))

    def observe(self, key, truth, round):
        table = jnp.array([[-1.0, 0], [0, 0], [1, 0]]) if self.table is None else self.table
        return dj.Context(table + self.noise * jax.random.normal(key, (3, 2)), jnp.array([0, 0, 1]))


@dj.pytree
class Wavy(dj.CategoryDiversity):
    """Rises and falls with the number of categories."""

    def of_count(self, count, size):
        return jnp.sin(2 * count)


@dj.pytree
class Cascade:
    """Reads from the top, and after each item passed over goes on with probability `patience`."""

    patience: float = 0.8

    def probabilities(self, utilities, offer):
        takes = jax.nn.sigmoid(utilities)
        goes_on = jnp.cumprod((1 - takes) * self.patience)
        return takes * jnp.append(1, goes_on[:-1])


def shrinking(round, scale=1.0):
    """A radius. Stored samples were made with it, so it must not change."""
    return scale / jnp.sqrt(round)


@dj.pytree
class RandomStart:
    """Follows a taste that it draws once a run."""

    def init(self, problem, key):
        return {"problem": problem, "taste": jax.random.normal(key, (problem.dim,))}

    def select(self, key, state, context):
        utilities = context.features @ state["taste"]
        return dj.best_assortment(utilities, context, None, 0.0, state["problem"].assortment_size)

    def update(self, state, context, assortment, choice):
        return state


def clicks(turn):
    return turn.choice != dj.NO_CHOICE


@dj.pytree
class Shuffles:
    """Draws with `jax.random`."""

    def init(self, problem):
        return jnp.zeros(problem.assortment_size)

    def select(self, key, state, context):
        return jnp.argsort(jax.random.uniform(key, context.mask.shape))[: len(state)]

    def update(self, state, context, assortment, choice):
        return state


@dj.pytree
class TellsPrecision(Shuffles):
    """Offers one item twice, unless it is traced for the highest precision."""

    def select(self, key, state, context):
        return jnp.arange(len(state)) * (jax.default_matmul_precision.value == "highest")


@dj.pytree
class KeepsKeys:
    """Its state is a key: of JAX's default generator if `own`, and otherwise the one given."""

    own: bool = True

    def init(self, problem, key):
        return jax.random.key(7) if self.own else key

    def select(self, key, state, context):
        return jax.random.permutation(state, len(context.features))[:2]

    def update(self, state, context, assortment, choice):
        return jax.random.fold_in(state, 1)


@dj.pytree
class WithIntercept(dj.MaximumLikelihood):
    """UCB-MNL, as a user would write it. A stored sample was made with it."""

    def select(self, key, state, context):
        bounds = self.upper_bounds(state, context, 0.5)
        return dj.greedy_with_bonus(bounds, lambda offer: 0 * bounds, context, state.problem)


@dj.pytree
class Restocked(dj.Synthetic):
    """An item that is chosen is gone until a random day. Users may be loyal too."""

    def init(self, key):
        return dataclasses.replace(
            super().init(key), extra={"there": jnp.ones(self.num_items, bool)}
        )

    def observe(self, key, truth, round):
        context = super().observe(key, truth, round)
        return dataclasses.replace(context, available=truth.extra["there"])

    def react(self, key, truth, turn):
        sold = (jnp.arange(self.num_items) == turn.assortment[turn.choice]) & (turn.choice >= 0)
        there = (truth.extra["there"] & ~sold) | jax.random.bernoulli(key, 0.2, sold.shape)
        return dataclasses.replace(super().react(key, truth, turn), extra={"there": there})
