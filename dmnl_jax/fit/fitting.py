"""`fit_log`: does diversity matter in a choice log?"""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from dmnl_jax.core.errors import InputError, ResultWarning, printable
from dmnl_jax.core.settings import FRACTION, Auto, check_option
from dmnl_jax.fit import evidence, findings, new_offers, predictions, profiles, wording
from dmnl_jax.fit import item_effects as effects
from dmnl_jax.fit.as_catalog import as_catalog
from dmnl_jax.fit.clusters import Clusters
from dmnl_jax.fit.comparison import DMNL, Comparison
from dmnl_jax.fit.design import Design
from dmnl_jax.fit.outliers import without_outliers
from dmnl_jax.fit.result import Fit
from dmnl_jax.logs.choice_log import ChoiceLog
from dmnl_jax.logs.reading import read_log
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.tables.names import listed
from dmnl_jax.tables.reader import Source

_USUAL_RHO = 0.5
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
    progress: Callable[[str], None] = lambda step: None,
) -> Fit:
    """Fit plain MNL, DMNL, nested logit and both together, by maximum likelihood.

    An item's utility is intercept + λ·g(S) + x·θ, plus its position's effect. Without the
    intercept, λ would absorb the base rate of choosing anything. Where every visit has a choice,
    neither can be learned, and the models are conditional logits. The answers rest on differences
    within users, periods and offers' sizes, where g could stand in for those. Where the log cannot
    support a verdict there is none, and the report says why.

    Args:
        log: what `read_log` returned, or a table with its default columns.
        diversity: False fits plain MNL alone.
        rho: ρ in g(S) = 1 + ρ + … + ρⁿ⁻¹, for n categories. "auto" takes the likeliest. By default
            it is ½, or the likeliest if ½ does not suit the log.
        item_effects: give each item an effect of its own, which is shrunk if items are many.
            "auto" gives shrunk ones if items differ beyond their features.
        pooled: compare visits across periods and offers' sizes, whatever the log shows.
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
    fitter = _Fitter(log, diversity, progress, rho, item_effects is True)
    fits, notes = fitter.fits(), []
    for is_free, is_needed, change, note in (
        (item_effects == "auto", evidence.items_differ, {"shrunk_effects": True}, _ITEMS),
        (not pooled, evidence.size_matters, {"within_sizes": True}, _SIZES),
        (rho is None, evidence.rho_misfits, {"rho": "auto"}, _RHO),
    ):
        if is_free and is_needed(fits[0].comparison):
            del fits  # It holds arrays as long as the log.
            fits = (fitter := dataclasses.replace(fitter, **change)).fits()
            notes.append(note)
    (shown, rho_interval), shrunk = fits

    progress("Checking the predictions")
    notes, items, answering = [*notes, *shown.design.notes], shown.design.items, shown
    if times := [name for name in log.time_names if name in shown.design.groups]:
        notes.append(f"The answers compare within periods of {listed(times)}. {_POOL}")
    if items is not None and not items.is_shrunk and effects.are_rare(log, items):
        if shrunk is None:
            cautions.append(f"{_TOO_RARE} Merge the rare items, or mend their features.")
        else:
            notes.append(f"{_TOO_RARE} So the answers and the what-if rest on shrunk effects.")
            answering = shrunk
    answers = evidence.despite_unnamed_columns(findings.Answers(answering), notes)
    statistics, item_table = findings.statistics(shown, answers, rho_interval), None
    if shrunk is not None:
        spreads, item_table = findings.item_spreads(shrunk), findings.item_table(shrunk)
        statistics["item_spread"] = spreads[0]
        notes.append(wording.on_items(*spreads))
    cautions += findings.cautions(answers)
    for caution in filter(None, [*cautions, answers.obstacle]):
        warnings.warn(caution, ResultWarning, stacklevel=2)
    lines = [
        *map(printable, [log.report, *notes, *(f"Warning: {caution}" for caution in cautions)])
    ]
    lines += [
        *wording.on_models(shown, statistics),
        *(wording.on_answers(answers) if diversity else ()),
    ]
    every = pd.concat({name: shown.coefficients(name) for name in shown.models}, names=["model"])
    return Fit(
        shown.coefficients(shown.first_of(DMNL)),
        statistics,
        "\n".join(lines),
        as_catalog(answers),
        shown.table(),
        every.reset_index("model").reset_index(drop=True),
        predictions.rates(shown),
        item_table,
        new_offers.recipe_of(shown.design),
    )


class _Fitted(NamedTuple):
    comparison: Comparison
    rho_interval: tuple[float, float] | None


@dataclasses.dataclass(frozen=True)
class _Fitter:
    log: ChoiceLog
    diversity: bool
    progress: Callable[[str], None]
    rho: float | Auto | None
    item_effects: bool
    shrunk_effects: bool = False
    within_sizes: bool = False

    def fits(self) -> tuple[_Fitted, Comparison | None]:
        """The models for the tables, with unshrunk effects if they can be had; and with shrunk."""
        if not (self.item_effects or self.shrunk_effects):
            return self._fitted(None), None
        shrunk, fitted = effects.shrunk(self.log), None
        if self.item_effects and (unshrunk := effects.unshrunk(self.log)) is not None:
            with contextlib.suppress(InputError):
                fitted = self._fitted(unshrunk)
        if fitted is None:
            return (fitted := self._fitted(shrunk)), fitted.comparison
        try:
            beside = self._comparison(fitted.comparison.design.rho, shrunk)
            beside.multiplier = fitted.comparison.multiplier
            beside.fit(lambda step: self.progress(f"{step}, shrunk"), holds_out=False)
        except InputError:  # Features that the unshrunk effects hold may be collinear.
            return fitted, None
        return fitted, beside

    def _comparison(self, rho: float, items: effects.ItemEffects | None) -> Comparison:
        design = Design(self.log, Clusters(self.log), self.diversity, rho, items, self.within_sizes)
        return Comparison(design, nests=self.diversity)

    def _fitted(self, items: effects.ItemEffects | None) -> _Fitted:
        rho, interval = _USUAL_RHO if self.rho is None or self.rho == "auto" else self.rho, None
        comparison = self._comparison(float(rho), items)
        if self.rho == "auto":
            self.progress("Profiling ρ")
            if (interval := profiles.choose_rho(comparison)) is None:
                comparison.design.notes.append(
                    "ρ stays at 0.5: it takes λ and three numbers of categories to tell."
                )
        comparison.fit(self.progress)
        return _Fitted(comparison, interval)
