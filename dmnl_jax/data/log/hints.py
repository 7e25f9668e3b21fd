"""Columns that seem to play a part that they were not given."""

import re
from collections.abc import Iterator

import numpy as np

from dmnl_jax.data.log.choice_log import ChoiceLog, is_same_within, starts_of
from dmnl_jax.data.log.roles import USUAL, Roles
from dmnl_jax.data.tables.features import are_times
from dmnl_jax.data.tables.names import PERSON, is_id_name, untyped
from dmnl_jax.data.tables.table import plain_name

_POSITION = r"(item|display|list)?(position|pos|slot|rank|place)(inlist)?"
_WEIGHT = r"(sample|sampling|survey|visit)?(weights?|wt|wgt)|count"
_USER = (
    f"({PERSON}|uid|client|shopper|buyer|account|person|household|respondent|participant|cookie)"
    "(id|key|hash|name|no|number)?"
)
_DATE = "date(time)?$|(cre|upd)atedat$"
_EXCEL_1970 = 25_569
_FEWEST_COUNTED = 120  # Fewer could be ages.

Values = np.typing.NDArray[np.float64]


def _bare(column: str) -> str:
    return plain_name(untyped(column))


def _numbers_places(values: Values, log: ChoiceLog) -> bool:
    """Whether the values in every visit are 1 … n or 0 … n - 1, by their sums and squares."""
    if log.sizes.max() < 3 or (first := values.min()) not in (0, 1):
        return False
    n, counted = log.sizes, values - first + 1
    sums = [np.add.reduceat(power, starts_of(n)) for power in (counted, counted**2)]
    return bool(((sums[0] == n * (n + 1) / 2) & (sums[1] == sums[0] * (2 * n + 1) / 3)).all())


def _counts(distinct: Values, log: ChoiceLog, values: Values) -> bool:
    """Whether the values number the rows, or the visits, with few gaps."""
    each = len(log.sizes) if is_same_within(values, log.sizes) else len(values)
    is_dense = np.ptp(distinct) < 2 * each and not (distinct % 1).any()
    return bool(len(distinct) == each >= _FEWEST_COUNTED and is_dense)


def _are_dates(name: str, distinct: Values, log: ChoiceLog, values: Values) -> bool:
    """Whether each visit has one value, which is a recent day as a spreadsheet counts."""
    first, last = 1970 + (distinct[[0, -1]] - _EXCEL_1970) / 365.25
    is_recent = first > 2000 and last < min(first + 10, 2060)
    return is_same_within(values, log.sizes) and bool(is_recent or re.search(_DATE, name))


def likely_roles(columns: list[str]) -> dict[str, str]:
    """The column that is named like a position, and the one like a user, where only one is."""
    found = {
        role: [name for name in columns if re.fullmatch(pattern, _bare(name))]
        for role, pattern in {"position": _POSITION, "user": _USER}.items()
    }
    return {role: names[0] for role, names in found.items() if len(names) == 1}


def cautions(log: ChoiceLog, roles: Roles, unasked: list[str], unused: list[str]) -> Iterator[str]:
    """About the features that were taken `unasked`, and the columns that are `unused`."""
    for name in (name for name in unasked if name in log.feature_names):
        values, plain = log.features[:, log.feature_names.index(name)], _bare(name)
        taken = f"{name!r} is taken as a feature, but looks like"
        if not roles.position and (re.fullmatch(_POSITION, plain) or _numbers_places(values, log)):
            yield f"{taken} a position. If it is one, add --position {name}."
        elif (
            not roles.weight and re.fullmatch(_WEIGHT, plain) and is_same_within(values, log.sizes)
        ):
            yield f"{taken} the visit's weight. If it is, add --weight {name}."
        elif plain in USUAL["available"]:
            yield f"{taken} availability, although items are chosen where it is 0."
        elif (
            not roles.user
            and re.fullmatch(_USER, plain)
            and is_same_within(values, log.sizes)
            and len(np.unique(values)) > 2
        ):
            yield f"{taken} the user's id. If it is, add --user {name}."
        elif len(distinct := np.unique(values)) > 2 and (
            is_id_name(name)
            or are_times(name, values)
            or _counts(distinct, log, values)
            or _are_dates(plain, distinct, log, values)
        ):
            yield f"{taken} an id or a time. If it is, name the true features with --features."
    for name in unused:
        if not roles.user and re.fullmatch(_USER, _bare(name)):
            yield (
                f"{name!r} looks like the user. Add --user {name}. Without it, keen users who get "
                "varied offers pass for a liking for diversity, and errors may be far too small."
            )
        elif not roles.position and re.fullmatch(_POSITION, _bare(name)):
            yield f"{name!r} looks like a position, and is unused. If it is, add --position {name}."
