"""What an agent is told before the first round."""

from dataclasses import KW_ONLY
from typing import Any, cast

from jax import Array

from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import POSITIVE, Real
from dmnl_jax.model.context import Context
from dmnl_jax.model.diversity import check_diversity_function, score
from dmnl_jax.model.example import terms_of
from dmnl_jax.model.terms import Terms
from dmnl_jax.model.weights import WeightLayout


@pytree
class Problem:
    """What an agent knows before the first round.

    Attributes:
        dim: d, the number of features.
        assortment_size: K, the most items in an assortment.
        diversity: g. Agents that ignore diversity need none. If it has named terms, the attribute
            `terms` lists them in the order of their weights. Otherwise that is empty.
        outside_weight: v₀, the outside option's weight when g = 0.
        norm_bound: the radius of the ball that holds w* = [θ*, λ*].
        horizon: T. Needed by agents that keep their whole history.
        category_cap: the most items of one category in an assortment. None is no limit.
        caps: the same for attributes, as in `{"brand": 2}`.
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
    caps: dict[str, int] | None = settings.named_sizes()
    feedback_delay: int = settings.size(0, least=0)
    feedback_batch: int = settings.size(1, is_length=False)
    num_ids: int | None = settings.size(None)
    user_dim: int = settings.size(0, least=0)
    num_users: int | None = settings.size(None)
    # A simulation may know that b is 0. It is no field, so that states have one form either way.
    _has_no_base = False
    _static_attributes = ("terms",)
    terms = cast(Terms, ())

    def _check(self) -> None:
        check_diversity_function("diversity", self.diversity)
        terms = terms_of(self.diversity, self.assortment_size, self.dim, self.user_dim)
        object.__setattr__(self, "terms", terms)


def without_base_utility(problem: Problem) -> Problem:
    """`problem`, as an environment gives it that is known to have b = 0."""
    return evolve(problem, _has_no_base=True)


def may_have_base_utility(problem: Problem) -> bool:
    return not problem._has_no_base


def with_diversity(problem: Problem, diversity: Any, terms: Terms = ()) -> Problem:
    """`problem` under another g, which has these `terms`."""
    return evolve(problem, diversity=diversity, terms=terms)


def check_one_term(who: str, problem: Problem) -> None:
    if problem.terms:
        raise InputError(
            f"{who} works with one λ, but g has named terms: {', '.join(problem.terms)}. "
            "AdaptiveDMNL, OFUDMNL, OFUDMNLFull, TSDMNL and EpsilonGreedy learn a weight for each. "
            "Or give agents a g of one number, and users theirs as true_diversity."
        )


def diversity_of(problem: Problem, offer: Context) -> Array:
    """g(S), with a row for each of any terms."""
    return score(problem.diversity, offer, problem.terms)


def layout_of(problem: Problem, has_base: bool = False, has_diversity: bool = True) -> WeightLayout:
    return WeightLayout(problem.dim, bool(has_base), has_diversity, problem.terms * has_diversity)
