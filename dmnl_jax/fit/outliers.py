"""Values so far from the rest of their column that they would decide its weight alone."""

import re

import numpy as np

from dmnl_jax.fit.nested_logit import Floats, Mask
from dmnl_jax.logs.choice_log import ChoiceLog, only_visits, owners_of
from dmnl_jax.tables.names import listed

_GAP, _FAR = 30, 1000  # ratios of distances from the median
_FEW_ROWS, _FEW_SHARE, _CODE_SHARE = 3, 0.001, 0.1


def _are_outliers(values: Floats) -> Mask:
    """A few values beyond a gap; or more, if they are a code for "unknown", such as 999999."""
    count = len(values)
    few, most = max(_FEW_ROWS, int(_FEW_SHARE * count)), int(_CODE_SHARE * count)
    if not most:
        return np.zeros(count, bool)
    distances = np.abs(values - np.quantile(values, 0.5, method="lower"))
    top = np.sort(np.partition(distances, -most - 1)[-most - 1 :])[::-1]
    outer, inner = top[:-1], top[1:]  # each of the largest distances, and the next one down

    is_nines = bool(re.fullmatch(r"-?999+(\.9+)?", f"{values[distances.argmax()]:.15g}"))
    is_in_top_two = np.append(0, np.diff(outer) != 0).cumsum() < 2  # of the distinct distances
    is_code = is_in_top_two & (is_nines | (outer > _FAR * inner))
    is_few = np.arange(most) < few
    is_cutoff = (outer > _GAP * inner) & (inner > 0) & (is_few | is_code)
    is_cutoff |= is_few & (outer > _FAR * (top[min(few, most)] or np.inf))
    return np.asarray(distances >= outer[is_cutoff].min(initial=np.inf))


def without_outliers(log: ChoiceLog) -> tuple[ChoiceLog, list[str]]:
    """The log without the visits that have an outlier, and a warning for each such column."""
    keep, cautions = np.ones(len(log.sizes), bool), []
    numbers = np.arange(1, len(log.features) + 1) if log.row_numbers is None else log.row_numbers
    for name, values in zip(log.feature_names, log.features.T, strict=True):
        if (is_outlier := _are_outliers(values)).any():
            visits = np.unique(owners_of(log.sizes)[is_outlier])
            keep[visits] = False
            rows, rest = [str(row) for row in np.unique(numbers[is_outlier])], values[~is_outlier]
            first = values[is_outlier][numbers[is_outlier].argmin()]
            or_the_like = " or the like" if np.ptp(values[is_outlier]) else ""
            cautions.append(
                f"{name!r} is {first:.10g}{or_the_like} in {'rows' if len(rows) > 1 else 'row'} "
                f"{listed(rows)}, and otherwise from {rest.min():.4g} to {rest.max():.4g}. That "
                f"would decide its weight, so the fit leaves out {len(visits):,} of {len(keep):,} "
                "visits. Correct it; or, if it is right, use the column's logarithm."
            )
    return (only_visits(log, keep) if cautions else log), cautions
