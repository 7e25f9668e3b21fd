"""What the compared models show, as numbers, and the warnings about them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dmnl_jax.fit import predictions, profiles
from dmnl_jax.fit.comparison import BOTH, DMNL, MNL, NESTED, Comparison, Estimate
from dmnl_jax.fit.design import FLAT, ITEMS_G, SIZES_G, USERS_G, Design
from dmnl_jax.fit.nested_logit import Floats
from dmnl_jax.model.context import NO_CHOICE

_RARE = 0.02
_FEW_USERS, _FEW_VISITS = 30, 50
_STAND_INS = {
    USERS_G: "Too few users were offered varying diversity, so g cannot be told from tailoring. If "
    "users were given their diversity at random, add --no-user to compare different users.",
    SIZES_G: "Hardly any visit repeats a category, so g only counts items. Log offers of one size "
    "that differ in diversity.",
}
_TIME_STANDS_IN = (
    "g changes only from one period to the next, as clicks may for other reasons. Log offers of "
    "varying diversity side by side; or, if nothing else changed, add --pooled."
)


class Answers:
    """The estimates that the verdicts rest on. Each is None where the log cannot give it.

    Attributes:
        diversity_weight: λ beside nests.
        between: that λ from all visits, where the above compares within groups of them.
        tailoring: the weight of the user's mean g.
        obstacle: why there is no verdict on diversity, if the log has g and cannot support one.
    """

    def __init__(self, comparison: Comparison) -> None:
        self.comparison, design = comparison, comparison.design
        pooled, fullest, self.obstacle = (
            comparison.pooled,
            comparison.fullest,
            _obstacle(comparison),
        )
        self.substitution = self.gain = self.tailoring = None
        self.diversity_weight = self.between = None
        if pooled == BOTH or (pooled == NESTED and not design.has_g):
            self.substitution = profiles.dissimilarity(comparison, fullest)
        if pooled == BOTH and not self.obstacle:
            self.gain = predictions.one_more_category(comparison, fullest)
            self.diversity_weight = comparison.diversity_weight(fullest)
            self.between = comparison.diversity_weight(pooled) if fullest != pooled else None
            if self.between and (place := design.place_of_mean(USERS_G)) is not None:
                self.tailoring = comparison.estimate(fullest, place)

    def withheld(self, obstacle: str) -> "Answers":
        """These answers, once none of them is left."""
        self.substitution = self.gain = self.tailoring = self.diversity_weight = self.between = None
        self.obstacle = obstacle
        return self

    def agree_with(self, other: "Answers") -> bool:
        """Whether each estimate is within half an error of the other's, or a tenth of it."""

        def are_near(ours: Estimate | None, theirs: Estimate | None) -> bool:
            if ours is None or theirs is None:
                return ours is theirs
            return abs(ours.value - theirs.value) < max(ours.error / 2, abs(ours.value) / 10)

        names = ("diversity_weight", "gain", "substitution")
        return all(are_near(getattr(self, name), getattr(other, name)) for name in names)

    @property
    def substitutes(self) -> bool:
        """Whether the log shows that similar items take clicks from each other."""
        return self.substitution is not None and self.substitution.high < 1


def _obstacle(comparison: Comparison) -> str:
    """What g stands in for, if it hardly varies within the groups that it is compared in."""
    design = comparison.design
    if design.has_g and design.alike.max() == 1:
        return _STAND_INS[SIZES_G]
    for term, groups in design.strata.items():
        share = groups.share_within(design.g)
        has_failed = comparison.has_means and comparison.fullest == comparison.pooled
        # A period's edge may hide a switch. Users' visits give a true answer, however few.
        if has_failed or share <= (
            0 if term == USERS_G else min(0.05, _FEW_VISITS / len(design.g))
        ):
            return _STAND_INS.get(term, _TIME_STANDS_IN)
    return ""


def with_tailored_part(comparison: Comparison, name: str, effects: Floats) -> Floats:
    """Items' qualities: their `effects`, and what the diversity of their offers says of them."""
    design, parameters = comparison.design, comparison.models[name].parameters
    if (place := design.place_of_mean(ITEMS_G)) is None or design.sorted_items is None:
        return effects
    means = np.zeros(len(effects))
    means[design.sorted_items] = design.sample.terms[:, place]
    return np.asarray(effects + parameters[place] * means)


