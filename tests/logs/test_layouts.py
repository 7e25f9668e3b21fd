"""Each way of keeping a log reads as the plain one, or is refused with its cause."""

import json

import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj
from tests import samples

pytestmark = pytest.mark.filterwarnings("error::dmnl_jax.ResultWarning")
PLAIN = samples.visits(np.random.default_rng(0), 150, size=3)
PICKED = PLAIN[PLAIN["chosen"] == 1].set_index("visit")["item"]
NAMED = PLAIN["visit"].map(PICKED)
ITEMS = PLAIN[["item", "category"]].drop_duplicates()


def wide(header="{0}.{1}", nothing=""):
    table = PLAIN.pivot(index="visit", columns="item", values=["price", "category"])
    table.columns = [header.format(*pair) for pair in table.columns]
    return table.assign(chosen=PICKED).fillna({"chosen": nothing}).reset_index()


def slots(chosen):
    table = PLAIN.assign(slot=PLAIN.groupby("visit").cumcount() + 1)
    table = table.pivot(index="visit", columns="slot")
    marks = table["chosen"]
    table.columns = [f"{stem}_{slot}" for stem, slot in table.columns]
    if chosen == "marks":
        return table
    numbers = marks.idxmax(axis=1).where(marks.any(axis=1), 0)
    answers = {"ids": PICKED, "numbers": numbers, "words": "choice" + numbers.astype(str)}
    return table.filter(regex="^(?!chosen)").assign(chosen=answers[chosen])


def lists(join=list, clicks="marks"):
    table = PLAIN.groupby("visit").agg(lambda column: join(column.tolist()))
    return (table if clicks == "marks" else table.assign(chosen=PICKED)).reset_index()


def joined(separator):
    return lambda values: separator.join(map(str, values))


def with_outside_rows(name="none"):
    visits = PLAIN["visit"].unique()
    rows = {
        "item": name,
        "category": name,
        "chosen": 1 - np.isin(visits, PICKED.index),
        "price": "-",
    }
    return pd.concat([PLAIN, pd.DataFrame({"visit": visits, **rows})])


def with_unavailable(column):
    extra = PLAIN.iloc[::7].assign(item="gone", chosen=0, price="sold out", **{column: "no"})
    return pd.concat([PLAIN.assign(**{column: "yes"}), extra])


def with_questions(table):
    headers = [[f"What is {c}?" for c in table], [json.dumps({"ImportId": c}) for c in table]]
    return pd.concat([pd.DataFrame(headers, columns=table.columns), table], ignore_index=True)


