"""Layouts that are easy to misread: each gives its right value, a warning or a refusal."""

import json
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dmnl_jax as dj

pytestmark = pytest.mark.filterwarnings("error::dmnl_jax.ResultWarning")


@pytest.fixture
def items(rng):
    x = rng.normal(size=60).round(2)
    columns = {"id": [f"i{n}" for n in range(60)], "category": [*"abc"] * 20, "x": x}
    return pd.DataFrame(columns | {"rating": (3 + x + rng.normal(size=60) / 3).round(1)})


@pytest.fixture
def log(rng):
    columns = {"visit": np.arange(40).repeat(2), "item": ["tea", "ale"] * 40}
    return pd.DataFrame(columns | {"chosen": [1, 0, 0, 1, 0, 0, 1, 0] * 10, "x": rng.random(80)})


def naming(log, answers):
    return log.assign(chosen=np.repeat(answers * (40 // len(answers)), 2))


def assert_same_features(found, expected):
    np.testing.assert_allclose(found["features"], expected["features"], atol=1e-9)


@pytest.mark.parametrize(
    ("answers", "outside"),
    [(["skip", "0"], "skip"), (["none", "-1"], None), (["0", "-1"], None), (["0", "-1"], "0")],
)
def test_a_code_is_not_no_choice_beside_another_way_to_say_that(log, answers, outside):
    with pytest.raises(dj.InputError, match=r"not among the visit's items.*--outside"):
        dj.read_log(naming(log, ["tea", "ale", *answers]), outside=outside)
    with pytest.warns(dj.ResultWarning, match="25% of the rows are left out"):
        unknown = dj.read_log(naming(log, ["tea", "ale", answers[0], "NA"]), outside=answers[0])
    assert len(unknown.sizes) == 30 and (unknown.choices == dj.NO_CHOICE).sum() == 10


def test_a_lone_code_is_no_choice_with_a_warning(log):
    with pytest.warns(dj.ResultWarning, match="--outside=-1"):
        assert (dj.read_log(naming(log, ["tea", "-1"])).choices == dj.NO_CHOICE).sum() == 20


def test_a_feature_may_also_be_the_revenue_or_the_weight(items, log):
    items["cost"] = items["x"] ** 2
    both = dj.build_catalog(items, features=["Cost", "x"], revenue="cost")
    assert_same_features(both, dj.build_catalog(items, features=["cost", "x"]))
    np.testing.assert_allclose(both["revenue"], items.set_index("id")["cost"][both["item"].values])
    read = dj.read_log(
        log.assign(party=log["visit"] % 3 + 1), features=["x", "party"], weight="party"
    )
    assert read.feature_names == ("x", "party") and set(read.weights) == {1, 2, 3}


def test_other_second_roles_are_never_dropped_unsaid(items, log):
    log = log.assign(row=[1, 2] * 40, who=log["visit"] % 5 + 1)
    with pytest.warns(dj.ResultWarning, match="'row' has another role"):
        dj.read_log(log, features=["x", "row"], position="row")
    with pytest.warns(dj.ResultWarning, match="'rating' has another role"):
        dj.build_catalog(items, features=["x", "rating"])
    with pytest.raises(dj.InputError, match="'who' can be only one"):
        dj.read_log(log, features=["x"], user="who", user_features=["who"])


TIMES = {
    "shop_id (int)": np.arange(60) % 7,
    "zip:token": np.arange(60) % 7,
    "day": [f"202204{n % 28 + 1:02}.0" for n in range(60)],
    "seen": 1_650_000_000_000_000 + 977 * np.arange(60) ** 4,
    "at": [0, *(1_650_000_000 + 977 * np.arange(59))],
    "hour": 2022040800 + np.arange(60) % 24,
    "stamp": 20220408120000 + np.arange(60),
    "hourmin": 100 * (np.arange(60) % 24),
    "sale_date": 44_000 + np.arange(60),
}


@pytest.mark.parametrize("name", TIMES)
def test_ids_dates_and_clocks_are_features_only_if_named(items, name, tmp_path):
    items.assign(**{name: TIMES[name]}).to_csv(path := tmp_path / "items.csv", index=False)
    assert_same_features(dj.build_catalog(path), dj.build_catalog(items))
    if name != "day":
        assert dj.build_catalog(path, features=["x", name]).sizes["feature"] == 2


def test_large_numbers_and_durations_stay_features(items, rng):
    more = {"views": rng.integers(0, 4e9, 60), "time_ms": rng.integers(0, 9e4, 60)}
    more |= {"release_date": 1960 + np.arange(60), "salary": 44_000 + np.arange(60)}
    assert dj.build_catalog(items.assign(**more)).sizes["feature"] == 5


@pytest.mark.parametrize("name", TIMES)
def test_nor_are_they_features_of_a_log(log, name):
    assert dj.read_log(log[:60].assign(**{name: TIMES[name]})).feature_names == ("x",)


def test_an_id_may_have_another_name_in_the_table_of_items(items, log):
    ratings = items[["id", "rating"]].assign(user_id=1)
    listing, expected = items.drop(columns="rating"), dj.build_catalog(items)
    for left, right, id in [("book_id", "id", None), ("id", "bookId", "id"), ("a", "b", "a=b")]:
        tables = ratings.rename(columns={"id": left}), listing.rename(columns={"id": right})
        found = dj.build_catalog(tables[0], items=tables[1], id=id)
        assert_same_features(found, expected)
        assert f"{left!r} are those in {right!r}" in found.attrs["report"]
    others = listing.assign(id=[f"i{2 * n}" for n in range(60)])
    with pytest.raises(dj.InputError, match="--id book_id=id"):
        dj.build_catalog(ratings.rename(columns={"id": "book_id"}), items=others)
    drinks = pd.DataFrame({"drink_id": ["ale", "tea"], "category": ["cold", "hot"]})
    assert dj.read_log(log, items=drinks).category_names == ("cold", "hot")


def test_paths_with_one_root_get_a_warning(items, log):
    with pytest.warns(dj.ResultWarning, match="start with 'Shop'"):
        dj.build_catalog(items.assign(category="Shop|" + items["category"]))
    with pytest.warns(dj.ResultWarning, match="start with 'Drinks'"):
        dj.read_log(log.assign(category=[["Drinks", name] for name in log["item"]]))


def test_the_names_in_a_list_stay_whole(items, log, tmp_path):
    names = ["Bags; Cases", "Home, Garden", 'R|B "live"']
    items.assign(category=[[n] for n in names] * 20).to_parquet(path := tmp_path / "items.parquet")
    assert dj.build_catalog(path)["category_name"].values.tolist() == names
    nested = dj.read_log(log.assign(category=[[["Tea, green", "Hot"]], [["Ale, red"]]] * 40))
    assert nested.category_names == ("Ale, red", "Tea, green")


def test_tags_between_spaces_are_split_if_typed_and_else_get_a_warning(items):
    tags = ["rock pop", "pop jazz", "jazz rock", "pop"] * 15
    typed = dj.build_catalog(items.assign(**{"t:token_seq": tags}), category="t:token_seq")
    assert typed["category_name"].values.tolist() == ["jazz", "pop", "rock"]
    with pytest.warns(dj.ResultWarning, match="If they are tags"):
        dj.build_catalog(items.assign(category=tags))
    dj.build_catalog(items.assign(category=["Science Fiction", "Film Noir", "Fiction"] * 20))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("tag_ids", ["3 141", "141", "9"]),
        ("k", ["3|14", "14", "9"]),
        ("tags", [[3, 9], [9, 1], [1, 3]]),
    ],
)
def test_numbered_tags_are_names(items, name, cells):
    assert (
        dj.build_catalog(items.assign(**{name: cells * 20}), features=[name]).sizes["feature"] == 3
    )


def test_numbers_that_could_be_tags_are_refused_and_decimal_commas_are_not(log):
    with pytest.raises(dj.InputError, match="a number or a list of tags"):
        dj.read_log(log.assign(k=["12,39", "39", "7,12", "7"] * 20))
    read = dj.read_log(log.assign(x=["4,5", "5", "3,25", "3"] * 20))
    assert set(read.features[:, 0]) == {4.5, 5, 3.25, 3}


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(("repeats", "shift"), [(3, 0), (60, 0), (2, 0.1)])
def test_repeated_rows_say_nothing_of_quality(items, binary, repeats, shift):
    again = items[:repeats].assign(rating=items["rating"] + shift)
    table = pd.concat([items, again])
    assert "quality" not in dj.build_catalog(
        table.assign(rating=table["rating"] > 3) if binary else table
    )


@pytest.mark.parametrize("kind", ["json", "parquet", "frame"])
def test_lists_of_records_may_share_a_key(log, kind, tmp_path):
    offered = [{"item": "tea", "chosen": 1, "x": 1.5}, {"item": "ale", "chosen": 0, "x": 2.5}]
    rows = [{"offer": offered, "ads": [{"x": 9.0}] * n} for n in (3, 1)]
    source = pd.DataFrame(rows) if kind == "frame" else tmp_path / "log"
    if kind != "frame":
        source.write_text(json.dumps(rows)) if kind == "json" else pd.DataFrame(rows).to_parquet(
            source
        )
    assert dj.read_log(source, features=["offer.x"]).features[:, 0].tolist() == [1.5, 2.5] * 2


def test_cells_and_vectors_may_have_spaces_between_them(items, log, tmp_path):
    (path := tmp_path / "log.dat").write_text(
        log.to_string(index=False, float_format="{:.17f}".format)
    )
    np.testing.assert_allclose(dj.read_log(path).features, dj.read_log(log).features)
    path.write_text("visit item x chosen\n1 tea 0.5 1\n1 ale 0\n")
    with pytest.raises(dj.InputError, match="row 3: 3 cells"):
        dj.read_log(path)
    columns = items.assign(y=items["x"] ** 2, z=np.cos(items["x"]))
    vectors = items.assign(x=[" ".join(map(str, row)) for row in columns[[*"xyz"]].to_numpy()])
    assert_same_features(dj.build_catalog(vectors), dj.build_catalog(columns))


@pytest.mark.parametrize("mark", ["–", "--", "."])
def test_a_dash_or_a_point_is_a_missing_number(log, mark):
    read = dj.read_log(log.assign(x=[mark, *log["x"][1:].astype(str)]))
    assert len(read.sizes) == 39 and "missing value in 'x'" in read.report


def test_counts_are_named_as_the_cause(log):
    with pytest.raises(dj.InputError, match=r"Counts of choices.*--weight"):
        dj.read_log(
            log.rename(columns={"chosen": "clicks"}).assign(clicks=[0.0, 3.0, 12.0, 1.0] * 20)
        )


@pytest.mark.parametrize(
    ("mark", "below", "kind"),
    [
        ("_delta_log/0.json", "", "Delta Lake"),
        ("_delta_log/0.json", "data/day=1", "Delta Lake"),
        ("data/_delta_log/0.json", "", "Delta Lake"),
        (".hoodie/hoodie.properties", "", "Hudi"),
        ("metadata/v1.metadata.json", "data", "Iceberg"),
    ],
)
def test_a_table_with_a_log_of_its_files_is_refused(log, tmp_path, mark, below, kind):
    for path in (tmp_path / mark, part := tmp_path / "data" / "day=1" / "0.parquet"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    log.to_parquet(part)
    with pytest.raises(dj.InputError, match=kind):
        dj.read_log(tmp_path / below)


def write_parts(folder, parts):
    for name, part in parts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        part.to_parquet(folder / name, index=False)


def test_a_partitions_value_stays_as_it_is_spelled(log, tmp_path):
    one = log[:2].drop(columns="visit")
    write_parts(tmp_path, {f"visit={name}/0.parquet": one for name in ("007", "7")})
    assert sorted(dj.read_log(tmp_path).visit_names) == ["007", "7"]


def test_parts_come_in_the_order_of_their_numbers(log, tmp_path):
    write_parts(tmp_path, {f"h={n}/p.parquet": log[:2].assign(visit=f"v{n}") for n in (2, 9, 10)})
    read = dj.read_log(tmp_path, features=["x"])
    assert list(read.visit_names[read.order]) == ["v2", "v9", "v10"]


@pytest.mark.parametrize("case", ["key in file", "dictionary", "text and numbers", "null key"])
def test_a_folder_that_pyarrow_reads_is_read(log, tmp_path, case):
    first, second = log[:40], log[40:]
    parts = {
        "key in file": {"shop=7/a": first.assign(shop="7"), "shop=8/a": second.assign(shop="8")},
        "dictionary": {"a": first.astype({"item": "category"}), "b": second},
        "text and numbers": {"a": first.astype({"visit": str}), "b": second},
        "null key": {"k=__HIVE_DEFAULT_PARTITION__/a": first, "k=a%20b/a": second},
    }[case]
    write_parts(tmp_path, parts)
    (tmp_path / "_SUCCESS").touch()
    pq.write_metadata(pa.schema([]), tmp_path / "_common_metadata")
    assert pq.read_table(tmp_path, partitioning=None).num_rows == 80
    found = dj.read_log(tmp_path, features=["x"])
    np.testing.assert_array_equal(found.features, dj.read_log(log).features)


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!"])
def test_a_newer_error_of_excel_is_a_missing_value(log, tmp_path, error):
    log.to_excel(path := tmp_path / "log.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active["D2"], book.active["D2"].data_type = error, "e"
    book.save(path)
    assert b't="e"' in zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml")
    assert len(dj.read_log(path).sizes) == 39


def test_escape_codes_in_names_are_spelled_out(log):
    log = log.assign(**{"\x1b[2Jnote": "a", "category": ["\x9b31m", "b"] * 40})
    read = dj.read_log(log, features=["x", "category"])
    with warnings.catch_warnings(action="ignore"):
        fit = dj.fit_log(read, diversity=False)
    with pytest.raises(dj.InputError) as refusal:
        dj.read_log(log, chosen="picked")
    assert "\x9b31m" in read.category_names and "\\x1b[2Jnote" in read.report
    for text in (read.report, fit.report, str(refusal.value), dj.latex_table(fit.coefficients)):
        assert not {"\x1b", "\x9b"} & set(text)
