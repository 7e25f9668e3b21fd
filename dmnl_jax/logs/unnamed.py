"""Handles the columns that the caller did not name: fills their blanks, groups by them, warns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dmnl_jax.core.errors import quoted
from dmnl_jax.logs import chronology, recognition
from dmnl_jax.logs.choice_log import ChoiceLog, is_same_within
from dmnl_jax.logs.roles import USUAL, VisitNumbers

_MOST_GROUPS = 100
_WEIGHT = r"(sample|sampling|survey|visit)?(weights?|wt|wgt)|count"


def fills_for(features: dict[str, Any], visit: VisitNumbers, notes: list[str]) -> dict[str, Any]:
    """The medians that fill each feature's blanks. Deletes the mostly blank from `features`.

    Blanks may depend on what the user did. So leaving their visits out is safe only for a few.
    """
    fills, few = {}, max(3, visit.nunique() ** 0.5 / 10)
    for column, values in [*features.items()]:
        values = values.loc[visit.index]
        is_blank = values.isna().any(axis=1)
        if visit[is_blank].nunique() <= few:
            continue
        if is_blank.mean() > 0.5 or values.nunique().max() < 2:
            del features[column]
        else:
            fills[column] = values.median().to_dict()
        outcome = "which get its median" if column in fills else "so it is no feature"
        notes.append(
            f"{column!r} is blank in {is_blank.sum():,} rows, {outcome}. To leave those visits out "
            "instead, name it in --features"
        )
    return fills


def with_groups(log: ChoiceLog, firsts: pd.DataFrame, times: list[str]) -> ChoiceLog:
    """Adds `ChoiceLog.groups`. `firsts` has each visit's `times`, and text that describes it."""
    groups = {}
    for column, cells in firsts.items():
        if column in times:
            groups[str(column)] = chronology.periods_of(cells)
            continue
        codes = pd.factorize(cells.astype(str).fillna(""))[0]
        if codes.max() < _MOST_GROUPS:
            groups[str(column)] = codes
    labels = np.column_stack([*groups.values()]) if groups else None
    return dataclasses.replace(log, groups=labels, group_names=(*groups,), time_names=(*times,))


def doubts(log: ChoiceLog, unused: list[str]) -> Iterator[str]:
    """Warns of features and `unused` columns whose names suggest another role."""
    for name, values in zip(log.feature_names, log.features.T, strict=True):
        taken = f"{name!r} is taken as a feature, but looks like"
        if name not in log.unnamed:
            continue
        if recognition.is_named_like(name, _WEIGHT) and is_same_within(values, log.sizes):
            yield f"{taken} the visit's weight. If it is, add --weight {quoted(name)}."
        elif name.lower() in USUAL["available"]:
            yield f"{taken} availability, although items are chosen where it is 0."
    for name in unused:
        if recognition.is_named_like(name, recognition.ROLES["position"]):
            yield f"{name!r} looks like a position, and is unused. If it is one, number it."
