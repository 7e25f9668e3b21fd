"""Builds a catalog from reviews or ratings, or from a table of items with numeric features."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from dmnl_jax.catalog import columns
from dmnl_jax.catalog.dataset import (
    Floats,
    Integers,
    into_unit_ball,
    is_constant,
    item_dataset,
    with_attributes,
)
from dmnl_jax.catalog.quality import fit_qualities
from dmnl_jax.catalog.relevance import fit_relevance, is_binary, text_features
from dmnl_jax.catalog.tastes import fit_tastes
from dmnl_jax.core.errors import InputError, ResultWarning, printable
from dmnl_jax.core.settings import check_size
from dmnl_jax.tables.column_text import Strings
from dmnl_jax.tables.features import is_named
from dmnl_jax.tables.headers import CATEGORY_NAMES, ID_NAMES
from dmnl_jax.tables.join import Join, joined, refuse_conflicts
from dmnl_jax.tables.names import exploded, first_listed, list_warnings
from dmnl_jax.tables.reader import Source, read_table

# The columns looked for when none is named. They include those of Kaggle's Rotten Tomatoes files.
_USUAL = {
    "id": ID_NAMES,
    "text": ("reviewText", "text", "review"),
    "label": ("scoreSentiment", "label", "sentiment", "rating"),
    "category": CATEGORY_NAMES,
}
_DEFAULT_DIM = 10
_NO_CATEGORIES = (
    " and no categories, so diversity is the log-determinant of the features' cosines. If a column "
    "holds categories, name it with --category"
)


def build_catalog(
    table: Source,
    *,
    items: Source | None = None,
    id: str | None = None,
    text: str | None = None,
    label: str | None = None,
    category: str | Sequence[str] | None = None,
    features: Sequence[str] | None = None,
    revenue: str | None = None,
    dim: int | None = None,
    user: str | None = None,
    encoding: str = "utf-8",
    progress: Callable[[str], None] = lambda step: None,
) -> xr.Dataset:
    """Items with features x `[items, d]` in the unit ball, categories, and θ* `[d]`.

    Where items have several labels, `quality` `[items]` is what those say beyond the features.
    Where raters gave several labels, `taste` `[users, d]` is each rater's θ minus θ*.
    `attrs["report"]` says which rows were used and how well θ* predicts held-out items.

    Args:
        table: reviews, ratings, or items with numeric features: a path or a DataFrame.
        items: a table of the items' categories, revenues and features, if `table` lacks them.
        id: the column that names the item, in both tables; or each one's, as in "artist=id".
        text: the column of review text. An item's features are the mean of its reviews'. It may
            be a column of `items`, such as the title.
        label: the column of labels or ratings that θ* is fitted to.
        category: the column of categories. In a list such as "Drama|Crime" the first is the
            item's category, and all are its levels. Without any, diversity is `LogDeterminant`.
            Several columns become attributes, and the first is the category too.
        features: the numeric columns, with * as a wildcard. By default, all not otherwise used;
            or without any, the categories. A column of names gives a feature for each name.
        revenue: the column of revenues r ≥ 0. Without it every item earns 1.
        dim: d, for text. The default is 10.
        user: the column of raters. By default, one with a name such as userId or critic.
        encoding: the encoding of text files that have no byte-order mark, such as "cp1252".
        progress: called with a few words as each step starts.
    """
    named = [category] if isinstance(category, str) else list(category or ())
    category = next(iter(named), None)
    given = {"id": id, "text": text, "label": label, "category": category}
    expected = [name for role, usual in _USUAL.items() for name in (given[role], *usual) if name]
    expected += named
    if text and features:
        raise InputError("Give either text or features, not both.")
    progress("Reading the tables")
    main = read_table(table, expected, encoding)
    item_table = main if items is None else read_table(items, expected, encoding)
    text_table = main
    if not features:
        text_table, text = columns.text_column(main, item_table, text, _USUAL["text"])
    label = main.require("label", label, _USUAL["label"])
    category = item_table.find(category, _USUAL["category"])
    attributes = {name: item_table.require("category", name) for name in named if len(named) > 1}
    others = [*attributes.values()][1:]
    if len({*attributes.values()}) < len(named) > 1:
        raise InputError(f"category names a column twice: {', '.join(named)}.")
    revenue, rater = item_table.find(revenue), main.find(user)
    cautions: list[str] = []
    if text or items is not None:
        main_id, item_id = columns.id_columns(main, item_table, id)
        join = joined(main, main_id, item_table, item_id)
    else:
        main_id = item_id = main.find(id, _USUAL["id"]) or ""
        if main_id:
            ids = main.ids(main_id)
        else:
            cautions += columns.check_a_row_per_item(main, [label, category, revenue, *others])
            ids = pd.Series(np.arange(1, len(main.cells) + 1).astype(str), main.cells.index)
        join = Join(main, main, ids, ids)
    ids, notes = join.main_ids, list(join.notes)

    targets = main.numbers(label) if main.holds_numbers(label) else main.labels(label)
    if text:
        texts = join.by_main_row(text_table, text, text_table.text(text))
        main.leave_out(texts.eq("").fillna(False), "no text")
    else:
        if dim is not None:
            raise InputError("dim applies to text. For reviews, name their column with --text.")
        roles = [main_id, item_id, label, rater, None if is_named(revenue, features) else revenue]
        roles += [column for column in others if not is_named(column, features)]
        numeric, note, feature_cautions = columns.numeric(join, features, roles, category)
        cautions += feature_cautions
        if numeric.empty:
            raise InputError(f"{main.name} has no numeric features. For reviews, use --text.")
        notes.append(note)
        is_listed = ids.isin(join.item_ids)
        for column in numeric:
            main.leave_out(numeric[column].isna() & is_listed, f"a feature is missing: {column}")
    main.leave_out(targets.isna(), "no label")
    main.leave_out(ids == "", "no id")
    facts = _item_facts(join, category, revenue, attributes)
    main.leave_out(~ids.isin(facts.index), f"no usable row for its item in {item_table.name}")
    if item_table is not main:
        is_used = join.item_ids.isin(ids[main.cells.index])
        item_table.leave_out(~is_used, f"not in the rows used of {main.name}")

    # Sorted, so that the catalog does not depend on the order of the rows.
    raters = columns.raters(main, rater, [main_id, label, text, category, *others])
    parts = map(pd.DataFrame, (ids, targets, texts if text else numeric, raters))
    content = pd.concat(parts, axis=1, ignore_index=True)
    used = content.loc[main.cells.index].sort_values(list(content.columns)).index
    item_of, item_ids = pd.factorize(ids[used], sort=True)
    if len(item_ids) < 2:
        raise InputError(f"Fewer than two items are left.\n{main.account()}")
    if text:
        dim = check_size("dim", _DEFAULT_DIM if dim is None else dim)
        if text_table is main:
            examples = text_features(texts[used], dim, progress)
        else:  # An item's own text counts once, however many labels it has.
            examples = text_features(texts[used].groupby(item_of).first(), dim, progress)[item_of]
    else:
        examples = numeric.loc[used].to_numpy(float)
        constant = is_constant(examples)
        if constant.all():
            raise InputError(
                f"No feature varies in {main.name}, so there is no relevance to learn."
            )
        if constant.any():
            notes.append(f"Constant, so with no weight: {', '.join(numeric.columns[constant])}")
    progress("Fitting relevance")
    labels = np.asarray(targets[used], np.float64)
    weights, score_name, score = fit_relevance(examples, labels, item_of)
    x, _, scale = into_unit_ball(pd.DataFrame(examples).groupby(item_of).mean().to_numpy())

    facts = facts.loc[item_ids].reset_index(drop=True)
    categories = exploded(facts["category"]) if category else None
    dataset = item_dataset(item_ids, x, weights * scale, categories, facts.get("revenue"))
    grouping = f" in {dataset.sizes['category_number']} categories" if category else _NO_CATEGORIES
    notes.append(f"{len(x):,} items with {x.shape[1]} features{grouping}")
    if attributes:
        firsts = {name: first_listed(facts[f"attribute {name}"]) for name in attributes}
        dataset = with_attributes(dataset, firsts, verbatim=False)
        notes.append(f"Attributes: {', '.join(attributes)}")
    measure = "AUC" if score_name == "auc" else "R²"
    value = "too few to tell" if np.isnan(score) else f"{score:.3f}"
    notes.append(f"Held-out {measure}, on a fifth of the items: {value}")
    dataset = _with_random_effects(dataset, labels, item_of, raters[used], notes)
    if category:
        cautions += list_warnings(category, facts["category"])
    for caution in cautions:
        warnings.warn(caution, ResultWarning, stacklevel=2)
        notes.append(f"Warning: {caution}")
    report = printable("\n".join([*(each.account() for each in join.tables), *notes]))
    return dataset.assign_attrs({"report": report, f"held_out_{score_name}": score})


def _with_random_effects(
    dataset: xr.Dataset, labels: Floats, item_of: Integers, raters: Strings, notes: list[str]
) -> xr.Dataset:
    """Adds the items' qualities and the raters' tastes, where the labels show them, with notes."""
    x = dataset["features"].to_numpy()
    utilities = x @ dataset["relevance_weights"].to_numpy()
    if qualities := fit_qualities(utilities, labels, item_of, is_binary(labels)):
        dataset["quality"] = "item", qualities.values
        notes.append(
            f"Items differ by {utilities.std():.2g} in what their features explain, and by "
            f"{qualities.spread:.2g} in a quality of their own, which --item-quality uses"
        )
        utilities = utilities + qualities.values
    rater_of, names = pd.factorize(raters.mask(raters == ""), sort=True)
    if tastes := fit_tastes(x, utilities, labels, item_of, rater_of, is_binary(labels)):
        dataset = dataset.assign_coords(user=np.array(names, object)[tastes.raters]).assign(
            taste=(("user", "feature"), tastes.values), label_count=("user", tastes.counts)
        )
        notes.append(
            f"The {len(names):,} raters in {raters.name!r} differ by {tastes.spread:.2g} in what "
            f"features are worth to them, or {tastes.kept:.2g} after shrinking, which --real-users "
            "uses. That they would click as they rated is assumed, as is their liking for diversity"
        )
    return dataset


def _item_facts(
    join: Join, category: str | None, revenue: str | None, attributes: dict[str, str]
) -> pd.DataFrame:
    """Each item's categories, revenue and attributes, by its id. Leaves out rows that lack them."""
    table, ids = join.items, join.item_ids
    table.leave_out(ids == "", "no id")
    lists = table.lists(category) if category else "any"
    facts = pd.DataFrame({"category": lists}, table.cells.index)
    has_names = facts.index.isin(exploded(facts["category"]).index)
    table.leave_out(pd.Series(~has_names, facts.index), "no category")
    if revenue:
        facts["revenue"] = table.numbers(revenue)
        table.refuse(facts["revenue"] < 0, revenue, "is negative. A revenue must be 0 or more.")
        table.leave_out(facts["revenue"].isna(), "no revenue")
    for name, column in attributes.items():
        facts[f"attribute {name}"] = values = table.lists(column)
        table.leave_out(first_listed(values) == "", f"no {name}")
    facts, ids = facts.loc[table.cells.index], ids[table.cells.index]
    for name, column in attributes.items():
        refuse_conflicts(table, column, facts[f"attribute {name}"].str.casefold(), ids)
    if category:
        refuse_conflicts(table, category, facts["category"].str.casefold(), ids)
    if revenue:
        refuse_conflicts(table, revenue, facts["revenue"], ids)
    if table is not join.main:
        table.leave_out(ids.duplicated(), "a repeat of an earlier row's item")
    # Sorted, so that the order of the rows does not decide between "Drama" and "drama".
    ids = ids[facts.sort_values("category").index].drop_duplicates()
    return facts.loc[ids.index].set_axis(pd.Index(ids))
