"""Files as databases, spreadsheets and notebooks write them, against the values that they mean."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import dmnl_jax as dj
from dmnl_jax.tables.names import exploded
from tests import samples

LONG = 2**60 + 1


def assert_same(found, frame):
    expected = dj.read_log(frame)
    # Before version 24, PyArrow sorts the keys of a dict.
    order = [found.feature_names.index(name) for name in expected.feature_names]
    assert len(order) == len(found.feature_names)
    np.testing.assert_array_equal(found.features[:, order], expected.features)
    for field in ("categories", "items", "sizes", "choices"):
        np.testing.assert_array_equal(getattr(found, field), getattr(expected, field))


@pytest.mark.parametrize(
    ("cell", "items"),
    [
        ('{"green tea",ale,"red, dry"}', ["green tea", "ale", "red, dry"]),
        (json.dumps(['12" pizza', "café 🍕", "a\\b"]), ['12" pizza', "café 🍕", "a\\b"]),
        (repr(["Ben's", 'say "hi", it\'s', 7]), ["Ben's", 'say "hi", it\'s', "7"]),
        (repr([np.str_("green tea"), np.int64(LONG)]), ["green tea", str(LONG)]),
        (str(np.array(["green tea", "ale"])), ["green tea", "ale"]),
        (str(np.array([1, 200, 30])), ["1", "200", "30"]),
        ('c("tea", "ale")', ["tea", "ale"]),
        ("[green tea;ale]", ["green tea", "ale"]),
        ("Ben's|Jerry's|'n roll", ["Ben's", "Jerry's", "'n roll"]),
        ('"red, dry",ale', ["red, dry", "ale"]),
    ],
)
def test_a_list_in_a_cell_keeps_each_of_its_items(cell, items):
    log = dj.read_log(pd.DataFrame({"items": [cell] * 2, "clicked": [items[-1], ""]}))
    assert sorted(log.items[: log.sizes[0]]) == sorted(items)
    assert log.items[log.choices[0]] == items[-1] and log.choices[1] == dj.NO_CHOICE


def test_lists_of_one_item_do_not_hide_the_separator_or_get_split():
    cells = ["[green tea]"] * 1500 + ["[green tea,ale]"]
    log = dj.read_log(pd.DataFrame({"items": cells, "clicked": "green tea"}).iloc[::-1])
    assert log.sizes.sum() == 1502
    late = dj.read_log(pd.DataFrame({"items": ["a"] * 1500 + ["a|b"], "clicked": "a"}))
    assert late.sizes.sum() == 1502
    names = exploded(pd.Series(['["Drama, War", "Noir"]', "{Noir,Epic}", "Epic; Noir", "{}"]))
    assert names.tolist() == ["Drama, War", "Noir", "Noir", "Epic", "Epic", "Noir"]


@pytest.mark.parametrize(
    ("items", "message"),
    [(str(np.arange(2000)), "was cut short"), (np.array([LONG, np.nan]), "so it was rounded")],
)
def test_a_list_that_has_lost_items_is_refused(items, message):
    with pytest.raises(dj.InputError, match=f"row 1, column 'items'.*{message}"):
        dj.read_log(pd.DataFrame({"items": [items], "clicked": ""}))


def test_long_ids_stay_exact_beside_a_null_in_a_list(tmp_path):
    table = pa.table({"items": [[LONG, LONG + 1], [LONG + 2, None]], "clicks": [[0, 1], [0, 0]]})
    pyarrow.parquet.write_table(table, tmp_path / "log")
    assert set(dj.read_log(tmp_path / "log").items) == {"", *(str(LONG + n) for n in range(3))}


def test_lists_of_records_read_as_the_long_log(tmp_path, rng):
    frame = samples.log(rng, 40)
    offers = [rows.drop(columns="visit").to_dict("records") for _, rows in frame.groupby("visit")]
    nested = pd.DataFrame(
        {"visit": [*frame["visit"].unique(), 98, 99], "offers": [*offers, [], None]}
    )
    nested.to_parquet(tmp_path / "log", row_group_size=7)
    for source in (tmp_path / "log", nested, pd.read_parquet(tmp_path / "log")):
        assert_same(log := dj.read_log(source), frame)
        assert "2 left out: no items" in log.report


def test_a_folder_of_parts_is_read_whole_although_its_first_part_lacks_a_column(tmp_path, rng):
    frame = samples.log(rng, 40).assign(part=lambda rows: np.where(rows["visit"] > 2, "b", "a"))
    frame.to_parquet(tmp_path / "log", partition_cols=["part"])
    (tmp_path / "log" / "_SUCCESS").touch()
    assert_same(dj.read_log(tmp_path / "log"), frame)
    (first,) = (tmp_path / "log").glob("part=a/*")
    pd.read_parquet(first, columns=["visit", "item", "category", "chosen"]).to_parquet(first)
    assert_same(dj.read_log(tmp_path / "log"), frame[frame["part"] == "b"])
    (tmp_path / "log" / "notes.txt").write_text("no part")
    with pytest.raises(dj.InputError, match="is a folder, and not one of Parquet parts"):
        dj.read_log(tmp_path / "log")


def test_a_workbooks_merged_cells_are_filled_and_its_errors_are_no_answers(tmp_path):
    sheet = (workbook := openpyxl.Workbook()).active
    sheet.append(["visit", "item", "chosen"])
    for visit, answer in enumerate(["b", None, "#REF!", "#N/A"]):
        sheet.append([visit, "a", answer])
        sheet.append([None, "b", None])
        for column in "AC":
            sheet.merge_cells(f"{column}{2 * visit + 2}:{column}{2 * visit + 3}")
    workbook.save(tmp_path / "log.xlsx")
    with pytest.warns(dj.ResultWarning, match="50% of the rows are left out for no chosen mark"):
        log = dj.read_log(tmp_path / "log.xlsx")
    assert log.sizes.tolist() == [2, 2] and log.choices.tolist() == [1, dj.NO_CHOICE]


@pytest.mark.parametrize(("mark", "price"), [(",", '"1,299"'), ("\t", "1.299")])
def test_an_unused_column_does_not_decide_a_decimal_mark(tmp_path, mark, price):
    rows = [
        ["visit", "chosen", "price", "tags"],
        ["1", "1", price, '"3,17"'],
        ["1", "0", "849", "4"],
    ]
    (tmp_path / "log").write_text("\n".join(map(mark.join, rows)))
    with pytest.raises(dj.InputError, match="could hold a decimal mark or a thousands separator"):
        dj.read_log(tmp_path / "log", features=["price"])


def test_a_column_of_sexes_is_no_flag(rng):
    frame = samples.log(rng, 40)
    frame = frame.assign(
        sex=np.where(frame.index % 4, "f", "m"), sale=np.where(frame.index % 4, "f", "t")
    )
    assert dj.read_log(frame).feature_names == ("quality", "price", "sale")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("rownames", lambda frame: frame.index * 7),
        ("n", lambda frame: frame.index + 500),
        ("n", lambda frame: 100 - frame["visit"]),
        ("when", lambda frame: 45_352.5 + frame["visit"] // 9),
        ("when", lambda frame: 1_700_000_000_000 + 77_777 * frame["visit"]),
        ("Order Date", lambda frame: frame["visit"] // 9),
    ],
)
def test_a_row_number_or_a_date_is_a_feature_only_if_named(rng, name, values):
    frame = samples.log(rng, 150).assign(income=lambda rows: 20_000 + 911 * rows["visit"])
    log = dj.read_log(frame := frame.assign(**{name: values}))
    assert log.feature_names == ("quality", "price", "income")
    assert f"Taken for ids or times: {name}" in log.report
    assert dj.read_log(frame, features=[name]).feature_names == (name,)


def test_numbered_columns_that_describe_the_user_are_no_alternatives():
    frame = pd.DataFrame({"choice": [1, 2, 2], "kids2": [0, 1, 1], "price1": 1.0, "price2": 2.0})
    assert dj.read_log(frame).feature_names == ("kids2", "price")
    assert dj.read_log(frame, features=["kids"]).features.ravel().tolist() == [0, 0, 0, 1, 0, 1]
    bands = {f"{stem}{n}": 0 for stem in ("kids", "age") for n in (0, 1, 3)}
    log = dj.read_log(frame.assign(**bands))
    assert log.sizes.tolist() == [2] * 3 and {*log.feature_names} == {*bands, "kids2", "price"}
