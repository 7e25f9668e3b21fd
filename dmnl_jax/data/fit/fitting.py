"""`fit_log`: does diversity matter in a choice log?"""

import contextlib
import warnings
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from dmnl_jax.configuration.settings import FRACTION, Auto
from dmnl_jax.data.fit import findings, new_offers, predictions, profiles, wording
from dmnl_jax.data.fit import item_effects as effects
from dmnl_jax.data.fit.as_catalog import as_catalog
from dmnl_jax.data.fit.clusters import Clusters
from dmnl_jax.data.fit.comparison import BOTH, DMNL, NESTED, Comparison
from dmnl_jax.data.fit.design import Design
from dmnl_jax.data.fit.outliers import without_outliers
from dmnl_jax.data.fit.result import Fit
from dmnl_jax.data.log import ChoiceLog, read_log
from dmnl_jax.data.tables.reader import Source
from dmnl_jax.errors import InputError, ResultWarning, printable
from dmnl_jax.problem import NO_CHOICE

_USUAL_RHO = 0.5
_TOO_RARE = "With so few clicks an item, unshrunk effects overstate substitution."


def fit_log(
    log: ChoiceLog | Source,
    *,
    diversity: bool = True,
    rho: float | Auto = _USUAL_RHO,
    item_effects: bool = False,
    progress: Callable[[str], None] = lambda step: None,
) -> Fit:
    """Fit plain MNL, DMNL, nested logit and both together, by maximum likelihood.

    An item's utility is intercept + λ·g(S) + x·θ, plus its position's effect. Without the
    intercept, λ would absorb the base rate of choosing anything. Where every visit has a choice,
    neither can be learned, and the models are conditional logits. Where users are known, the
    answers rest on differences within them.

    Args:
        log: what `read_log` returned, or a table with its default columns.
        diversity: False fits plain MNL alone.
        rho: ρ in g(S) = 1 + ρ + … + ρⁿ⁻¹, for n categories. "auto" takes the likeliest.
        item_effects: give each item an effect of its own, which is shrunk if items are many.
        progress: called with a few words as each step starts.
    """
    if not (isinstance(rho, str) and rho == "auto"):
        FRACTION.check("rho", rho, ", or 'auto'")
    log, cautions = without_outliers(log if isinstance(log, ChoiceLog) else read_log(log))
    if (log.choices == NO_CHOICE).all():
        raise InputError(
            "No visit has a choice. Check the column of choices, or name it with --chosen."
        )
    progress(f"Arranging {len(log.sizes):,} visits")
    (shown, rho_interval), shrunk = _Fitter(log, diversity, progress).fits(rho, item_effects)

    progress("Checking the predictions")
    notes, items, answering = [*shown.design.notes], shown.design.items, shown
    if items is not None and not items.is_shrunk and effects.are_rare(log, items):
        if shrunk is None:
            cautions.append(f"{_TOO_RARE} Merge the rare items, or mend their features.")
        else:
            notes.append(f"{_TOO_RARE} So the answers and the what-if rest on shrunk effects.")
            answering = shrunk
    answers = findings.Answers(answering)
    statistics, item_table = findings.statistics(shown, answers, rho_interval), None
    if shrunk is not None:
        fullest = shrunk.within_users(shrunk.first_of(BOTH, DMNL, NESTED))
        spreads, item_table = (
            findings.item_spreads(shrunk, fullest),
            findings.item_table(shrunk, fullest),
        )
        statistics["item_spread"] = spreads[0]
        notes.append(wording.on_items(*spreads))
    cautions += findings.cautions(answers)
    for caution in cautions:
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


class _Fitter:
    def __init__(self, log: ChoiceLog, diversity: bool, progress: Callable[[str], None]) -> None:
        self.log, self.clusters, self.diversity, self.progress = (
            log,
            Clusters(log),
            diversity,
            progress,
        )

    def fits(self, rho: float | Auto, item_effects: bool) -> tuple[_Fitted, Comparison | None]:
        """The models for the tables, with unshrunk effects if they can be had; and with shrunk."""
        if not item_effects:
            return self._fitted(rho, None), None
        shrunk, fitted = effects.shrunk(self.log), None
        if (unshrunk := effects.unshrunk(self.log)) is not None:
            with contextlib.suppress(InputError):
                fitted = self._fitted(rho, unshrunk)
        if fitted is None:
            return (fitted := self._fitted(rho, shrunk)), fitted.comparison
        try:
            beside = self._comparison(fitted.comparison.design.rho, shrunk)
            beside.multiplier = fitted.comparison.multiplier
            beside.fit(lambda step: self.progress(f"{step}, shrunk"), holds_out=False)
        except InputError:  # Features that the unshrunk effects hold may be collinear.
            return fitted, None
        return fitted, beside

    def _comparison(self, rho: float, items: effects.ItemEffects | None) -> Comparison:
        design = Design(self.log, self.clusters, self.diversity, rho, items)
        return Comparison(design, nests=self.diversity)

    def _fitted(self, rho: float | Auto, items: effects.ItemEffects | None) -> _Fitted:
        searches, interval = isinstance(rho, str), None
        comparison = self._comparison(_USUAL_RHO if searches else float(rho), items)
        if searches:
            self.progress("Profiling ρ")
            if (interval := profiles.choose_rho(comparison)) is None:
                comparison.design.notes.append(
                    "ρ stays at 0.5: it takes λ and three numbers of categories to tell."
                )
        comparison.fit(self.progress)
        return _Fitted(comparison, interval)
