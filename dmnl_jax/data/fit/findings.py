"""What the compared models show, as numbers, and the warnings about them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dmnl_jax.data.fit import predictions, profiles
from dmnl_jax.data.fit.comparison import BOTH, DMNL, MNL, NESTED, Comparison, Estimate
from dmnl_jax.data.fit.design import ITEMS_G, USERS_G, Design, diversity_of
from dmnl_jax.data.fit.nested_logit import Floats
from dmnl_jax.data.fit.tailoring import varies_within
from dmnl_jax.problem import NO_CHOICE

_RARE = 0.02
_FLAT = 0.05  # a standard deviation of g, whose first two steps are 1 and ρ
_FEW_USERS = 30


class Answers:
    """The estimates that the verdicts rest on. Each is None where the log cannot give it.

    Attributes:
        fullest: the model with the most terms.
        diversity_weight: λ beside nests, which make no difference if no visit repeats a category.
        between_users: that λ from all visits, where the above compares each user with themself.
        tailoring: the weight of the user's mean g.
        compares_users: whether users are known, yet λ rests on differences between them.
    """

    def __init__(self, comparison: Comparison) -> None:
        self.comparison, design, models = comparison, comparison.design, comparison.models
        pooled = comparison.first_of(BOTH, DMNL if design.has_g else NESTED)
        self.fullest = fullest = comparison.within_users(pooled)
        self.substitution = self.gain = self.tailoring = None
        self.diversity_weight = self.between_users = None
        if pooled in (BOTH, NESTED):
            self.substitution = profiles.dissimilarity(comparison, fullest)
        if pooled == BOTH:
            self.gain = predictions.one_more_category(comparison, fullest)
        if pooled == BOTH or (DMNL in models and design.alike.max() == 1):
            self.diversity_weight = comparison.diversity_weight(fullest)
        if fullest != pooled and self.diversity_weight is not None:
            self.between_users = comparison.diversity_weight(pooled)
            if (place := design.place_of_mean(USERS_G)) is not None:
                self.tailoring = comparison.estimate(fullest, place)
        self.compares_users = (design.has_g and design.clusters.has_users) and (
            not varies_within(design.clusters, design.counts.astype(float))
            or (comparison.has_means and fullest == pooled)
        )

    @property
    def substitutes(self) -> bool:
        """Whether the log shows that similar items take clicks from each other."""
        return self.substitution is not None and self.substitution.high < 1


def with_tailored_part(comparison: Comparison, name: str, effects: Floats) -> Floats:
    """Items' qualities: their `effects`, and what the diversity of their offers says of them."""
    design, parameters = comparison.design, comparison.models[name].parameters
    if (place := design.place_of_mean(ITEMS_G)) is None or design.sorted_items is None:
        return effects
    means = np.zeros(len(effects))
    means[design.sorted_items] = design.sample.terms[:, place]
    return np.asarray(effects + parameters[place] * means)


def item_spreads(comparison: Comparison, name: str) -> tuple[float, float]:
    """The standard deviations of items' own qualities, and of what their features explain."""
    design, model = comparison.design, comparison.models[name]
    codes, own = np.asarray(design.sorted_items), design.features
    explained = design.sample.terms[:, own] @ (model.parameters[own] * ~design.of_visitor)
    tailored = with_tailored_part(comparison, name, np.zeros(len(model.qualities))).std()
    return (
        float(np.hypot(model.shrinkage.spread if model.shrinkage else 0, tailored)),
        float(np.std(np.bincount(codes, explained) / np.bincount(codes))),
    )


def item_table(comparison: Comparison, name: str) -> pd.DataFrame | None:
    model, items = comparison.models[name], comparison.design.items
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
    if design.has_g and (spread := diversity_of(design.counts, design.rho).std()) < _FLAT:
        yield (
            f"g is nearly flat over these offers, with a standard deviation of {spread:.2g} at "
            f"ρ = {design.rho:g}, so λ means little. Try a larger --rho, or --rho auto."
        )
    if design.has_g and design.alike.max() == 1:
        yield "No visit repeats a category, so g only counts items, and λ is about an offer's size."
    for user, share in clusters.shares.items():
        name = str(user if log.user_names is None else log.user_names[user])
        yield (
            f"The user {name!r} has {share:.0%} of the visits, and is taken as many people with "
            "one visit each. If that is one person, or a robot, leave those visits out."
        )
    if answers.compares_users:
        yield (
            "Too few users were offered varying diversity, so the answers and the what-if compare "
            "different users. They hold only if users were given their diversity at random."
        )
    if log.users is not None and not clusters.has_users:
        yield "The log has one user, so its visits are taken as independent."
    elif clusters.has_users and clusters.count < _FEW_USERS:
        yield f"With only {clusters.count} users, the clustered errors may be too small."
    if clusters.is_robust and clusters.effective < min(_FEW_USERS, clusters.count) / 2:
        yield (
            f"A few {'users' if clusters.has_users else 'visits'} carry most of the weight, so "
            f"the log counts as {clusters.effective:.2g} equal ones. The errors may be too small."
        )
