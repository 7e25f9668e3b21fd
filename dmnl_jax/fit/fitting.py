"""`fit_log`: does diversity matter in a choice log?"""

import contextlib
import dataclasses
import warnings

import pandas as pd

from dmnl_jax.core.errors import InputError, ResultWarning, printable
from dmnl_jax.core.settings import FRACTION, Auto, check_option
from dmnl_jax.fit import evidence, findings, new_offers, predictions, profiles, tables, wording
from dmnl_jax.fit.as_catalog import as_catalog
from dmnl_jax.fit.comparison import DMNL, Comparison, Progress
from dmnl_jax.fit.design import Design
from dmnl_jax.fit.item_effects import ItemEffects, are_rare, shrunk_effects, unshrunk_effects
from dmnl_jax.fit.outliers import without_outliers
from dmnl_jax.fit.result import Fit
from dmnl_jax.logs.choice_log import ChoiceLog, by_attribute, weights_of
from dmnl_jax.logs.reading import read_log
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.tables.names import listed
from dmnl_jax.tables.reader import Source

_DEFAULT_RHO = 0.5
_TOO_RARE = "With so few clicks an item, unshrunk effects overstate substitution."
_POOL = "To turn that off, add --pooled."
_ITEMS = "Items differ beyond their features. To leave that out, add --no-item-effects."
_SIZES = f"g could stand in for an offer's size, so the answers compare within sizes. {_POOL}"
_RHO = "ρ = 0.5 does not suit this log, so it is estimated. To keep it, add --rho 0.5."


def fit_log(
    log: ChoiceLog | Source,
    *,
    diversity: bool = True,
    rho: float | Auto | None = None,
    item_effects: bool | Auto = "auto",
    pooled: bool = False,
    progress: Progress = lambda step: None,
) -> Fit:
    """Fit plain MNL, DMNL, nested logit and both together, by maximum likelihood.

    An item's utility is intercept + λ·g(S) + x·θ, plus its position's effect. Without the
    intercept, λ would absorb the base rate of choosing anything. Where every visit has a choice,
    neither can be learned, and the models are conditional logits. Where users, periods or offer
    sizes could confound g, the answers rest on differences within them. Where the log cannot
    support a verdict there is none, and the report says why.

    With several attributes, each has its own g and λ. The nests are the attribute that fits best.

    Args:
        log: what `read_log` returned, or a table with its default columns.
        diversity: False fits plain MNL alone.
        rho: ρ in g(S) = 1 + ρ + … + ρⁿ⁻¹, for n categories. "auto" takes the likeliest. By default
            it is ½, or the likeliest if ½ does not suit the log.
        item_effects: give each item an effect of its own, which is shrunk if items are many.
            "auto" gives shrunk ones if items differ beyond their features.
        pooled: compare visits across periods and offer sizes, whatever the log shows.
        progress: called with a few words as each step starts.
    """
    if rho is not None and not (isinstance(rho, str) and rho == "auto"):
        FRACTION.check("rho", rho, ", or 'auto'")
    check_option("item_effects", item_effects, ("auto", True, False))
    log, cautions = without_outliers(log if isinstance(log, ChoiceLog) else read_log(log))
    if (log.choices == NO_CHOICE).all():
        raise InputError(
            "No visit has a choice. Check the column of choices, or name it with --chosen."
        )
    progress(f"Arranging {len(log.sizes):,} visits")
    if pooled:
        log = dataclasses.replace(log, groups=None, group_names=())

    # Fit the simplest specification, and refit whenever a test finds it lacking.
    fitter = _Fitter(log, diversity, progress, rho, item_effects is True)
    shown, shrunk = fitter.fit()
    notes = []
    for is_allowed, is_needed, change, note in (
        (item_effects == "auto", evidence.items_differ, {"shrunk_effects": True}, _ITEMS),
        (not pooled, evidence.size_matters, {"within_sizes": True}, _SIZES),
        (rho is None, evidence.rho_misfits, {"rho": "auto"}, _RHO),
    ):
        if is_allowed and is_needed(shown):
            del shown, shrunk  # They hold arrays as long as the log.
            fitter = dataclasses.replace(fitter, **change)
            shown, shrunk = fitter.fit()
            notes.append(note)

    progress("Checking the predictions")
    notes += shown.design.notes
    if times := [name for name in log.time_names if name in shown.design.groups]:
        notes.append(f"The answers compare within periods of {listed(times)}. {_POOL}")
    items, answering = shown.design.items, shown
    if items is not None and not items.is_shrunk and are_rare(log, items):
        if shrunk is None:
            cautions.append(f"{_TOO_RARE} Merge the rare items, or mend their features.")
        else:
            notes.append(f"{_TOO_RARE} So the answers and the what-if rest on shrunk effects.")
            answering = shrunk
    answers = evidence.despite_unnamed_columns(findings.FitAnswers(answering), notes)
    statistics = findings.statistics(shown, answers)
    if shrunk is not None:
        statistics["item_spread"], explained = findings.item_spreads(shrunk)
        notes.append(wording.on_items(statistics["item_spread"], explained))
    cautions += findings.cautions(answers.comparison)
    for caution in filter(None, [*cautions, answers.obstacle]):
        warnings.warn(caution, ResultWarning, stacklevel=2)

    notes += [f"Warning: {caution}" for caution in cautions]
    lines = [*map(printable, [log.report, *notes]), *wording.on_models(shown, statistics)]
    if diversity:
        lines += wording.on_answers(answers)
    coefficients = {name: tables.coefficients(shown, name) for name in shown.models}
    return Fit(
        coefficients[shown.first_of(DMNL)],
        statistics,
        "\n".join(lines),
        as_catalog(answers),
        tables.models(shown),
        pd.concat(coefficients, names=["model"]).reset_index("model").reset_index(drop=True),
        predictions.rates(shown),
        None if shrunk is None else tables.item_qualities(shrunk),
        new_offers.recipe_of(shown.design),
        tables.attributes(answers, list(log.attributes)) if len(log.attributes) > 1 else None,
    )


