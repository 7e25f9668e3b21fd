"""`Fit`, the result of `fit_log`, and its files."""

import dataclasses
import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dmnl_jax.catalog.files import check_replaceable, save_catalog
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.settings import check_option
from dmnl_jax.fit.new_offers import FittedPredictor, Recipe
from dmnl_jax.stored import files
from dmnl_jax.tables.reader import Source
from dmnl_jax.tables.writer import write_csv

_TABLES = ("coefficients", "models", "all_coefficients", "rates", "item_qualities", "attributes")


@dataclasses.dataclass(frozen=True)
class Fit:
    """Choice models fitted by maximum likelihood.

    Attributes:
        coefficients: DMNL's, or plain MNL's where λ is not fitted: columns `term`, `estimate` and
            `std_error`, in the log's units. The terms are "intercept", "g" (whose estimate is λ),
            the features and the positions. With users or weights, `std_error` allows for them and
            `naive_std_error` does not.
        statistics: `visits`, `rho`, `log_likelihood` and `held_out_log_loss`; with diversity also
            DMNL's `diversity_weight`, `likelihood_ratio`, `p_value`, `mnl_log_likelihood` and
            `mnl_held_out_log_loss`. Where the log can tell, the fullest model gives
            `dissimilarity`, `net_diversity_weight`, `tailoring` and `one_more_category`, in clicks
            a visit over all visits, of which `repeating_share` can gain. An estimate's 95% interval
            is under its name with `_ci_low` and `_ci_high`. Item effects add `item_spread`. Where
            there is no verdict, `net_diversity_weight` and `one_more_category` are absent.
        report: the findings in words.
        catalog: the fitted users with the log's items, for `load_catalog`.
        models: a row for each model, with its likelihood and held-out loss.
        all_coefficients: as `coefficients`, for every `model`.
        rates: observed and predicted click rates, which `plot` draws.
        item_qualities: with item effects, each item's shrunk `quality` beyond its features.
        recipe: how the log's columns became terms, for `predict`.
        attributes: with several, a row for each `attribute`: the `estimate` of its λ in the fullest
            model, with `std_error`, `ci_low` and `ci_high`, and `is_nest` if substitution follows
            it. The terms are then such as "g of brand", and any other λ is for the first of those.

    From `models` on they are None in a fit of release 0.1.0, and `recipe` up to 0.3.0.
    """

    coefficients: pd.DataFrame
    statistics: dict[str, float]
    report: str
    catalog: xr.Dataset
    models: pd.DataFrame | None = None
    all_coefficients: pd.DataFrame | None = None
    rates: pd.DataFrame | None = None
    item_qualities: pd.DataFrame | None = None
    recipe: Recipe | None = None
    attributes: pd.DataFrame | None = None

    def predict(
        self,
        table: Source,
        *,
        model: str | None = None,
        items: Source | None = None,
        encoding: str = "utf-8",
    ) -> "pd.Series[float]":
        """The chance of a click on each item of `table`, by the row that the item is in.

        The table has the columns of the log, and needs no choices. Unless `position` was named, it
        may leave that out, and a visit's rows are then in the order shown. A row that is not on
        offer gets NaN.

        Args:
            table: a path or a DataFrame.
            model: one of those in `models`. By default, that of `coefficients`.
            items: the table of items, if the log had one.
            encoding: as in `read_log`.
        """
        if self.recipe is None or self.all_coefficients is None:
            raise InputError("This fit was stored without the names of its columns. Fit it again.")
        terms = self.coefficients
        if model is not None:
            check_option("model", model, tuple(self.all_coefficients["model"].unique()))
            terms = self.all_coefficients[self.all_coefficients["model"] == model]
        weights = dict(zip(terms["term"], terms["estimate"], strict=True))
        predictor = FittedPredictor(weights, self.recipe, self.statistics, self.item_qualities)
        return predictor.predict(table, items, encoding)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write fit.json, catalog.nc and a CSV file of each table into `folder`.

        They replace an earlier fit's files all together, or not at all.
        """
        tables = {name: table for name in _TABLES if (table := getattr(self, name)) is not None}
        records = {name: [*map(_without_nan, t.to_dict("records"))] for name, t in tables.items()}
        content = {**records, "statistics": _without_nan(self.statistics), "report": self.report}
        is_private = "users" in self.statistics  # A warning in the report may have a user's id.
        with replacing_fit(Path(folder)) as new:
            for name, table in tables.items():
                write_csv(new / f"{name}.csv", table)
            save_catalog(self.catalog, new / "catalog.nc")
            files.write_json(new / "fit.json", "fit", content | {"recipe": self.recipe}, is_private)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Fit":
        """Read the fit that `save` wrote into `folder`."""
        files.settle(Path(folder))
        content = files.read_json(Path(folder, "fit.json"), "fit")
        tables = {n: pd.DataFrame(map(_with_nan, content[n])) for n in _TABLES if n in content}
        catalog = files.read_dataset(Path(folder, "catalog.nc"), "catalog")
        return cls(
            statistics=_with_nan(content["statistics"]),
            report=content["report"],
            catalog=catalog,
            recipe=content["recipe"],
            **tables,
        )


def replacing_fit(folder: Path) -> AbstractContextManager[Path]:
    """A folder to write a fit in, whose files then replace those of any fit in `folder`."""
    check_replaceable(folder / "catalog.nc")
    stale = [*(f"{name}.csv" for name in _TABLES), "fit.png"]
    return files.replacing_together(folder, stale if (folder / "fit.json").exists() else [])


def _without_nan(record: dict[Any, Any]) -> dict[str, object]:
    return {key: None if pd.isna(value) else value for key, value in record.items()}


def _with_nan(record: dict[str, float | None]) -> dict[str, float]:
    return {key: np.nan if value is None else value for key, value in record.items()}
