"""Corrections that changed an agent's numbers. Stored runs from before one are kept, and marked."""

from typing import Any

import jax

from dmnl_jax.agents.lsb_greedy import LSBGreedy
from dmnl_jax.agents.ofu import MirrorDescentAgent
from dmnl_jax.estimators.adaptive import AdaptiveEstimator
from dmnl_jax.estimators.mirror_descent import MirrorDescent

REVISION = 1  # Plans that have none are of revision 0, from releases up to 0.2.0.

_LONG_RUN = 50_000  # rounds, up to which a plain float32 sum differs from ours by rounding alone


def correction_since(revision: int, agent: Any, horizon: int) -> str | None:
    """What has changed for `agent` after `revision`, in words, if anything has."""
    if revision >= REVISION:
        return None
    if _uses(agent, AdaptiveEstimator):
        return "faded evidence now gives way to the prior, and a wild value does no lasting harm"
    if horizon > _LONG_RUN and _uses(agent, MirrorDescent | MirrorDescentAgent | LSBGreedy):
        return "long runs no longer lose their Hessian's digits in float32"
    return None


def _uses(agent: Any, kind: Any) -> bool:
    parts = jax.tree.leaves(agent, is_leaf=lambda part: isinstance(part, kind))
    return any(isinstance(part, kind) for part in parts)