@dataclasses.dataclass(frozen=True)
class _Fitter:
    """One specification of the models. `item_effects` asks for unshrunk effects where possible."""

    log: ChoiceLog
    diversity: bool
    progress: Progress
    rho: float | Auto | None
    item_effects: bool
    shrunk_effects: bool = False
    within_sizes: bool = False

    def fit(self) -> tuple[Comparison, Comparison | None]:
        """The models for the tables, and any with shrunk effects. The two may be the same."""
        if not (self.item_effects or self.shrunk_effects):
            return self._fit_with(None), None
        effects, shown = shrunk_effects(self.log), None
        if self.item_effects and (unshrunk := unshrunk_effects(self.log)) is not None:
            with contextlib.suppress(InputError):
                shown = self._fit_with(unshrunk)
        if shown is None:
            shown = self._fit_with(effects)
            return shown, shown
        try:
            shrunk = self._comparison(shown.design.log, shown.design.rho, effects)
            shrunk.critical_value, shrunk.nest_lead = shown.critical_value, shown.nest_lead
            shrunk.fit(lambda step: self.progress(f"{step}, shrunk"), holds_out=False)
        except InputError:  # Features that the unshrunk effects absorbed may be collinear.
            return shown, None
        return shown, shrunk

    def _comparison(self, log: ChoiceLog, rho: float, items: ItemEffects | None) -> Comparison:
        design = Design(log, self.diversity, rho, items, self.within_sizes)
        return Comparison(design, nests=self.diversity)

    def _fit_with(self, items: ItemEffects | None) -> Comparison:
        """With each attribute as the nests in turn, the models that fit best."""
        if len(self.log.attributes) < 2 or not self.diversity:
            return self._fit_log(self.log, items)
        fits = [self._fit_log(by_attribute(self.log, name), items) for name in self.log.attributes]
        likelihoods = [fit.models[fit.fullest].log_likelihood for fit in fits]
        best, (*_, second, highest) = fits[likelihoods.index(max(likelihoods))], sorted(likelihoods)
        best.nest_lead = (highest - second) / weights_of(self.log).mean()
        return best

    def _fit_log(self, log: ChoiceLog, items: ItemEffects | None) -> Comparison:
        rho = _DEFAULT_RHO if self.rho is None or self.rho == "auto" else self.rho
        comparison = self._comparison(log, float(rho), items)
        if self.rho == "auto":
            self.progress("Profiling ρ")
            profiles.choose_rho(comparison)
        comparison.fit(self.progress)
        return comparison