LAYOUTS = {
    "named": (PLAIN.assign(chosen=NAMED), {}),
    "named once": (PLAIN.assign(chosen=NAMED.mask(PLAIN["visit"].duplicated())), {}),
    "named, with a word for none": (PLAIN.assign(chosen=NAMED.fillna("left")), {"outside": "left"}),
    "wide with dots": (wide(), {}),
    "wide with a word for none": (wide("{0}_{1}", "None"), {"features": ["price"]}),
    "wide with names first": (wide("{1}_{0}").drop(columns="visit"), {}),
    "slots with marks": (slots("marks"), {}),
    "slots with ids": (slots("ids"), {}),
    "slots with numbers": (slots("numbers"), {"outside": "0"}),
    "slots with words": (slots("words"), {"outside": "choice0"}),
    "lists in brackets": (lists(), {}),
    "lists with bars": (lists(joined("|")), {}),
    "lists with a clicked id": (lists(joined(";"), "ids"), {}),
    "items with marks": (
        lists(joined(" "))
        .filter(["visit", "price"])
        .assign(
            impressions=(PLAIN["item"] + "-" + PLAIN["chosen"].astype(str))
            .groupby(PLAIN["visit"])
            .agg(" ".join)
            .to_numpy()
        ),
        {"items": ITEMS},
    ),
    "two columns for a visit": (
        PLAIN.assign(day=PLAIN["visit"] // 20, visit=PLAIN["visit"] % 20),
        {"visit": "day,visit"},
    ),
    "a table of items": (PLAIN.drop(columns="category"), {"items": ITEMS}),
    "availability": (with_unavailable("available"), {}),
    "named availability": (with_unavailable("stocked"), {"available": "stocked"}),
    "outside rows": (with_outside_rows(), {}),
    "named outside rows": (with_outside_rows("home"), {"outside": "Home"}),
    "outside rows only when chosen": (
        with_outside_rows().query("item != 'none' or chosen == 1"),
        {},
    ),
    "lists of categories": (PLAIN.assign(category=PLAIN["category"] + "|" + PLAIN["item"]), {}),
    "slots with spaces": (slots("ids").rename(columns=lambda c: c.replace("_", " ")), {}),
    "slots with no separator": (slots("ids").rename(columns=lambda c: c.replace("_", "")), {}),
    "slots with padding": (
        slots("marks").assign(item_4=0, category_4=0, price_4=0, chosen_4=0),
        {},
    ),
    "slots under more headers": (with_questions(slots("ids").reset_index()), {}),
    "lists with padding": (
        lists(lambda values: [*values, *["<PAD>" if str(values[0])[0] in "pk" else 0] * 2]),
        {},
    ),
    "lists with an item twice": (lists(lambda values: [*values, values[1]]), {}),
    "padding with blanks": (
        pd.concat([PLAIN, PLAIN.assign(item="none", category="", price=np.nan, chosen=0)]),
        {},
    ),
    "a click as its own row": (
        pd.concat(
            [PLAIN.assign(chosen=0), PLAIN.query("chosen == 1").filter(regex="vis|item|cho")]
        ),
        {},
    ),
    "repeated rows": (pd.concat([PLAIN, PLAIN.iloc[::2]]), {}),
    "the answer on the first row": (
        PLAIN.assign(chosen=NAMED.fillna("left").mask(PLAIN["visit"].duplicated(), "0")),
        {"outside": "left"},
    ),
    "an id with another name": (PLAIN.rename(columns={"item": "Product ID"}), {}),
    "a trailing minus": (
        PLAIN.assign(price=[f"{abs(x)}{'-' * (x < 0)}" for x in PLAIN["price"]]),
        {},
    ),
    "dates": (PLAIN.assign(day="02.03.2024", stamp=20240301 + PLAIN["visit"] % 9), {}),
}


def assert_plain(found, frame=PLAIN, position=False):
    clean = dj.read_log(frame.assign(position=frame.index % 3) if position else frame)
    for field in (
        "features",
        "feature_names",
        "categories",
        "category_names",
        "items",
        "sizes",
        "choices",
    ):
        np.testing.assert_array_equal(getattr(found, field), getattr(clean, field), field)


@pytest.mark.parametrize("form", [None, "json lines", "DataFrame"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_reads_as_the_plain_log(tmp_path, name, form):
    frame, flags = LAYOUTS[name]
    frame = frame.reset_index(drop=frame.index.name is None)
    log = dj.read_log(
        frame if form == "DataFrame" else samples.saved(tmp_path / "x", frame, form), **flags
    )
    assert_plain(log, position=log.positions is not None)
    layout = {
        "wide": "wide",
        "slot": "wide",
        "list": "a row for each visit",
        "item": "a row for each visit",
    }
    assert (
        f"Layout: {layout.get(name[:4], 'long') if name != 'lists of categories' else 'long'}"
        in log.report
    )


@pytest.mark.parametrize("spelling", ["KIND  A", "kind a.", "ｋｉｎｄ ａ"])
def test_a_category_typed_another_way_is_the_same(spelling):
    frame = PLAIN.replace({"kind 0": "kind a"})
    retyped = frame["category"].mask(
        (frame["category"] == "kind a") & (frame.index > 200), spelling
    )
    assert_plain(dj.read_log(frame.assign(category=retyped)), frame)


def test_a_click_as_its_own_row_is_found_without_ids():
    frame = PLAIN.drop(columns="item")
    rows = pd.concat([frame.assign(chosen=0), frame.query("chosen == 1")], ignore_index=True)
    assert_plain(dj.read_log(rows), frame)
    alike = frame.drop(columns="price")  # Here many rows are equal by chance.
    assert dj.read_log(alike).sizes.sum() == len(alike)


@pytest.mark.parametrize(
    ("columns", "role"),
    [
        ({"rank": PLAIN.index % 5}, "position"),
        ({"n": PLAIN.index % 3}, "position"),
        ({"user_id": PLAIN["visit"] % 9}, "user"),
        ({"Client ID": "r" + (PLAIN["visit"] % 9).astype(str)}, "user"),
    ],
)
def test_a_role_is_recognised_and_can_be_turned_off(columns, role):
    frame, (name,) = PLAIN.assign(**columns), columns
    found, named = dj.read_log(frame), dj.read_log(frame, **{role: name})
    assert getattr(named, f"{role}s") is not None and found.feature_names == ("price",)
    np.testing.assert_array_equal(getattr(found, f"{role}s"), getattr(named, f"{role}s"))
    assert f"Taken as the {role}: {name!r}" in found.report.splitlines()[2]
    assert getattr(dj.read_log(frame, **{role: False}), f"{role}s") is None


def test_a_name_alone_makes_no_role():
    frame = PLAIN.assign(
        rank=PLAIN["price"] ** 2, member=PLAIN["visit"] % 2, place=PLAIN["visit"] % 3
    )
    log = dj.read_log(frame)
    assert log.positions is log.users is None
    assert log.feature_names == ("price", "rank", "member", "place")


def test_a_user_may_also_name_the_visit():
    frame = PLAIN.assign(user=PLAIN["visit"] // 10, page=PLAIN["visit"] % 10).drop(columns="visit")
    assert dj.read_log(frame, visit="user,page").users.max() == 15


@pytest.mark.parametrize(("decay", "has_positions"), [(0.01, False), (1.5, True)])
def test_slots_are_positions_if_clicks_follow_them(rng, decay, has_positions):
    table = samples.visits(rng, 600, decay=decay).pivot(index="visit", columns="slot")
    log = dj.read_log(table.set_axis([f"{stem}_{slot}" for stem, slot in table], axis=1))
    assert (log.positions is not None) == has_positions


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["$1,000 & up", "$1,500 & up", "0,5 l"], ("$1,000 & up", "$1,500 & up", "0,5 l")),
        (["1,000", "1,500", "Tea (hot, iced)"], ("1,000", "1,500", "Tea (hot, iced)")),
        (["3,17", "3,141,5", "$1,000, sale"], ("$1,000", "3")),
    ],
)
def test_a_comma_inside_a_name_splits_nothing(names, expected):
    assert dj.read_log(PLAIN.assign(category=names * 150)).category_names == expected


def test_json_with_a_list_of_objects(tmp_path):
    visits = [
        {"visit": v, "shown": rows.drop(columns="visit").to_dict("records")}
        for v, rows in PLAIN.groupby("visit")
    ]
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, visits)))
    assert_plain(dj.read_log(tmp_path / "log.jsonl"), position=True)


