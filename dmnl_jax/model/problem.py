"""What an agent is told before the first round."""

from dataclasses import KW_ONLY
from typing import Any

from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import POSITIVE, Real


@pytree
class Problem:
    """What an agent knows before the first round.

    Attributes:
        dim: d, the number of features.
        assortment_size: K, the most items in an assortment.
        diversity: g. Agents that ignore diversity need none.
        outside_weight: v₀, the outside option's weight when g = 0.
        norm_bound: the radius of the ball that holds w* = [θ*, λ*].
        horizon: T. Needed by agents that keep their whole history.
        category_cap: the most items of one category in an assortment. None is no limit.
        feedback_delay: how many more rounds a simulation plays before it reports a choice.
        feedback_batch: a simulation reports choices only after every so many rounds.
        num_ids: how many values `Context.ids` can take. None if items have no identity.
        user_dim: the number of `Context.user_features`.
        num_users: how many values `Context.user_id` can take. None if users have no identity.
    """

    _: KW_ONLY
    dim: int = settings.size(settings.REQUIRED)
    assortment_size: int = settings.size(settings.REQUIRED)
    diversity: Any = None
    outside_weight: Real = settings.real(1.0, POSITIVE)
    norm_bound: Real = settings.real(1.0, POSITIVE)
    horizon: int | None = settings.size(None, is_length=False)
    category_cap: int | None = settings.size(None, is_length=False)
    feedback_delay: int = settings.size(0, least=0)
    feedback_batch: int = settings.size(1, is_length=False)
    num_ids: int | None = settings.size(None)
    user_dim: int = settings.size(0, least=0)
    num_users: int | None = settings.size(None)
    # A simulation may know that b is 0. It is no field, so that states have one form either way.
    _has_no_base = False

    def _check(self) -> None:
        check_diversity_function("diversity", self.diversity)


def without_base_utility(problem: Problem) -> Problem:
    """`problem`, as an environment gives it that is known to have b = 0."""
    return evolve(problem, _has_no_base=True)


def may_have_base_utility(problem: Problem) -> bool:
    return not problem._has_no_base


def check_diversity_function(name: str, value: Any) -> None:
    if value is not None and (not callable(value) or isinstance(value, type)):
        raise InputError(
            f"{name} must be a function of an offer, such as ExponentialDecay(), not {value!r}."
        )
