"""Warnings about results that should not be read at face value."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dmnl_jax.agents.protocol import Agent
from dmnl_jax.agents.traits import traits_of
from dmnl_jax.arrays import draws
from dmnl_jax.assortment.demand import APPROXIMATE
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core.capabilities import is_trusted
from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.core.grids import first_cell
from dmnl_jax.core.pytrees import real_bytes
from dmnl_jax.core.settings import is_traced
from dmnl_jax.environments.catalog import Catalog
from dmnl_jax.environments.protocol import Environment, as_truth
from dmnl_jax.environments.shared_settings import SharedSettings, true_norms
from dmnl_jax.simulation.preflight import Preflight
from dmnl_jax.simulation.seeded_environment import SeededEnvironment

RANDOM_OFFERS_ADVICE = (
    "That estimate stays near or below 0 where clicks are rare or users do not like diversity. "
    "Use AdaptiveDMNL (adaptive-dmnl), which learns the base rate and λ of either sign. Turning "
    "the test off is no remedy unless intercept=True is set too."
)
CERTIFIED_TERMS = (
    "The guarantee needs DMNL users with constant tastes and linear relevance, weights within "
    "norm_bound, and an intercept for any base utility."
)
_SEEDS_TRIED = 16
DOMINANT, _OVERWHELMING, _NOTICEABLE = 4, 50, 1e7  # in agents' turns, the last over all rounds
_ROUNDING = 1e-6  # of the reward
_BY_CHANCE = 1e-4  # of a warning that a confidence set misses too often


def warn_of_failures(label: str, seeds: Any, rounds: Any, causes: Any) -> None:
    """Arrays are per run. `causes` are in words, and empty for a run that did not fail."""
    if not (failed := causes != "").any():
        return
    firsts = []
    for cause in dict.fromkeys(causes[failed]):
        first = np.where(causes == cause, rounds, np.inf).argmin()
        firsts.append(f"In round {rounds[first]:,} of seed {seeds[first]}, {cause}.")
    warnings.warn(
        f"{label}: {failed.sum()} of {failed.size} runs turned non-finite or invalid, and their "
        f"curves are NaN. {' '.join(firsts)}",
        ResultWarning,
        stacklevel=3,
    )


def warn_if_optimum_is_slow(preflight: Preflight, rounds: int) -> None:
    """Warn before an optimum takes most of the time. `rounds` counts those of all runs."""
    effort = preflight.optimum_effort
    if effort < DOMINANT or (effort < _OVERWHELMING and effort * rounds < _NOTICEABLE):
        return
    is_exact = preflight.optimum not in APPROXIMATE
    remedy = "Regret against 'greedy' may be much faster. " if is_exact else ""
    warnings.warn(
        f"Finding the optimum ({preflight.optimum}) will dominate the run time: it is roughly "
        f"{float(f'{effort:.1g}'):,.0f} times the work of an agent's turn. {remedy}Naming an "
        "optimum other than 'auto' ends this notice.",
        ResultWarning,
        stacklevel=4,
    )


def warn_of_exploring(label: str, agent: Agent, share: Any, estimate: Any) -> None:
    """Arrays are per run: the share of rounds that explored, and the last λ̂."""
    if (exploring := share > 0.5).any() and not traits_of(agent).explores_by_schedule:
        warnings.warn(
            f"{label}: {exploring.sum()} of {share.size} runs explored in most rounds "
            f"({share[exploring].mean():.0%} on average), offering random sets. The test explores "
            "while radius × the uncertainty of λ exceeds exploration × the estimate of λ, which "
            f"ended at {estimate[exploring].mean():.2g}. {RANDOM_OFFERS_ADVICE} If the estimate is "
            "well above 0, the radius is too large for this horizon, as the theory preset's "
            "always is.",
            ResultWarning,
            stacklevel=3,
        )


def warn_of_negative_regret(label: str, regret: Any, reward: Any) -> None:
    """Curves have their rounds last. A run that beats an exact optimum has failed, and is NaN."""
    if (is_negative := (regret < -_ROUNDING * (1 + reward)).any(-1)).any():
        warnings.warn(
            f"{label}: regret fell below 0 in {is_negative.sum()} of {is_negative.size} runs, "
            "whose offers beat those of the search that stands in for the optimum. Compare "
            "rewards, or name the optimum 'enumeration'.",
            ResultWarning,
            stacklevel=3,
        )


def warn_of_misses(label: str, agent: Agent, covered: Any) -> None:
    """`covered` is each run's last `within_radius`, `[..., seeds]`. Runs share only their seeds."""
    promised = traits_of(agent).miss_probability
    if promised is None or not (misses := (covered == 0).sum(-1).max()):
        return
    from scipy import special

    seeds, delta = np.isfinite(covered).sum(-1).max(), np.max(promised)
    if special.bdtrc(misses - 1, seeds, delta) * covered[..., 0].size < _BY_CHANCE:
        warnings.warn(
            f"{label}: the confidence set ended without w* in {misses} of {seeds} runs, far more "
            f"than δ = {delta:g} allows. {CERTIFIED_TERMS}",
            ResultWarning,
            stacklevel=3,
        )