def test_a_wide_file_with_codes_flags_and_a_feature_that_one_alternative_lacks():
    columns = [
        "CHOICE",
        "BUS_AV",
        "BUS_COST",
        "BUS_WAIT",
        "CAR_COST",
        "RAIL_COST",
        "RAIL_WAIT",
        "AGE",
    ]
    frame = pd.DataFrame([(2, 0, 9, 9, 5, 6, 7, 30), (3, 1, 1, 2, 3, 4, 5, 40)], columns=columns)
    with pytest.raises(dj.InputError, match="--alternatives 1=tea"):
        dj.read_log(frame)
    log = dj.read_log(frame, alternatives=["1=bus", "2=car", "3=rail"])
    assert log.features.tolist() == [[30, 5, 0], [30, 6, 7], [40, 1, 2], [40, 3, 0], [40, 4, 5]]
    assert log.choices.tolist() == [0, 2] and "no such column: WAIT of car" in log.report


def test_numbers_that_could_be_ids_or_slots_need_a_flag():
    frame = pd.DataFrame({"chosen": [1, 2], "item_1": [2, 1], "item_2": [1, 2]})
    with pytest.raises(dj.InputError, match=r"row 1.*--item item.*--alternatives 1=1,2=2"):
        dj.read_log(frame)
    assert dj.read_log(frame, item="item").choices.tolist() == [0, 1]
    assert dj.read_log(frame, alternatives=["1", "2"]).choices.tolist() == [1, 1]


def test_an_alternative_that_nobody_chose_is_kept_and_pointed_out():
    frame = pd.DataFrame(
        {"chosen": ["tea", "ale"], "price_tea": 5, "price_ale": 2, "price_green_tea": 3}
    )
    with pytest.warns(dj.ResultWarning, match="Nobody chose green_tea"):
        assert dj.read_log(frame).features.ravel().tolist() == [2, 3, 5] * 2


