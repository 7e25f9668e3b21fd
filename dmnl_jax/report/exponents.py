"""Power laws: the exponent with which a metric grows along the rounds or a setting."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from dmnl_jax.core.errors import InputError, ResultWarning, unknown
from dmnl_jax.report import statistics
from dmnl_jax.report.labelling import labelled
from dmnl_jax.report.tables import as_rows
from dmnl_jax.simulation.trace import Trace

_COLUMNS = ("seeds", "exponent", "exponent_ci_low", "exponent_ci_high", "coefficient")


def fit_exponent(
    results: xr.Dataset | Trace, along: str = "round", *, metric: str = "regret"
) -> pd.DataFrame:
    """Fit mean `metric` ≈ coefficient·x^exponent, by least squares on the logarithms.

    Returns a row for each agent and each value of the other axes: `exponent`, its 95% interval
    `exponent_ci_low` and `exponent_ci_high`, `coefficient`, and the number of `seeds` with no
    failed run. The interval is the jackknife's over seeds, so it allows for points that share them.
    It is for the slope over these points, and does not test that they lie on a line. To fit a part,
    select it first, as in `results.sel(round=slice(1000, None))`.

    Args:
        results: a sweep's, or a `Trace`.
        along: x. It is "round", or a swept setting of the environment such as "dim", for which the
            final values are taken.
        metric: any recorded curve whose means are above 0.
    """
    results = along_setting(labelled(results), along)
    return as_rows(results, power_laws(results, along, metric).data_vars)


def along_setting(results: xr.Dataset, along: str) -> xr.Dataset:
    """`results`, with `along` as a dimension of two or more positive numbers."""
    if along in statistics.paired_settings(results):
        results = statistics.along_paired(results, along)
    if along not in (axes := ["round", *statistics.environment_axes(results)]):
        raise unknown("axis", along, axes)
    x = results[along].to_numpy()
    if x.dtype.kind not in "iuf" or x.size < 2 or not (x > 0).all():
        raise InputError(f"An exponent needs two or more values of {along} above 0, not {x}.")
    return results


def values_along(results: xr.Dataset, along: str, metric: str) -> xr.DataArray:
    read = statistics.metric_of if along == "round" else statistics.final
    return read(results, metric).astype(float)


def power_laws(results: xr.Dataset, along: str, metric: str) -> xr.Dataset:
    """The columns of `fit_exponent`, over the other dimensions."""
    values = values_along(results, along, metric)
    fitted = xr.apply_ufunc(
        _power_law,
        values,
        values[along].variable,
        input_core_dims=[["seed", along], [along]],
        output_core_dims=[[]] * len(_COLUMNS),
        vectorize=True,
    )
    laws = xr.Dataset(dict(zip(_COLUMNS, fitted, strict=True)))
    if (is_unfitted := laws["exponent"].isnull()).any():
        others = [dim for dim in is_unfitted.dims if dim != "agent"]
        warnings.warn(
            f"No exponent is given for {', '.join(laws['agent'][is_unfitted.any(others)].values)}: "
            f"it needs two or more points, at each of which the mean {metric} is above 0.",
            ResultWarning,
            stacklevel=3,
        )
    return laws


def _power_law(values: np.ndarray, x: np.ndarray) -> tuple[int, float, float, float, float]:
    """`_COLUMNS` for `values` `[seeds, points]`, which are NaN where nothing was recorded."""
    is_recorded = ~np.isnan(values).all(0)
    values, log_x = values[:, is_recorded], np.log(x[is_recorded].astype(float))
    values = values[~np.isnan(values).any(1)]
    if (seeds := len(values)) == 0 or len(log_x) < 2 or not (values.sum(0) > 0).all():
        return seeds, np.nan, np.nan, np.nan, np.nan
    centred, log_means = log_x - log_x.mean(), np.log(values.mean(0))
    to_slope = centred / (centred @ centred)
    slope, margin = log_means @ to_slope, np.nan
    without_each = values.sum(0) - values
    if seeds > 1 and (without_each > 0).all():
        error = np.sqrt((seeds - 1) * np.var(np.log(without_each) @ to_slope))
        margin = special.stdtrit(seeds - 1, 0.975) * error
    coefficient = np.exp(log_means.mean() - slope * log_x.mean())
    return seeds, slope, slope - margin, slope + margin, coefficient
