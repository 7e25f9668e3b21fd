"""Values so far from the rest of their column that they would decide its weight alone."""

import re

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.fit.nested_logit import Floats
from dmnl_jax.logs.choice_log import ChoiceLog, only_visits, owners_of
from dmnl_jax.tables.names import listed

_GAP, _FAR = 30, 1000  # in distances from the median: of the next value, and of the usual ones
_FEW_ROWS, _FEW_SHARE, _CODE_SHARE = 3, 0.001, 0.1


def _are_outliers(values: Floats) -> NDArray[np.bool_]:
    """A few values beyond a gap; or more, if they are a code for "unknown", such as 999999."""
    distances = np.abs(values - np.quantile(values, 0.5, method="lower"))
    count = len(values)
    few, most = max(_FEW_ROWS, int(_FEW_SHARE * count)), int(_CODE_SHARE * count)
    if not most:
        return np.zeros(count, bool)
    top = np.sort(np.partition(distances, -most - 1)[-most - 1 :])[::-1]
    is_code = np.append(0, np.diff(top[:-1]) != 0).cumsum() < 2
    is_code &= bool(re.fullmatch(r"-?999+(\.9+)?", f"{values[distances.argmax()]:.15g}")) | (
        top[:-1] > _FAR * top[1:]
    )
    is_few = np.arange(most) < few
    ends = (top[:-1] > _GAP * top[1:]) & (top[1:] > 0) & (is_few | is_code)
    ends |= is_few & (top[:-1] > _FAR * (top[min(few, most)] or np.inf))
    return np.asarray(distances >= top[:-1][ends].min(initial=np.inf))


def without_outliers(log: ChoiceLog) -> tuple[ChoiceLog, list[str]]:
    """The log less the visits that have such a value, and a warning for each column."""
    keep, cautions = np.ones(len(log.sizes), bool), []
    for name, values in zip(log.feature_names, log.features.T, strict=True):
        if (is_outlier := _are_outliers(values)).any():
            keep[visits := np.unique(owners_of(log.sizes)[is_outlier])] = False
            numbers = (
                np.arange(1, len(is_outlier) + 1) if log.row_numbers is None else log.row_numbers
            )
            rows, rest = [str(row) for row in np.unique(numbers[is_outlier])], values[~is_outlier]
            first = values[is_outlier][numbers[is_outlier].argmin()]
            cautions.append(
                f"{name!r} is {first:.10g}{' or the like' * bool(np.ptp(values[is_outlier]))} in "
                f"row{'s' * (len(rows) > 1)} {listed(rows)}, and otherwise from {rest.min():.4g} "
                f"to {rest.max():.4g}. That would decide its weight, so the fit leaves out "
                f"{len(visits):,} of {len(keep):,} visits. Correct it; or, if it is right, use the "
                "column's logarithm."
            )
    return (only_visits(log, keep) if cautions else log), cautions
