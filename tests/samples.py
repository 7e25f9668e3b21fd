"""Small made-up tables, and the forms in which people save them."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd

GENRES = ["Comédie|Drama", "Drama", "Kids & family|Drama|Comédie", "Thriller"]


def reviews(count=120):
    rng = np.random.default_rng(0)
    liked = rng.integers(0, 2, count)
    words = (["dull", "naïve", "slow", "flat"], ["superb", "warm", "witty", "sharp"])
    texts = [
        f'A {" ".join(rng.choice(words[mood] + words[1 - mood][:1], 3))}, "so" it is; café'
        for mood in liked
    ]
    return pd.DataFrame(
        {"id": [f"{i % 24:04}" for i in range(count)], "text": texts, "label": liked}
    )


def films(count=24):
    return pd.DataFrame(
        {
            "id": [f"{i:04}" for i in range(count)],
            "genre": [GENRES[i % 4] for i in range(count)],
            "price": np.arange(count) / 4,
        }
    )


def log(rng, visits, weight=0.8, size=3):
    """Choices by the DMNL model with intercept -1.5, θ = (1, -0.02) and unnormalised g at ρ = ½."""
    x = np.stack([rng.normal(size=(visits, size)), rng.normal(50, 20, (visits, size))], -1).round(2)
    categories = rng.integers(0, 3, (visits, size))
    shown = np.arange(size) < rng.integers(1, size + 1, (visits, 1))
    counts = np.array([len(set(row[mask])) for row, mask in zip(categories, shown, strict=True)])
    utilities = -1.5 + weight * (2 - 2 * 0.5 ** counts[:, None]) + x @ [1, -0.02]
    utilities = np.column_stack([np.where(shown, utilities, -np.inf), np.zeros(visits)])
    choices = (utilities + rng.gumbel(size=utilities.shape)).argmax(1)
    visit, place = np.nonzero(shown)
    columns = {
        "visit": visit + 1,
        "item": [f"item {i}" for i in place],
        "category": np.array(["thé", "coffee", "juice"])[categories[shown]],
        "chosen": (choices[visit] == place).astype(int),
        "quality": x[shown][:, 0],
        "price": x[shown][:, 1],
    }
    return pd.DataFrame(columns)


def _csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def _binary(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def _labelled(yes, no):
    def form(frame):
        marks = [column for column in ("label", "chosen") if column in frame]
        return _csv(frame.assign(**{c: frame[c].map({1: yes, 0: no}) for c in marks})).encode()

    return form


def _broken_lines(frame):
    if "text" in frame:
        frame = frame.assign(text=frame["text"].str.replace(" ", "\n", n=1))
    return _csv(frame.assign(remark="one\r\n\r\ntwo, three")).encode()


FORMS = {
    "byte-order mark": lambda frame: _csv(frame).encode("utf-8-sig"),
    "utf-16": lambda frame: _csv(frame, sep="\t").encode("utf-16"),
    "tsv": lambda frame: _csv(frame, sep="\t").encode(),
    "semicolons and decimal commas": lambda frame: _csv(frame, sep=";", decimal=",").encode(),
    "declared separator": lambda frame: f"sep=;\n{_csv(frame, sep=';')}".encode(),
    "crlf": lambda frame: _csv(frame).replace("\n", "\r\n").encode(),
    "cr": lambda frame: _csv(frame).replace("\n", "\r").encode(),
    "blank rows": lambda frame: ("\n" + _csv(frame).replace("\n", "\n\n,,\n", 3)).encode(),
    "title": lambda frame: f"Export; shop 7, May, final\n\n{_csv(frame)}".encode(),
    "units": lambda frame: (
        _csv(frame).replace("\n", f"\n{',' * (frame.shape[1] - 1)}$\n", "quality" in frame).encode()
    ),
    "headers": lambda frame: _csv(frame.rename(columns=lambda c: f" {c.upper()} ")).encode(),
    "all quoted": lambda frame: _csv(frame, quoting=csv.QUOTE_ALL).encode(),
    "quoted line breaks": _broken_lines,
    "index column": lambda frame: frame.to_csv().encode(),
    "shuffled": lambda frame: _csv(frame.sample(frac=1, random_state=1)).encode(),
    "yes/no": _labelled("Yes", "no"),
    "true/false": _labelled("TRUE", "False"),
    "fresh/rotten": _labelled("fresh", "rotten"),
    "positive/negative": _labelled("POSITIVE", "NEGATIVE"),
    "gzip": lambda frame: gzip.compress(_csv(frame).encode()),
    "xlsx": lambda frame: _binary(lambda to: frame.to_excel(to, index=False, startrow=2)),
    "json lines": lambda frame: frame.to_json(orient="records", lines=True).encode(),
    "json": lambda frame: frame.to_json(orient="records", indent=1).encode(),
    "bz2": lambda frame: bz2.compress(_csv(frame).encode()),
    "xz": lambda frame: lzma.compress(_csv(frame).encode()),
    "zip": lambda frame: zipped({"a/": "", "a/log.csv": _csv(frame), "__MACOSX/._log.csv": "x"}),
    "t/f": _labelled("t", "f"),
    "R's row names": lambda frame: frame.to_csv(sep="\t", index_label=False).encode(),
    "R's table": lambda frame: frame.to_csv(
        sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC
    ).encode(),
    "::": lambda frame: _csv(frame, sep="\x1f").replace("\x1f", "::").encode(),
    "feather": lambda frame: _binary(frame.to_feather),
    "parquet": lambda frame: _binary(frame.to_parquet),
}


def saved(path, frame, form=None):
    if form in ("gzip", "bz2", "xz", "zip"):
        path = path.with_suffix(f".{form.replace('gzip', 'gz')}")
    path.write_bytes(FORMS[form](frame) if form else _csv(frame).encode())
    return path


def visits(
    rng,
    count,
    weight=0.0,
    mu=1.0,
    decay=0.0,
    size=4,
    rho=0.5,
    users=None,
    categories=3,
    qualities=None,
):
    """Nested logit's choices among `size` lasting items, with a price that varies.

    Utility is -1.5 + weight·g - 0.8·price - decay·log(slot). Each of any `users` has a base rate
    and a price weight of their own. There are 12 items, or one for each of `qualities`.
    """
    qualities = np.zeros(12) if qualities is None else qualities
    items = rng.random((count, len(qualities))).argsort(1)[:, :size]
    category, price = items % categories, rng.normal(size=(count, size)).round(2)
    same = category[:, :, None] == category[:, None]
    g = (1 - rho ** (1 / same.sum(2)).sum(1).round()) / (1 - rho)
    user = rng.integers(0, users or 1, count)
    own = rng.normal(size=(2, users or 1))[:, user, None] * bool(users) / 2
    utilities = own[0] - 1.5 + (own[1] - 0.8) * price - decay * np.log(np.arange(1, size + 1))
    scaled = np.exp((utilities + qualities[items] + weight * g[:, None]) / mu)
    odds = scaled * (same * scaled[:, None]).sum(2) ** (mu - 1)
    choices = (
        np.log(np.column_stack([odds, np.ones(count)])) + rng.gumbel(size=(count, size + 1))
    ).argmax(1)
    columns = {
        "visit": np.arange(1, count + 1).repeat(size),
        "item": np.char.add("p", items.ravel().astype(str)),
        "category": np.char.add("kind ", category.ravel().astype(str)),
        "chosen": (choices[:, None] == np.arange(size)).ravel().astype(int),
        "price": price.ravel(),
    }
    columns |= {"slot": np.tile(np.arange(1, size + 1), count)} if decay else {}
    return pd.DataFrame(columns | ({"who": user.repeat(size)} if users else {}))
