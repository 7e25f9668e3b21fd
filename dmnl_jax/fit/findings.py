"""The estimates behind the verdict, the statistics of a fit, and warnings about them."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from dmnl_jax.fit import predictions, profiles
from dmnl_jax.fit.comparison import BOTH, DMNL, MNL, NESTED, Comparison, IntervalEstimate, Model
from dmnl_jax.fit.design import FLAT, ITEMS_G, SIZES_G, USERS_G, Design
from dmnl_jax.fit.nested_logit import LAMBDA, LOG_MU, Floats
from dmnl_jax.model.context import NO_CHOICE

_RARE, _FEW_USERS, _FEW_VISITS = 0.02, 30, 50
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


class FitAnswers:
    """The estimates that the verdicts rest on. Each is None where the log cannot give it.

    Attributes:
        diversity_weight: λ in the fullest model, which has nests.
        attribute_weights: with several attributes, that λ for each.
        pooled_weight: that λ without the group means, if the fullest model has them.
        substitution: μ.
        gain: the worth of one more category.
        tailoring: the weight of the user's mean g.
        obstacle: why there is no verdict on diversity, if the log has g and cannot support one.
    """

    def __init__(self, comparison: Comparison) -> None:
        self.comparison, self.obstacle = comparison, _obstacle(comparison)
        design, pooled, fullest = comparison.design, comparison.pooled, comparison.fullest
        self.diversity_weight = self.pooled_weight = None
        self.substitution = self.gain = self.tailoring = None
        self.attribute_weights: dict[str, IntervalEstimate] = {}
        if pooled == BOTH or (pooled == NESTED and not design.has_g):
            self.substitution = profiles.dissimilarity(comparison, fullest)
        if pooled == BOTH and not self.obstacle:
            self.gain = predictions.one_more_category(comparison, fullest)
            self.diversity_weight = comparison.estimate(fullest, LAMBDA)
            if len(design.counts) > 1:
                for row, name in enumerate(design.log.attributes, LAMBDA):
                    self.attribute_weights[name] = comparison.estimate(fullest, row)
            self.pooled_weight = comparison.estimate(pooled, LAMBDA) if fullest != pooled else None
            if self.pooled_weight and (index := design.controls.get(USERS_G)) is not None:
                self.tailoring = comparison.estimate(fullest, index)

    def withheld(self, obstacle: str) -> "FitAnswers":
        """Withdraw every estimate because of `obstacle`, and return `self`."""
        self.diversity_weight = self.pooled_weight = None
        self.substitution = self.gain = self.tailoring = None
        self.obstacle, self.attribute_weights = obstacle, {}
        return self

    def agree_with(self, other: "FitAnswers") -> bool:
        """Whether each estimate is within half a standard error, or 10%, of the other's."""

        def are_near(ours: IntervalEstimate | None, theirs: IntervalEstimate | None) -> bool:
            if ours is None or theirs is None:
                return ours is theirs
            return abs(ours.value - theirs.value) < max(ours.error / 2, abs(ours.value) / 10)

        names = ("diversity_weight", "gain", "substitution")
        pairs = [(getattr(self, name), getattr(other, name)) for name in names]
        pairs += [(x, other.attribute_weights.get(n)) for n, x in self.attribute_weights.items()]
        return all(are_near(*pair) for pair in pairs)

    @property
    def substitutes(self) -> bool:
        """Whether the log shows that similar items take clicks from each other."""
        return self.substitution is not None and self.substitution.high < 1

    @property
    def nest(self) -> str | None:
        """The attribute that substitution follows, if there is some and no other fits as well."""
        comparison, model = self.comparison, self.comparison.models[self.comparison.fullest]
        if not self.substitutes:
            return None
        # As in `profiles`, clusters and weights inflate a likelihood ratio.
        naive = model.naive_covariance[LOG_MU, LOG_MU]
        inflation = max(model.covariance[LOG_MU, LOG_MU] / naive, 1) if naive else 1
        is_clear = 2 * comparison.nest_lead > comparison.critical_value**2 * inflation
        return next(iter(comparison.design.log.attributes), None) if is_clear else None


def _obstacle(comparison: Comparison) -> str:
    """Why λ is not identified, if g hardly varies within the strata; or else ""."""
    design = comparison.design
    if design.has_g and any((n == design.log.sizes).all() for n in design.counts.values()):
        return _STAND_INS[SIZES_G]
    has_failed = comparison.has_means and comparison.fullest == comparison.pooled
    for term, groups in design.strata.items():
        # A period that straddles a switch has a little variation within it, which proves nothing.
        # Any variation within users gives a valid answer.
        too_little = 0 if term == USERS_G else min(0.05, _FEW_VISITS / len(design.g))
        if has_failed or min(map(groups.share_within, design.each_g)) <= too_little:
            return _STAND_INS.get(term, _TIME_STANDS_IN)
    return ""