def test_visits_of_one_item_with_numbered_features_and_spaces_stay_long():
    frame = pd.DataFrame(
        {"visit": [1, 2], "item": ["green tea", "ale, dark"], "chosen": [0, 1], "x_0": 1, "x_1": 2}
    )
    for log in (dj.read_log(frame), dj.read_log(frame.drop(columns="item"))):
        assert log.features.tolist() == [[1, 2]] * 2 and log.choices.tolist() == [-1, 0]


def test_items_called_0_and_1_are_told_from_marks():
    frame = pd.DataFrame({"visit": [1, 1, 2, 2], "item": [0, 1, 0, 1], "x": [1, 2, 3, 4]})
    assert dj.read_log(frame.assign(chosen=[1, 1, 0, 0])).choices.tolist() == [1, 0]
    assert dj.read_log(frame.assign(chosen=[1, 0, 0, 0])).choices.tolist() == [0, -1]


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (with_outside_rows().eval("chosen = chosen * (visit != 2)"), "chose no item, nor 'none'"),
        (
            with_outside_rows().query("item != 'none' or visit != 2"),
            "visit (did not offer|chose no)",
        ),
        (PLAIN.assign(chosen=NAMED.fillna("none").mask(PLAIN["visit"] == 2, "")), "no chosen mark"),
        (
            PLAIN.assign(category=PLAIN["category"].mask(PLAIN.index == 4, "NA")),
            "no category in 'category'",
        ),
        (PLAIN.assign(price=PLAIN["price"].mask(PLAIN.index == 4)), "missing value in 'price'"),
    ],
)
def test_a_visit_that_cannot_be_used_is_left_out_with_its_reason(frame, reason):
    assert_plain(log := dj.read_log(frame), PLAIN.query("visit != 2"))
    assert pd.Series([log.report]).str.count(reason).item()


def test_several_clicks_are_refused_cut_to_the_first_or_dropped():
    frame = PLAIN.assign(chosen=PLAIN["chosen"].mask(PLAIN["visit"] == 2, 1), depth=-PLAIN.index)
    with pytest.raises(
        dj.InputError, match=r"row 5.*visit '2'.*row 4.*--several first.*--several drop"
    ):
        dj.read_log(frame)
    assert_plain(dj.read_log(frame, several="drop", features=["price"]), PLAIN.query("visit != 2"))
    for position, row in ((None, 3), ("depth", 5)):
        log = dj.read_log(frame, several="first", position=position, features=["price"])
        assert log.items[3 + log.choices[1]] == PLAIN["item"][row]


def test_a_lists_order_is_its_position_unless_that_is_turned_off():
    assert dj.read_log(lists(), position=False).positions is None
    for log in (dj.read_log(lists()), dj.read_log(lists(), position="item")):
        assert log.positions.tolist() == [1, 2, 3] * 150 and list(log.items) == list(PLAIN["item"])
    log = dj.read_log(lists().assign(rank=[[5, 3, 1]] * 150))
    assert log.positions.tolist() == [1, 3, 5] * 150


def test_text_becomes_indicators_only_when_named():
    frame = PLAIN.assign(colour=np.where(PLAIN.index % 2, "Red", "blue")).sort_values(
        ["visit", "item"]
    )
    frame.loc[frame.index[frame["chosen"] == 0][:3], "colour"] = "puce"
    assert dj.read_log(frame).feature_names == ("price",)
    log = dj.read_log(frame, features=["colour", "category"])
    assert log.feature_names == ("colour=Red", "category=kind 1", "category=kind 2")
    np.testing.assert_array_equal(log.features[:, 2], frame["category"] == "kind 2")
    assert "Never chosen, so counted as" in log.report


@pytest.mark.parametrize(
    ("columns", "hint"),
    [
        ({"weight": PLAIN["visit"] % 4 + 1}, "--weight weight"),
        ({"Sample Weight": PLAIN["visit"] % 4 + 1}, "--weight 'Sample Weight'"),
        ({"slot": ["top", "side", "foot"] * 150}, "'slot' looks like a position"),
    ],
)
def test_a_column_that_seems_misread_is_pointed_out(columns, hint):
    with pytest.warns(dj.ResultWarning, match=hint):
        log = dj.read_log(PLAIN.assign(**columns))
    assert "Warning: " in log.report and len(log.feature_names) == 2 - ("slot" in columns)


