"""Builds a catalog from reviews or ratings, or from a table of items with numeric features."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from dmnl_jax.catalog import columns
from dmnl_jax.catalog.dataset import into_unit_ball, is_constant, item_dataset
from dmnl_jax.catalog.quality import fit_qualities
from dmnl_jax.catalog.relevance import fit_relevance, is_binary, text_features
from dmnl_jax.catalog.tastes import fit_tastes
from dmnl_jax.core.errors import InputError, ResultWarning, printable
from dmnl_jax.core.settings import check_size
from dmnl_jax.tables.features import is_named
from dmnl_jax.tables.names import CATEGORY_NAMES, ID_NAMES, joinable, list_warnings, split
from dmnl_jax.tables.reader import Source, read_table
from dmnl_jax.tables.table import Table, plain_name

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
    category: str | None = None,
    features: Sequence[str] | None = None,
    revenue: str | None = None,
    dim: int | None = None,
    user: str | None = None,
    encoding: str = "utf-8",
    progress: Callable[[str], None] = lambda step: None,
) -> xr.Dataset:
    """Items with features x `[items, d]` in the unit ball, categories, and θ* `[d]`.

    Where items have several labels, `quality` `[items]` is what those say beyond the features.
    Where raters have, `taste` `[users, d]` is what each one's θ has beyond θ*.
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
        features: the numeric columns, with * as a wildcard. By default, all not otherwise used;
            or without any, the categories. A column of names gives a feature for each name.
        revenue: the column of revenues r ≥ 0. Without it every item earns 1.
        dim: d, for text. The default is 10.
        user: the column of raters. By default, one with a name such as userId or critic.
        encoding: of files of text that have no byte-order mark, such as "cp1252".
        progress: called with a few words as each step starts.
    """
    given = {"id": id, "text": text, "label": label, "category": category}
    expected = [name for role, usual in _USUAL.items() for name in (given[role], *usual) if name]
    if text and features:
        raise InputError("Give either text or features, not both.")
    progress("Reading the tables")
    main = read_table(table, expected, encoding)
    listing = main if items is None else read_table(items, expected, encoding)
    texts_in, text = (
        (main, None) if features else columns.text_column(main, listing, text, _USUAL["text"])
    )
    label = main.require("label", label, _USUAL["label"])
    category = listing.find(category, _USUAL["category"])
    revenue, rater = listing.find(revenue), main.find(user)
    notes, cautions = [], list[str]()
    if text or items is not None:
        main_id, listing_id = columns.joined_ids(main, listing, id)
        keys, listed_keys = joinable(main.ids(main_id), listing.ids(listing_id))
    else:
        main_id = listing_id = main.find(id, _USUAL["id"]) or ""
        if not main_id:
            cautions += columns.check_a_row_per_item(main, [label, category, revenue])
        row_numbers = pd.Series(np.arange(1, len(main.cells) + 1).astype(str), main.cells.index)
        keys = listed_keys = main.ids(main_id) if main_id else row_numbers

    targets = main.numbers(label) if main.holds_numbers(label) else main.labels(label)
    keyed = {main: keys} | ({} if listing is main else {listing: listed_keys})
    if plain_name(main_id) != plain_name(listing_id):
        notes.append(f"The ids in {main_id!r} are those in {listing_id!r} of {listing.name}")
    if text:
        texts = columns.for_each_label(keyed, texts_in, text, texts_in.text(text).to_frame())[text]
        main.leave_out(texts.eq("").fillna(False), "no text")
    else:
        if dim is not None:
            raise InputError("dim applies to text. For reviews, name their column with --text.")
        roles = [
            main_id,
            listing_id,
            label,
            rater,
            None if is_named(revenue, features) else revenue,
        ]
        numeric, note, of_features = columns.numeric(keyed, features, roles, category)
        cautions += of_features
        if numeric.empty:
            raise InputError(f"{main.name} has no numeric features. For reviews, use --text.")
        notes.append(note)
        is_listed = keys.isin(listed_keys)
        for column in numeric:
            main.leave_out(numeric[column].isna() & is_listed, f"a feature is missing: {column}")
    main.leave_out(targets.isna(), "no label")
    main.leave_out(keys == "", "no id")
    facts = _item_facts(listing, listed_keys, category, revenue, count_repeats=listing is not main)
    main.leave_out(~keys.isin(facts.index), f"no usable row for its item in {listing.name}")
    if listing is not main:
        listing.leave_out(
            ~listed_keys.isin(keys[main.cells.index]), f"not in the rows used of {main.name}"
        )

    # Sorted, so that the catalog does not depend on the order of the rows.
    raters = columns.raters(main, rater, [main_id, label, text, category])
    content = pd.concat(
        [keys, targets, texts if text else numeric, raters], axis=1, ignore_index=True
    )
    used = content.loc[main.cells.index].sort_values(list(content.columns)).index
    item_of, item_keys = pd.factorize(keys[used], sort=True)
    if len(item_keys) < 2:
        raise InputError(f"Fewer than two items are left.\n{main.account()}")
    if text:
        dim = check_size("dim", _DEFAULT_DIM if dim is None else dim)
        if texts_in is main:
            examples = text_features(texts[used], dim, progress)
        else:  # An item's own text counts once, however many labels it has.
            examples = text_features(texts[used].groupby(item_of).first(), dim, progress)[item_of]
    else:
        examples = numeric.loc[used].to_numpy(float)
        if (constant := is_constant(examples)).all():
            raise InputError(
                f"No feature varies in {main.name}, so there is no relevance to learn."
            )
        if constant.any():
            notes.append(f"Constant, so with no weight: {', '.join(numeric.columns[constant])}")
    progress("Fitting relevance")
    weights, score_name, score = fit_relevance(
        examples, labels := targets[used].to_numpy(), item_of
    )
    x, _, scale = into_unit_ball(pd.DataFrame(examples).groupby(item_of).mean().to_numpy())
    relevance = x @ (weights * scale)
    qualities = fit_qualities(relevance, labels, item_of, is_binary(labels))

    facts = facts.loc[item_keys].reset_index(drop=True)
    categories = split(facts["category"]) if category else None
    dataset = item_dataset(item_keys, x, weights * scale, categories, facts.get("revenue"))
    grouping = f" in {dataset.sizes['category_number']} categories" if category else _NO_CATEGORIES
    notes = [
        *(t.account() for t in dict.fromkeys([main, listing])),
        *notes,
        f"{len(x):,} items with {x.shape[1]} features{grouping}",
        f"Held-out {'AUC' if score_name == 'auc' else 'R²'}, on a fifth of the items: "
        + ("too few to tell" if np.isnan(score) else f"{score:.3f}"),
    ]
    if qualities is not None:
        dataset["quality"] = "item", qualities.values
        notes.append(
            f"Items differ by {relevance.std():.2g} in what their features explain, and by "
            f"{qualities.spread:.2g} in a quality of their own, which --item-quality uses"
        )
    utilities = relevance + (0 if qualities is None else qualities.values)
    rater_of, names = pd.factorize(raters[used].mask(raters[used] == ""), sort=True)
    if tastes := fit_tastes(x, utilities, labels, item_of, rater_of, is_binary(labels)):
        dataset = dataset.assign_coords(user=np.array(names, object)[tastes.raters]).assign(
            taste=(("user", "feature"), tastes.values), label_count=("user", tastes.counts)
        )
        notes.append(
            f"The {len(names):,} raters in {raters.name!r} differ by {tastes.spread:.2g} in what "
            f"features are worth to them, or {tastes.kept:.2g} after shrinking, which --real-users "
            "uses. That they would click as they rated is assumed, as is their liking for diversity"
        )
    cautions += list_warnings(category, facts["category"]) if category else ()
    for caution in cautions:
        warnings.warn(caution, ResultWarning, stacklevel=2)
    report = printable("\n".join([*notes, *(f"Warning: {caution}" for caution in cautions)]))
    return dataset.assign_attrs({"report": report, f"held_out_{score_name}": score})


def _item_facts(
    table: Table,
    keys: "pd.Series[str]",
    category: str | None,
    revenue: str | None,
    count_repeats: bool,
) -> pd.DataFrame:
    """Each item's categories and revenue, indexed by its key."""
    table.leave_out(keys == "", "no id")
    facts = pd.DataFrame(
        {"category": table.lists(category) if category else "any"}, table.cells.index
    )
    has_names = facts.index.isin(split(facts["category"]).index)
    table.leave_out(pd.Series(~has_names, facts.index), "no category")
    if revenue:
        facts["revenue"] = table.numbers(revenue)
        table.refuse(facts["revenue"] < 0, revenue, "is negative. A revenue must be 0 or more.")
        table.leave_out(facts["revenue"].isna(), "no revenue")
    facts = facts.loc[table.cells.index]
    keys = keys[facts.index]
    for fact, column in zip(facts, (category, revenue), strict=False):
        values = facts[fact].str.casefold() if fact == "category" else facts[fact]
        differs = values != values.groupby(keys).transform("first")
        table.refuse(
            differs, str(column), "differs from an earlier row with the same id. Keep one."
        )
    if count_repeats:
        table.leave_out(keys.duplicated(), "a repeat of an earlier row's item")
    # Of spellings that differ in case, the same one is kept in whatever order they come.
    keys = keys[facts.sort_values("category").index].drop_duplicates()
    return facts.loc[keys.index].set_axis(pd.Index(keys))