def total_qualities(design: Design, model: Model, effects: Floats) -> Floats:
    """The items' `effects`, plus the part of their quality that their offers' mean g predicts."""
    for term, index in design.controls.items():
        if term.startswith(ITEMS_G):
            means = np.zeros(len(effects))
            means[design.item_codes] = design.data.regressors[:, index]
            effects = effects + model.parameters[index] * means
    return effects


def item_spreads(comparison: Comparison) -> tuple[float, float]:
    """The standard deviations of the items' own qualities, and of what their features explain."""
    design, model = comparison.design, comparison.models[comparison.fullest]
    slopes = model.parameters[design.features] * ~design.is_user_feature
    explained = design.data.regressors[:, design.features] @ slopes
    by_item = np.bincount(design.item_codes, explained) / np.bincount(design.item_codes)
    tailored = total_qualities(design, model, np.zeros(len(model.qualities))).std()
    own = np.hypot(model.shrinkage.spread if model.shrinkage else 0, tailored)
    return float(own), float(by_item.std())


def statistics(comparison: Comparison, answers: FitAnswers) -> dict[str, float]:
    """`Fit.statistics`, but for `item_spread`."""
    design, models, clusters = comparison.design, comparison.models, comparison.clusters
    main = models[comparison.first_of(DMNL)]
    numbers = {
        "visits": len(design.log.sizes),
        "rho": float(design.rho),
        "log_likelihood": main.log_likelihood,
        "held_out_log_loss": main.held_out_log_loss,
    }

    def add(name: str, estimate: IntervalEstimate | None) -> None:
        if estimate is not None:
            numbers[name], _, numbers[f"{name}_ci_low"], numbers[f"{name}_ci_high"] = estimate

    if clusters.has_users:
        numbers["users"] = len(np.unique(np.asarray(design.log.users)))
    if comparison.rho_interval is not None:
        numbers["rho_ci_low"], numbers["rho_ci_high"] = comparison.rho_interval
    if DMNL in models:
        weight = comparison.estimate(DMNL, LAMBDA)
        ratio = max(2 * (main.log_likelihood - models[MNL].log_likelihood), 0)
        # Under weights or clusters, the likelihood ratio is no longer χ².
        test = abs(weight.value / weight.error) if comparison.is_robust else ratio**0.5
        p_value = profiles.p_value(test, clusters.freedom, comparison.arc)
        if (count := len(design.counts)) > 1:  # Wald's test of all λ together.
            rows, weights = design.lambdas, main.parameters[design.lambdas]
            statistic = weights @ np.linalg.solve(main.covariance[rows, rows], weights) / count
            p_value = float(special.fdtrc(count, min(clusters.freedom, 1e9), statistic))
        numbers |= {
            "mnl_log_likelihood": models[MNL].log_likelihood,
            "mnl_held_out_log_loss": models[MNL].held_out_log_loss,
            "likelihood_ratio": ratio,
            "p_value": p_value,
        }
        add("diversity_weight", weight)
    add("net_diversity_weight", answers.diversity_weight)
    add("tailoring", answers.tailoring)
    add("dissimilarity", answers.substitution)
    add("one_more_category", answers.gain)
    if answers.gain is not None:
        numbers["repeating_share"] = predictions.repeating_share(comparison)
    return numbers


def offer_size(design: Design) -> int:
    """K for simulations of the fitted users."""
    return min(int(design.log.sizes.max()), 10)


def cautions(comparison: Comparison) -> Iterator[str]:
    """Warnings about a log that says little, or whose errors may be too small."""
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
            f"ρ = {design.rho:g}, so λ means little. Try a larger --rho."
        )
    for user, share in clusters.shared_ids.items():
        name = str(user if log.user_names is None else log.user_names[user])
        yield (
            f"The user {name!r} has {share:.0%} of the visits, and is taken as many people with "
            "one visit each. If that is one person, or a robot, leave those visits out."
        )
    if log.users is not None and not log.users.any():
        yield "The log has one user, so its visits are taken as independent."
    elif clusters.has_users and clusters.count < _FEW_USERS:
        yield f"With only {clusters.count} users, the clustered errors may be too small."
    effective = clusters.effective_count
    if clusters.is_robust and effective < min(_FEW_USERS, clusters.count) / 2:
        yield (
            f"A few {'users' if clusters.has_users else 'visits'} carry most of the weight, so "
            f"the log counts as {effective:.2g} equal ones. The errors may be too small."
        )