@pytest.mark.parametrize(
    ("frame", "flags", "message"),
    [
        (PLAIN.assign(chosen=NAMED.fillna("home")), {}, "'home' is not among .*--outside"),
        (PLAIN, {"outside": "home"}, "no item or choice 'home'"),
        (PLAIN.assign(ok=0), {"available": "ok"}, "is for an item that was chosen"),
        (PLAIN.assign(w=PLAIN.index), {"weight": "w"}, "row 2, column 'w'.* differs"),
        (PLAIN.assign(w=-1), {"weight": "w"}, "is negative"),
        (PLAIN, {"user": "item"}, "differs from the visit's first row"),
        (PLAIN.assign(uid=PLAIN["visit"] % 9, user="a"), {}, "'uid' and 'user' could be the user"),
        (
            PLAIN.eval("slot = index % 3").eval("rank = slot"),
            {},
            "'slot' and 'rank'.*--no-position",
        ),
        (PLAIN.assign(slot=[1, 2, None] * 150), {}, "row 3, column 'slot'.* is blank"),
        (PLAIN, {"user": True}, "user must name a column"),
        (pd.concat([PLAIN, PLAIN[:1].assign(price=9)]), {}, "twice.* row 1 has another 'price'"),
        (pd.concat([PLAIN] * 2).drop(columns="item"), {}, "repeats an earlier row's click"),
        (PLAIN[PLAIN.groupby("visit")["chosen"].cumsum() == PLAIN["chosen"]], {}, "ends its list"),
        (
            PLAIN.assign(price=[f"{x} EUR" if n % 3 else x for n, x in PLAIN["price"].items()]),
            {},
            "row 2, column 'price'.* is not a number",
        ),
        (PLAIN, {"several": "all"}, "several must be one of"),
        (PLAIN.assign(day="2024-03-02"), {"features": ["day"]}, "holds dates"),
        (
            PLAIN,
            {"items": ITEMS.assign(item="other")},
            "differs from an earlier row|No visit is left",
        ),
        (wide().assign(visit=1), {}, "row 2.* each row is a whole visit.*--user"),
        (wide().assign(price=1), {}, "both 'price' and 'price.p0'"),
        (
            wide().assign(**{"price.p0": "cheap"}),
            {"features": ["pri*"]},
            "row 5, column 'price': 'cheap'",
        ),
        (lists(clicks="ids").assign(chosen=2), {}, "from 0 or from 1"),
        (
            lists().assign(price=[[1]] + [[1, 2, 3]] * 149),
            {},
            "row 1, column 'price'.* an entry for each",
        ),
        (lists().assign(chosen=[[1]] + [[1, 0, 0]] * 149), {}, "a mark for each item"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_cause(frame, flags, message):
    with pytest.raises(dj.InputError, match=message):
        dj.read_log(frame, **flags)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1\tU1\t11/11/2019 9:05 AM\tN1-0 N2-1\n2\tU2\t11/12/2019 6:11 PM\tN2-0\n", "no header"),
        ('{"visit": 1}\n{"visit": 2,\n', "line 2: not valid JSON"),
        ('{"visit": 1, "visit": 2}\n', "'visit' is there twice"),
    ],
)
def test_a_broken_file_is_named_as_such(tmp_path, content, message):
    (tmp_path / "log").write_text(content)
    with pytest.raises(dj.InputError, match=message):
        dj.read_log(tmp_path / "log")


def test_a_catalog_takes_features_from_the_table_of_items(rng):
    items = pd.DataFrame(
        {"id": range(30), "genre": list("abc") * 10, "x": rng.normal(size=30), "y": 1.0}
    )
    ratings = pd.DataFrame({"userId": np.arange(300) // 30, "id": np.arange(300) % 30})
    ratings["rating"] = 2 * items["x"][ratings["id"]].to_numpy() + rng.normal(size=300)
    together = dj.build_catalog(ratings.merge(items), features=["x", "y"])
    for features in (None, ["x", "y"]):
        apart = dj.build_catalog(ratings, items=items, features=features)
        for name in ("features", "relevance_weights", "category"):
            np.testing.assert_allclose(apart[name], together[name])