def item_spreads(comparison: Comparison) -> tuple[float, float]:
    """The standard deviations of items' own qualities, and of what their features explain."""
    design, model = comparison.design, comparison.models[name := comparison.fullest]
    codes, own = np.asarray(design.sorted_items), design.features
    explained = design.sample.terms[:, own] @ (model.parameters[own] * ~design.of_visitor)
    tailored = with_tailored_part(comparison, name, np.zeros(len(model.qualities))).std()
    return (
        float(np.hypot(model.shrinkage.spread if model.shrinkage else 0, tailored)),
        float(np.std(np.bincount(codes, explained) / np.bincount(codes))),
    )


def item_table(comparison: Comparison) -> pd.DataFrame | None:
    model, items = comparison.models[name := comparison.fullest], comparison.design.items
    if items is None or model.items is None:
        return None
    quality = with_tailored_part(comparison, name, model.guess.effects)
    columns = {"item": items.names, "offers": np.bincount(items.codes), "quality": quality}
    return pd.DataFrame(columns | {"std_error": model.items.errors})


def statistics(
    comparison: Comparison, answers: Answers, rho_interval: tuple[float, float] | None
) -> dict[str, float]:
    design, models, clusters = comparison.design, comparison.models, comparison.clusters
    main = models[comparison.first_of(DMNL)]
    found = {
        "visits": len(design.log.sizes),
        "rho": float(design.rho),
        "log_likelihood": main.log_likelihood,
        "held_out_log_loss": main.held_out_log_loss,
    }

    def add(name: str, estimate: Estimate | None) -> None:
        if estimate is not None:
            found[name], _, found[f"{name}_ci_low"], found[f"{name}_ci_high"] = estimate

    if clusters.has_users:
        found["users"] = len(np.unique(np.asarray(design.log.users)))
    if rho_interval is not None:
        found["rho_ci_low"], found["rho_ci_high"] = rho_interval
    if DMNL in models:
        weight = comparison.diversity_weight(DMNL)
        ratio = max(2 * (main.log_likelihood - models[MNL].log_likelihood), 0)
        # Under weights or clusters, the likelihood ratio is no longer χ².
        test = abs(weight.value / weight.error) if comparison.is_robust else ratio**0.5
        found |= {
            "mnl_log_likelihood": models[MNL].log_likelihood,
            "mnl_held_out_log_loss": models[MNL].held_out_log_loss,
            "likelihood_ratio": ratio,
            "p_value": profiles.tail(test, clusters.freedom, comparison.arc),
        }
        add("diversity_weight", weight)
    add("net_diversity_weight", answers.diversity_weight)
    add("tailoring", answers.tailoring)
    add("dissimilarity", answers.substitution)
    add("one_more_category", answers.gain)
    if answers.gain is not None:
        found["repeating_share"] = predictions.repeating_share(comparison)
    return found


def offer_size(design: Design) -> int:
    return min(int(design.log.sizes.max()), 10)


def cautions(answers: Answers) -> Iterator[str]:
    comparison = answers.comparison
    design, log, clusters = comparison.design, comparison.design.log, comparison.clusters
    without = np.count_nonzero(log.choices == NO_CHOICE)
    share = np.average(log.choices == NO_CHOICE, weights=comparison.weights)
    if 0 < share < _RARE:
        yield (
            f"Only {without:,} of {len(log.sizes):,} visits lack a choice, and λ and the intercept "
            "rest on those. If most such visits went unlogged, both are wrong: add --choices-only."
        )
    if share > 1 - _RARE:
        yield (
            f"Only {len(log.sizes) - without:,} of {len(log.sizes):,} visits have a choice, and "
            "every estimate rests on those. Check that the column of choices was read rightly."
        )
    if design.has_g and (spread := design.g.std()) < FLAT:
        yield (
            f"g is nearly flat over these offers, with a standard deviation of {spread:.2g} at "
            f"ρ = {design.rho:g}, so λ means little. Try a larger --rho, or --rho auto."
        )
    for user, share in clusters.shares.items():
        name = str(user if log.user_names is None else log.user_names[user])
        yield (
            f"The user {name!r} has {share:.0%} of the visits, and is taken as many people with "
            "one visit each. If that is one person, or a robot, leave those visits out."
        )
    if log.users is not None and not log.users.any():
        yield "The log has one user, so its visits are taken as independent."
    elif clusters.has_users and clusters.count < _FEW_USERS:
        yield f"With only {clusters.count} users, the clustered errors may be too small."
    if clusters.is_robust and clusters.effective < min(_FEW_USERS, clusters.count) / 2:
        yield (
            f"A few {'users' if clusters.has_users else 'visits'} carry most of the weight, so "
            f"the log counts as {clusters.effective:.2g} equal ones. The errors may be too small."
        )
