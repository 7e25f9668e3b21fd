"""The values behind settings left at "auto". They depend on the problem, never on w*.

"theory" gives the published constants. "default" gives constants that learn; docs/agents.md says
how they were chosen.
"""

import math

import jax.numpy as jnp
from jax import Array

from dmnl_jax.core.errors import InputError
from dmnl_jax.core.settings import Auto, Real
from dmnl_jax.model.diversity import Strict
from dmnl_jax.model.problem import Problem


def resolve(value: Real | Auto, automatic: Real) -> Real:
    return automatic if isinstance(value, str) else value


def step_size(preset: str, problem: Problem) -> float:
    """η."""
    return math.log(problem.assortment_size + 1) / 2 + 2 if preset == "theory" else 1.0


def regularization(preset: str, problem: Problem, dim: int) -> Real:
    """Λ, for a parameter of `dim` entries."""
    if preset == "theory":
        return 84 * math.sqrt(2) * dim * step_size(preset, problem)
    return 4 * dim / problem.norm_bound**2


def mirror_descent_radius(preset: str, problem: Problem, dim: int, round: Array) -> Real:
    """αₜ of the OFU agents. The theory's is that of Lee and Oh (2024), at its own Λ and η."""
    size = problem.assortment_size
    if preset != "theory":
        return 0.06 * math.sqrt(dim * math.log(size + 1))
    eta, ridge = step_size(preset, problem), regularization(preset, problem, dim)
    t = round.astype(float)
    log_term = jnp.log(2 * jnp.sqrt(1 + 2 * t))
    noise = 17 * ridge / 16 + 2 * ridge**0.5 * log_term + 16 * log_term**2
    drift = 7 * math.sqrt(6) / 6 * eta * dim * jnp.log1p((t + 1) / (2 * ridge))
    return jnp.sqrt(2 * eta * ((3 * jnp.log1p((size + 1) * t) + 3) * noise + 2 + drift) + 4 * ridge)


def likelihood_radius(preset: str, problem: Problem, round: Array) -> Real:
    """αₜ of UCB-MNL and TS-MNL."""
    dim, size = problem.dim, problem.assortment_size
    if preset != "theory":
        return 0.1 * math.sqrt(dim * size)
    t = round.astype(float)
    kappa = math.exp(-1) / (problem.outside_weight + size * math.e) ** 2
    return jnp.sqrt(2 * dim * jnp.log1p(t / dim) + 2 * jnp.log(t)) / (2 * kappa)


def exploration(preset: str, problem: Problem) -> Real:
    """ν. The theory's is ω/2."""
    if preset != "theory":
        return 1.0
    if not isinstance(problem.diversity, Strict):
        raise InputError(
            "The theory preset takes exploration = ω/2, but this diversity function has no "
            "strictness(size) method that gives ω. Add one, or set exploration."
        )
    return problem.diversity.strictness(problem.assortment_size) / 2


def diversity_reward(problem: Problem) -> float:
    """OFU-MNL-DR's λ, for which the paper gives no value. It tracks R's gradient, about 1/K."""
    return 0.5 / problem.assortment_size


def ridge(preset: str, problem: Problem) -> Real:
    """The penalty of UCB-MNL and TS-MNL."""
    return 1.0 if preset == "theory" else regularization(preset, problem, problem.dim)


def epoch_ucb_radius(preset: str) -> float:
    return 48.0 if preset == "theory" else 0.3


def epoch_ts_widths(preset: str) -> tuple[float, float]:
    """α and β of EpochTS."""
    return (math.sqrt(50), 75.0) if preset == "theory" else (0.5, 0.5)