def of_tiny(features: Any) -> str:
    """A warning about any column whose squares underflow, or "". Rows are items."""
    sizes = np.abs(np.asarray(features, float))
    largest = np.fmax.reduce(sizes, 0, initial=0)
    least = 1e4 * np.sqrt(np.finfo(f"f{real_bytes()}").tiny)
    if not (is_tiny := (largest > 0) & (largest < least)).any():
        return ""
    return (
        f"has met a feature that is at most {largest[is_tiny].max():.1g}. Below {least:.0g}, its "
        "weight may never be learned. Scale it up."
    )


def warn_if_features_are_tiny(label: str, environment: Environment) -> None:
    """It looks at a catalog's table, or at a first round of a user's own environment."""
    if is_traced(environment):
        return
    if is_trusted(environment):
        tables = [environment.items.features] if isinstance(environment, Catalog) else []
    else:
        tables = _first_features(first_cell(environment))
    if not is_traced(tables) and (words := next(filter(None, map(of_tiny, tables)), "")):
        warnings.warn(f"{label} {words}", ResultWarning, stacklevel=4)


def warn_if_outside_ball(
    label: str, agent: Agent, environments: Any, count: int, seeds: Any
) -> None:
    """Warn if an agent that may rely on the norm bound is told one that w* breaks.

    `environments` has `count` values of each setting, on a last axis.
    """
    if (traits := traits_of(agent)).ignores_norm_bound or is_traced(environments):
        return
    if is_trusted(environments):
        if not isinstance(environments, SharedSettings):
            return
        relevance, weight, bound = true_norms(environments)
    else:
        cells, seed = np.divmod(np.arange(count * _SEEDS_TRIED), _SEEDS_TRIED)
        repeated = jax.tree.map(lambda x: x[cells] if x.ndim == 1 else x, environments)
        if is_traced(drawn := _drawn_weights(repeated, seeds[seed % len(seeds)])):
            return
        theta, weights, bound = jax.device_get(drawn)
        relevance, weight = np.linalg.norm(theta, axis=0), np.linalg.norm(weights, axis=0)
    norm, bound = np.broadcast_arrays(np.hypot(relevance, weight * traits.learns_diversity), bound)
    if (norm > bound * (1 + 1e-5)).any():
        worst = np.nanargmax(norm / bound)
        warnings.warn(
            f"{label} is told norm_bound = {bound[worst]:.3g}, but the true weights have norm "
            f"{norm[worst]:.3g}. An agent that keeps to that ball cannot learn them. Raise "
            "norm_bound.",
            ResultWarning,
            stacklevel=4,
        )


@jit_step
def _drawn_weights(environments: Any, seeds: jax.Array) -> Any:
    env = SeededEnvironment(environments, draws.seed_key(seeds), None, False)
    truth = as_truth(env.first_truth())
    dim = truth.layout.dim
    return truth.weights[:dim], truth.weights[dim:], env.problem.norm_bound


@jit_step
def _first_features(environment: Environment) -> list[jax.Array]:
    env = SeededEnvironment(environment, draws.seed_key(jnp.uint32(0)), None, False)
    context = env.context(env.first_truth(), jnp.int32(1))
    of_user = [] if context.user_features is None else [jnp.asarray(context.user_features)[None]]
    return [context.features, *of_user]
