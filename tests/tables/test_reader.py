import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dmnl_jax as dj
from dmnl_jax.tables.reader import read_table
from dmnl_jax.tables.writer import write_csv
from tests import samples


@pytest.mark.parametrize("form", [*samples.FORMS, "DataFrame"])
def test_each_form_of_a_log_reads_as_the_clean_file(tmp_path, rng, form):
    frame = samples.log(rng, 40)
    clean = dj.read_log(samples.saved(tmp_path / "clean.csv", frame))
    found = dj.read_log(
        frame if form == "DataFrame" else samples.saved(tmp_path / "x", frame, form)
    )
    np.testing.assert_array_equal(clean.features, frame[["quality", "price"]])
    for field in ("features", "categories", "category_names", "items", "sizes", "choices"):
        np.testing.assert_array_equal(getattr(found, field), getattr(clean, field))


@pytest.mark.parametrize("form", [*samples.FORMS, "DataFrame", "zeros dropped"])
def test_each_form_of_reviews_gives_the_clean_files_catalog(tmp_path, form):
    def build(reviews, films):
        return dj.build_catalog(reviews, items=films, revenue="price", dim=3)

    frames = {"reviews": samples.reviews(), "films": samples.films()}
    clean = build(*(samples.saved(tmp_path / f"{name}.csv", f) for name, f in frames.items()))
    if form == "zeros dropped":
        numbered = frames["films"].astype({"id": int})
        sources = tmp_path / "reviews.csv", samples.saved(tmp_path / "x", numbered, "xlsx")
    elif form == "DataFrame":
        sources = frames.values()
    else:
        sources = [samples.saved(tmp_path / name, frame, form) for name, frame in frames.items()]
    xr.testing.assert_allclose(build(*sources), clean, atol=1e-6)


def test_a_no_break_space_does_not_split_a_visit():
    frame = pd.DataFrame({"visit": ["v 1", "v\u00a01", "v 2"], "chosen": [0, 1, 0]})
    assert dj.read_log(frame).sizes.tolist() == [2, 1]


def numbers(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "t.csv", ["a", "b"]).numbers("b").tolist()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a;b\nx;1.234,5\nx;2.000\n", [1234.5, 2000]),
        ('a,b\nx,"1,234.5"\nx,"2,000"\n', [1234.5, 2000]),
        ("a;b\n0,5;1,234\n1,25;2\n", [1.234, 2]),
        ("a;b\nx;1 234,5\nx;−2e-1\n", [1234.5, -0.2]),
        ("a;b\nx;１２\nx;1\u00a0234,5\n", [12, 1234.5]),
        ("a,b\nx,1.234\nx,NA\n", [1.234, np.nan]),
        ("a\tb\n0,35\t1.299\n1,2\t849\n", [1299, 849]),
        ('a,b\n"0,35",1.299\n"1,2",849\n', [1299, 849]),
        ("a|b\nx|1.299\ny|#DIV/0!\n", [1.299, np.nan]),
        ('a\tb\n"bare\t1\nsay "so"\t2\n', [1, 2]),
    ],
)
def test_numbers_are_read_as_their_author_meant(tmp_path, content, expected):
    np.testing.assert_array_equal(numbers(tmp_path, content), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\nx;7\nx;1.234\n", "t.csv, row 3, column 'b': '1.234' could hold a decimal mark"),
        ("a;b\nx;1,5\nx;2,5\nx;1.5\n", "row 4, column 'b': '1.5' has another decimal mark"),
        ("title\na,b\n\nx,12 kg\n", "row 4, column 'b': '12 kg' is not a number"),
        ("a,b\nx,1e999\n", "row 2, column 'b': '1e999' is not a finite number"),
        ("a,b\nx,1,5\n", "row 2: 3 cells under a header of 2"),
        ('a,b\nx,1\n"open,2\ny,3\n', "row 3: a quoted cell is not closed"),
        ("a,b\né,1\n".encode() + "é,2\n".encode("cp1252"), "line 3: byte 0xe9"),
        ("a,b\nŁódź,1\n".encode("cp1250"), "line 2: byte 0xa3 is not utf-8.*--encoding"),
        ("a,b\nx,1\n".encode("utf-16-le"), "has zero bytes.*--encoding"),
        ("a,b\nx,٣\n", "row 2, column 'b': '٣' is not a number"),
        ("", "is empty"),
        ("a,b\n", "no rows"),
        (gzip.compress(b"a,b", mtime=0), r"archives named \.gz"),
        (b"PK\x03\x04junk", "not a workbook"),
        (b"PAR1junk", "damaged Parquet"),
        (b"ARROW1junk", "damaged Feather"),
        (pickle.dumps([1]), "only workbooks, Parquet and Feather are read"),
        ("a,b\n1,1,5\n2,2,5\n", "row 2: 3 cells under a header of 2"),
        pytest.param("," * 10**6, "row 1: more than 20,000 cells", id="commas"),
        pytest.param("a,b\n" + '"\n",' * 30_000, "row 2: more than 20,000 cells", id="quoted"),
        pytest.param("a,b" + ",c" * 9000 + "\n1,2" * 2000, "its rows leave out", id="padded"),
    ],
)
def test_an_ambiguous_file_is_refused_with_the_place_and_the_cause(tmp_path, content, message):
    with pytest.raises(dj.InputError, match=message):
        numbers(tmp_path, content)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.gz", b"\x1f\x8b\x08cut", "Cannot read .*t.gz: Compressed file ended"),
        ("t.XZ", b"\xfd7zXZ\0junkjunk", "Cannot read .*t.XZ"),
        ("t.zip", samples.zipped({"a.csv": "", "b.csv": ""}), "one file, and holds a.csv, b.csv"),
    ],
    ids=["gzip", "xz", "zip"],
)
def test_an_archive_that_cannot_be_unpacked_is_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(dj.InputError, match=message):
        dj.read_log(tmp_path / name)


@pytest.mark.parametrize("encoding", ["cp1250", "ISO-8859-2", "cp852", "utf-16-be"])
def test_a_named_encoding_gives_the_names_as_written(tmp_path, rng, encoding):
    frame = samples.log(rng, 200).replace({"thé": "Łódź"})
    frame.to_csv(path := tmp_path / "log.csv", index=False, encoding=encoding)
    log = dj.read_log(path, encoding=encoding)
    assert "Łódź" in log.category_names
    fit = dj.fit_log(log)
    np.testing.assert_array_equal(fit.predict(path, encoding=encoding), fit.predict(frame))
    frame.drop(columns="item").to_csv(path, index=False, encoding=encoding)
    catalog = dj.build_catalog(path, label="chosen", encoding=encoding)
    assert "Łódź" in catalog["category_name"]
    frame.to_csv(path, index=False, encoding="utf-8-sig")
    assert "Łódź" in dj.read_log(path, encoding=encoding).category_names
    with pytest.raises(dj.InputError, match="Unknown encoding 'zlib'"):
        dj.read_log(path, encoding="zlib")


def test_names_stay_text_in_written_files(tmp_path):
    write_csv(tmp_path / "t.csv", pd.DataFrame({"=a": ["=1+1", "@x", "ok"], "b": [-1.5, 2, 3]}))
    assert (tmp_path / "t.csv").read_text() == "'=a,b\n'=1+1,-1.5\n'@x,2.0\nok,3.0\n"
