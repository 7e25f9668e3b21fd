"""Corrections that changed an agent's numbers. Stored runs from before one are kept, and marked."""

from typing import Any, NamedTuple

import jax

from dmnl_jax.agents.adaptive.estimator import AdaptiveEstimator
from dmnl_jax.agents.baselines.lsb_greedy import LSBGreedy
from dmnl_jax.agents.baselines.rerankers import EpsilonGreedy
from dmnl_jax.agents.certified.confidence_sequence import ConfidenceSequence
from dmnl_jax.agents.paper.base import PaperSettings
from dmnl_jax.agents.paper.mirror_descent import MirrorDescent
from dmnl_jax.agents.paper.ofu import MirrorDescentAgent
from dmnl_jax.assortment import exact
from dmnl_jax.compilation.forms import are_many
from dmnl_jax.model.problem import Problem

REVISION = 3  # Releases up to 0.2.0 wrote revision 0, 0.3.0 wrote 1, and 0.4.0 wrote 2.

_LONG_RUN = 50_000  # rounds, up to which a plain float32 sum differs from ours by rounding alone


class Correction(NamedTuple):
    words: str
    changes_offers: bool = True


def correction_since(
    revision: int,
    agent: Any,
    problem: Problem,
    intercept: bool,
    has_user_code: bool,
    has_outliers: bool,
) -> Correction | None:
    """What has changed after `revision` for `agent`, which may learn an `intercept`.

    Its environment `has_outliers` if a feature's scale may have to be learned afresh.
    """
    if revision < 1 and _uses(agent, AdaptiveEstimator):
        return Correction(
            "faded evidence now gives way to the prior, and an outlier does no lasting harm"
        )
    is_long = (problem.horizon or 0) > _LONG_RUN
    if revision < 1 and is_long and _uses(agent, MirrorDescent | MirrorDescentAgent | LSBGreedy):
        return Correction("long runs no longer lose their Hessian's digits in float32")
    if revision < 2 and _uses(agent, EpsilonGreedy) and not exact.applies_to(problem):
        return Correction("its greedy list now stops short where one more item would lose clicks")
    # Others differ by rounding alone, but that would fail the replay which checks users' own code.
    is_large = are_many(problem.dim + 2) and (has_user_code or _uses(agent, AdaptiveEstimator))
    if revision < 2 and is_large:
        return Correction("with many features, an inverse is now updated and not computed afresh")
    has_records = (problem.num_ids or problem.num_users) and _uses(agent, AdaptiveEstimator)
    if revision < 3 and has_records and has_outliers:
        return Correction("what is known of items and users now outlasts a change of scale")
    if revision < 2 and intercept and not isinstance(agent, PaperSettings | ConfidenceSequence):
        words = "λ̂ and the parameter error no longer take the intercept for a weight"
        return Correction(words, changes_offers=False)
    return None


def _uses(agent: Any, kind: Any) -> bool:
    parts = jax.tree.leaves(agent, is_leaf=lambda part: isinstance(part, kind))
    return any(isinstance(part, kind) for part in parts)
