"""A fit's findings in plain words."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from dmnl_jax.fit import predictions
from dmnl_jax.fit.comparison import DMNL, Comparison
from dmnl_jax.fit.design import NO_CATEGORY, diversity_of
from dmnl_jax.fit.findings import Answers, offer_size
from dmnl_jax.fit.item_likelihood import LEAST_SPREAD
from dmnl_jax.tables.names import listed

_POWER = 0.8
_VAGUE = 0.3  # of μ: an error of items' qualities that passes for less substitution


def on_models(comparison: Comparison, found: dict[str, float]) -> Iterator[str]:
    design, clusters = comparison.design, comparison.clusters
    if not design.has_outside:
        yield "Every visit has a choice, so the models are conditional logits, with no intercept."
    if clusters.is_robust:
        yield (
            f"Errors are clustered by {found['users']:,} users."
            if clusters.has_users
            else "Errors allow for the weights, taken as those of a sample and not as counts."
        )
    held = "users" if clusters.has_users else "visits"
    yield (
        f"\nLog-likelihood of {found['visits']:,} visits, and log loss on a held-out fifth of the "
        f"{held}:"
    )
    width = max(16, *map(len, comparison.models))
    for name, model in comparison.models.items():
        loss = (
            "too few to tell"
            if np.isnan(model.held_out_log_loss)
            else f"{model.held_out_log_loss:.4f}"
        )
        yield f"  {name:<{width}}{model.log_likelihood:>16,.3f}  {loss}"
    if "rho_ci_low" in found:
        yield (
            f"By profile likelihood ρ = {design.rho:g}, 95% interval {found['rho_ci_low']:g} to "
            f"{found['rho_ci_high']:g}, of 0.05 to 0.95 tried. The other intervals are for "
            "that ρ, and are widened for the search."
        )
    if DMNL in comparison.models and "net_diversity_weight" in found:
        weight, size = comparison.diversity_weight(DMNL), offer_size(design)
        normalised = weight.value * diversity_of(np.array(size), design.rho)
        test = "Wald" if comparison.is_robust else "Likelihood-ratio"
        across = f", and compares across {comparison.within}" * comparison.has_means
        yield (
            f"DMNL alone has λ = {weight:.4g}, which mixes substitution with a liking for "
            f"diversity{across}. {test} test against plain "
            f"MNL: p = {found['p_value']:.2g}."
        )
        yield (
            f"That is for unnormalised g = 1 + ρ + ρ² + …, with ρ = {design.rho:g}. "
            f"Simulations normalise g by default, and at K = {size} the same users then have "
            f"λ = {normalised:.4g}."
        )


def on_items(own: float, explained: float) -> str:
    quality = f"{own:.2g}" if own > 2 * LEAST_SPREAD else "next to nothing"
    return (
        f"Items differ by {explained:.2g} in what their features explain, and by {quality} in a "
        "quality of their own. Those are standard deviations of utility."
    )


def on_answers(answers: Answers) -> Iterator[str]:
    yield f"\nDo similar items take clicks from each other? {_on_substitution(answers)}"
    yield f"Do people like diversity beyond that? {_on_diversity_weight(answers)}"
    if (gain := answers.gain) is not None:
        share = predictions.repeating_share(answers.comparison)
        yield (
            f"What is one more category worth? {1000 * gain.value:+.1f} clicks in 1,000 visits, "
            f"95% interval {1000 * gain.low:+.1f} to {1000 * gain.high:+.1f}, where an equally "
            f"good item replaces one of a repeated category. {100 * share:.3g}% of the visits have "
            "such an item."
        )
    yield from _on_tailoring(answers)


def _on_tailoring(answers: Answers) -> Iterator[str]:
    comparison, design, looks = answers.comparison, answers.comparison.design, ""
    if (tailoring := answers.tailoring) is not None:
        looks = " Offers show no clear sign of tailoring to keen users."
        if tailoring.low > 0 or tailoring.high < 0:
            looks = (
                " Offers look tailored: users who get more varied ones click "
                f"{'more' if tailoring.value > 0 else 'less'}, whatever they are shown."
            )
    if answers.between is not None:
        yield (
            f"These answers rest on differences within {comparison.within}.{looks} Comparing all "
            f"visits would give λ = {answers.between:.3g}."
        )
    if others := [t for t in design.terms[design.means] if t not in design.strata]:
        yield f"Users' offers differ in other ways, which they allow for too: {listed(others)}."
    known = "the features" if design.items is None else "the items with their features"
    known += f", and to what stays the same within {comparison.within}" * bool(answers.between)
    yield f"All this assumes that offers were tailored to nothing but {known}."


def _visits_needed(comparison: Comparison, effect: float, error: float) -> str:
    visits = len(comparison.weights)
    times = ((comparison.multiplier + special.ndtri(_POWER)) * error / max(abs(effect), 1e-12)) ** 2
    more_users = ", from that many times more users" * comparison.clusters.has_users
    needed = (
        f"about {float(f'{times * visits:.2g}'):,.0f} visits"
        if times < 1000
        else f"over {1000 * visits:,} visits"
    )
    return (
        f"To show an effect of the size estimated, 4 times in 5, would take {needed}{more_users}."
    )


def _on_substitution(answers: Answers) -> str:
    design = answers.comparison.design
    if not design.log.has_categories:
        return f"This log cannot tell. {NO_CATEGORY}"
    if design.alike.max() == 1:
        return "This log cannot tell, since no visit offers two items of one category."
    if design.counts.max() == 1:
        return "This log cannot tell, since no visit offers two categories."
    if (mu := answers.substitution) is None and answers.obstacle:
        return "This log cannot tell, for the reason below."
    if mu is None:
        return "This log cannot tell: with nests, its likelihood has no maximum."
    figure = f"μ = {mu:.3g}, where 1 is no substitution and 0 is the most."
    shrinkage = answers.comparison.models[answers.comparison.fullest].shrinkage
    if mu.low == 0:
        figure += f" No μ below {answers.comparison.least_mu(shrinkage):.2g} is tried."
    if mu.high < 1 and shrinkage and shrinkage.errors.mean() > _VAGUE * mu.value:
        figure += " The true μ may lie below that, since each item's quality is known so roughly."
    if mu.high < 1:
        return f"Yes. {figure}"
    if mu.low > 1:
        return f"No, they take fewer than other items do. The categories may be poor. {figure}"
    error = (
        mu.high - mu.value if mu.value < 1 else mu.value - mu.low
    ) / answers.comparison.multiplier
    return (
        f"This log cannot tell. {figure} {_visits_needed(answers.comparison, 1 - mu.value, error)}"
    )


def _on_diversity_weight(answers: Answers) -> str:
    if not answers.comparison.design.has_outside:
        return (
            "λ cannot be learned from this log, since every visit has a choice, and diversity acts "
            "only on whether there is one. Log the visits without a choice too."
        )
    if answers.obstacle:
        return f"This log cannot tell, so there is no verdict. {answers.obstacle}"
    if (weight := answers.diversity_weight) is None:
        return "This log cannot tell a liking for diversity from substitution."
    if weight.low > 0:
        return f"Yes. λ is positive: {weight:.3g}."
    if weight.high < 0:
        return f"No, they dislike it. λ is negative: {weight:.3g}."
    needed = _visits_needed(answers.comparison, weight.value, weight.error)
    return f"This log cannot tell. λ = {weight:.3g}. {needed}"
