"""A fit's findings in plain words."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from dmnl_jax.core.errors import printable
from dmnl_jax.fit import predictions
from dmnl_jax.fit.comparison import DMNL, Comparison, IntervalEstimate
from dmnl_jax.fit.design import NO_CATEGORY, diversity_of
from dmnl_jax.fit.findings import FitAnswers, offer_size
from dmnl_jax.fit.item_likelihood import LEAST_SPREAD
from dmnl_jax.fit.nested_logit import LAMBDA
from dmnl_jax.tables.names import listed

_POWER = 0.8
_VAGUE = 0.3  # Item qualities with errors above this share of μ hide some substitution.


def on_models(comparison: Comparison, statistics: dict[str, float]) -> Iterator[str]:
    design, clusters = comparison.design, comparison.clusters
    if not design.has_outside:
        yield "Every visit has a choice, so the models are conditional logits, with no intercept."
    if clusters.has_users:
        yield f"Errors are clustered by {statistics['users']:,} users."
    elif clusters.is_robust:
        yield "Errors allow for the weights, taken as those of a sample and not as counts."
    held = "users" if clusters.has_users else "visits"
    yield (
        f"\nLog-likelihood of {statistics['visits']:,} visits, and log loss on a held-out fifth "
        f"of the {held}:"
    )
    width = max(16, *map(len, comparison.models))
    for name, model in comparison.models.items():
        loss = model.held_out_log_loss
        loss_text = "too few to tell" if np.isnan(loss) else f"{loss:.4f}"
        yield f"  {name:<{width}}{model.log_likelihood:>16,.3f}  {loss_text}"
    if comparison.rho_interval is not None:
        low, high = comparison.rho_interval
        yield (
            f"By profile likelihood ρ = {design.rho:g}, 95% interval {low:g} to {high:g}, of 0.05 "
            "to 0.95 tried. The other intervals are for that ρ, and are widened for the search."
        )
    if len(design.counts) > 1 and design.has_g:
        yield f"Each λ is for unnormalised g = 1 + ρ + ρ² + …, with ρ = {design.rho:g}."
    elif DMNL in comparison.models and "net_diversity_weight" in statistics:
        weight, size = comparison.estimate(DMNL, LAMBDA), offer_size(design)
        normalised = weight.value * diversity_of(np.array(size), design.rho)
        test = "Wald" if comparison.is_robust else "Likelihood-ratio"
        across = f", and compares across {comparison.within}" if comparison.has_means else ""
        yield (
            f"DMNL alone has λ = {weight:.4g}, which mixes substitution with a liking for "
            f"diversity{across}. {test} test against plain MNL: p = {statistics['p_value']:.2g}."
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


def on_answers(answers: FitAnswers) -> Iterator[str]:
    yield f"\nDo similar items take clicks from each other? {_on_substitution(answers)}"
    attributes, category = answers.comparison.design.log.attributes, "category"
    if len(attributes) > 1:
        category = printable(next(iter(attributes)))
        if answers.substitutes:
            yield _on_nests(answers, category)
    for name, weight in answers.attribute_weights.items():
        question = f"Do people like diversity of {printable(name)} beyond that?"
        yield f"{question} {_on_weight(answers, weight)}"
    if not answers.attribute_weights:
        yield f"Do people like diversity beyond that? {_on_diversity_weight(answers)}"
    if (gain := answers.gain) is not None:
        share = predictions.repeating_share(answers.comparison)
        yield (
            f"What is one more {category} worth? {1000 * gain.value:+.1f} clicks in 1,000 visits, "
            f"95% interval {1000 * gain.low:+.1f} to {1000 * gain.high:+.1f}, where an equally "
            f"good item replaces one of a repeated {category}. {100 * share:.3g}% of the visits "
            "have such an item."
        )
    yield from _on_tailoring(answers)


def _on_nests(answers: FitAnswers, best: str) -> str:
    lead = f"{best} has a log-likelihood {answers.comparison.nest_lead:.3g} above the next best"
    answer = f"Those of one {best}." if answers.nest else "This log cannot tell."
    return (
        f"Which items are similar? {answer} As the nests, {lead}. If items also substitute within "
        "another attribute, that shows in its λ."
    )


def _on_tailoring(answers: FitAnswers) -> Iterator[str]:
    comparison, design, sign = answers.comparison, answers.comparison.design, ""
    if (tailoring := answers.tailoring) is not None:
        sign = " Offers show no clear sign of tailoring to keen users."
        if tailoring.low > 0 or tailoring.high < 0:
            sign = (
                " Offers look tailored: users who get more varied ones click "
                f"{'more' if tailoring.value > 0 else 'less'}, whatever they are shown."
            )
    if answers.pooled_weight is not None:
        yield (
            f"These answers rest on differences within {comparison.within}.{sign} Comparing all "
            f"visits would give λ = {answers.pooled_weight:.3g}."
        )
    strata = tuple(design.strata)
    if others := [t for t in design.terms[design.group_means] if not t.startswith(strata)]:
        yield f"Users' offers differ in other ways, which they allow for too: {listed(others)}."
    known = "the features" if design.items is None else "the items with their features"
    if answers.pooled_weight is not None:
        known += f", and to what stays the same within {comparison.within}"
    yield f"All this assumes that offers were tailored to nothing but {known}."


def _visits_needed(comparison: Comparison, effect: float, error: float) -> str:
    """A power calculation: the log must grow by the factor ((t + z_power)·error / effect)²."""
    visits, needed_t = len(comparison.weights), comparison.critical_value + special.ndtri(_POWER)
    factor = (needed_t * error / max(abs(effect), 1e-12)) ** 2
    rounded = float(f"{factor * visits:.2g}")
    needed = f"about {rounded:,.0f} visits" if factor < 1000 else f"over {1000 * visits:,} visits"
    if comparison.clusters.has_users:
        needed += ", from that many times more users"
    return f"To show an effect of the size estimated, 4 times in 5, would take {needed}."


def _on_substitution(answers: FitAnswers) -> str:
    comparison, design, mu = answers.comparison, answers.comparison.design, answers.substitution
    if not design.log.has_categories:
        return f"This log cannot tell. {NO_CATEGORY}"
    if design.nest_sizes.max() == 1:
        return "This log cannot tell, since no visit offers two items of one category."
    if design.category_counts.max() == 1:
        return "This log cannot tell, since no visit offers two categories."
    if mu is None and answers.obstacle:
        return "This log cannot tell, for the reason below."
    if mu is None:
        return "This log cannot tell: with nests, its likelihood has no maximum."
    figure = f"μ = {mu:.3g}, where 1 is no substitution and 0 is the most."
    shrinkage = comparison.models[comparison.fullest].shrinkage
    if mu.low == 0:
        figure += f" No μ below {comparison.least_mu(shrinkage):.2g} is tried."
    if mu.high < 1 and shrinkage and shrinkage.errors.mean() > _VAGUE * mu.value:
        figure += " The true μ may lie below that, since each item's quality is known so roughly."
    if mu.high < 1:
        return f"Yes. {figure}"
    if mu.low > 1:
        return f"No, they take fewer than other items do. The categories may be poor. {figure}"
    margin = mu.high - mu.value if mu.value < 1 else mu.value - mu.low  # on the side towards 1
    needed = _visits_needed(comparison, 1 - mu.value, margin / comparison.critical_value)
    return f"This log cannot tell. {figure} {needed}"


def _on_diversity_weight(answers: FitAnswers) -> str:
    if not answers.comparison.design.has_outside:
        return (
            "λ cannot be learned from this log, since every visit has a choice, and diversity acts "
            "only on whether there is one. Log the visits without a choice too."
        )
    if answers.obstacle:
        return f"This log cannot tell, so there is no verdict. {answers.obstacle}"
    if (weight := answers.diversity_weight) is None:
        return "This log cannot tell a liking for diversity from substitution."
    return _on_weight(answers, weight)


def _on_weight(answers: FitAnswers, weight: IntervalEstimate) -> str:
    if weight.low > 0:
        return f"Yes. λ is positive: {weight:.3g}."
    if weight.high < 0:
        return f"No, they dislike it. λ is negative: {weight:.3g}."
    needed = _visits_needed(answers.comparison, weight.value, weight.error)
    return f"This log cannot tell. λ = {weight:.3g}. {needed}"
