"""Tells from a column's header what it holds, and names the columns of nested records."""

import collections
import re
from collections.abc import Sequence
from typing import Any

ID_NAMES = ("id", "item", "item_id")
CATEGORY_NAMES = ("category", "categories", "genre", "genres")
PERSON = "(user|customer|reviewer|critic|member|visitor|reader)"
_ROW_NUMBER = r"(?i)row[\s_.]?(names?|num(ber)?|no)|index|level_0|\.\.\.1|_c0"
_TYPE = (
    r"(?i)\s*[:(\[]\s*((token|float)(_seq)?|u?int(eger)?\d*|float\d+|str(ing)?|long|double)[)\]]?$"
)
_TAGS = r"(?i)(^|[\s_.-])(tag|label|genre|topic|keyword|categor(y|ie))s?(.?(ids?|list))?$"
NESTED = "\0"  # between the name of a list of records and one of their keys


def without_type(column: str) -> str:
    """A header without its type, as in RecBole's user_id:token."""
    return re.sub(_TYPE, "", column)


def is_id_name(column: str) -> bool:
    pattern = rf"(?i:(^|[\s_.-])id$|^({PERSON}|item|movie|product)(id)?$)|[a-z]I[dD]$"
    name = without_type(column)
    return bool(re.search(pattern, name) or re.fullmatch(_ROW_NUMBER, name)) or ":token" in column


def is_time_name(column: str) -> bool:
    return without_type(column).lower().endswith("timestamp")


def is_tags_name(column: str) -> bool:
    return bool(re.search(_TAGS, without_type(column))) or column.endswith(":token_seq")


def is_person(column: str) -> bool:
    return bool(re.match(PERSON, column.casefold().lstrip("_ ")))


def only_item_id(columns: Sequence[str]) -> list[str]:
    """A list of the one column that is named like an item's id; empty if none or several are."""
    ids = [c for c in columns if is_id_name(without_type(c)) and not re.fullmatch(_ROW_NUMBER, c)]
    item_ids = [column for column in ids if not is_person(column)]
    return item_ids if len(item_ids) == 1 else []


def short_headers(columns: Sequence[Any]) -> list[Any]:
    """Names each column from a list of records by its key alone, or as list.key if that clashes."""
    paths = [str(column).split(NESTED) for column in columns]
    uses = collections.Counter([p[-1] for p in paths] + [p[0] for p in paths if len(p) > 1])
    headers = list(columns)
    for index, path in enumerate(paths):
        if len(path) > 1:
            headers[index] = path[-1] if uses[path[-1]] == 1 else ".".join(path)
    return headers
