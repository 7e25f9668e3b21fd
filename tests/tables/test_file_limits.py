"""A file past a limit is refused in one line, and a fit's folder is never a mix of two."""

import gzip
import itertools
import json
import shlex
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest

import dmnl_jax as dj
from dmnl_jax.stored import files, limits
from tests import samples
from tests.cli.test_commands import dmnl  # noqa: F401

VISIT = {"dmnl_jax_journal": 2, "visit": "v", "time": 0, "items": None, "categories": None}
VISIT |= {"feature_names": None, "features": [[1.0]], "others": {}}


def nested(depth):
    return "[" * depth + "]" * depth


def lines(records):
    return "\n".join(map(json.dumps, records))


def far_cell(path):
    (workbook := openpyxl.Workbook()).active["XFD100000"] = 1
    workbook.save(path)


def sparse(size, start=""):
    def write(path):
        with path.open("w") as file:
            file.write(start)
            file.truncate(size)

    return write


def agent(header, compression=zipfile.ZIP_STORED, **arrays):
    def write(path):
        with zipfile.ZipFile(path, "w", compression) as archive:
            for name, array in {"header": np.array(header), **arrays}.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, array)

    return write


ZEROS = pa.table({"visit": np.zeros(2_000_000, np.int8)})
HEADER = '{"format": "dmnl-jax agent state", "x": %s}'
TOO_LARGE = {
    "deep.toml": (f"seeds = {nested(2000)}", "nested more than 32"),
    "less deep.toml": (f"seeds = {nested(40)}", "nested more than 32"),
    "dotted.toml": ("a." * 100_000 + "a = 1", "nested more than 32"),
    "keys.toml": ("".join(f"k{n} = 1\n" for n in range(20_001)), "20,000 distinct keys"),
    "long.toml": (sparse(10**7 + 1), "10,000,000 bytes"),
    "long.csv": (sparse(2 * 10**9 + 1), "2,000,000,000 bytes"),
    "cells.csv": ("visit,chosen\n" + "1,0\n" * 10**6, "1,500,000 cells"),
    "bomb.csv.gz": (lambda p: p.write_bytes(gzip.compress(b"0" * 10**7)), "bytes unpacked"),
    "bomb.xlsx": (lambda p: p.write_bytes(samples.zipped({"a": "0" * 10**7})), "bytes unpacked"),
    "far.xlsx": (far_cell, "cells in a sheet"),
    "zeros.parquet": (lambda p: pyarrow.parquet.write_table(ZEROS, p), "1,500,000 cells"),
    "zeros.feather": (lambda p: pyarrow.feather.write_feather(ZEROS, p), "1,500,000 cells"),
    "parts": (lambda p: pyarrow.parquet.write_to_dataset(ZEROS, p), "1,500,000 cells"),
    "deep.json": (f'{{"visit": {nested(100_000)}}}', "line 1 is nested more than 32"),
    "less deep.json": (f'{{"visit": {nested(40)}}}', "line 1 is nested more than 32"),
    "keys.jsonl": (lines({"m": {f"k{n}": 1}} for n in range(20_001)), "20,000 distinct keys"),
    "inner keys.jsonl": (lines([{"m": [{f"k{n}": 1} for n in range(2000)]}]), "1,500,000 cells"),
    "long.journal": (sparse(2 * 10**10 + 1, lines([VISIT])), "bytes for a journal"),
    "deep.journal": (lines([VISIT]).replace("{}", nested(100_000)), "nested more than 32"),
    "names.journal": (
        lines(VISIT | {"visit": str(n), "feature_names": [f"x{n}"]} for n in range(2000)),
        "1,500,000 cells",
    ),
    "deep.npz": (agent(HEADER % nested(100_000)), "nested more than 32"),
    "less deep.npz": (agent(HEADER % nested(40)), "nested more than 32"),
    "bomb.npz": (agent("", zipfile.ZIP_DEFLATED, x=np.zeros(10**6)), "bytes unpacked"),
}
READERS = {".toml": lambda path: dj.run_sweep(path, path.parent), ".npz": dj.LiveAgent.load}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_file_past_a_limit_is_refused_in_one_line(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "MOST_CELLS", 1_500_000)
    monkeypatch.setattr(limits, "_ALWAYS_UNPACKED", 10**6)
    (content, message), path = TOO_LARGE[name], tmp_path / name
    content(path) if callable(content) else path.write_text(content)
    with pytest.raises(dj.InputError, match=f"{message}.*which is the limit") as refusal:
        READERS.get(path.suffix, dj.read_log)(path)
    assert "\n" not in str(refusal.value)
    if path.is_file():
        path.unlink()


@pytest.fixture(scope="module")
def two_fits():
    frame = samples.visits(np.random.default_rng(0), 300)
    return dj.fit_log(frame, item_effects=True), dj.fit_log(frame.eval("price = -price"))


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_folder_holds_one_whole_fit_whichever_move_fails(two_fits, tmp_path, is_killed):
    wholes, replace = [], Path.replace
    for name, fit in zip(("old", "new"), two_fits, strict=True):
        files.write_text(tmp_path / name / "notes.txt", "the user's own")
        fit.save(tmp_path / name)
        wholes.append(files_in(tmp_path / name))
    assert "item_qualities.csv" in wholes[0].keys() - wholes[1].keys()

    outcomes = []
    for failing in itertools.count():
        (folder := tmp_path / str(failing)).mkdir()
        for name, content in wholes[0].items():
            (folder / name).write_bytes(content)
        moves = itertools.count()

        def move(self, target, moves=moves, failing=failing):
            if (number := next(moves)) == failing or (is_killed and number > failing):
                raise KeyboardInterrupt
            return replace(self, target)

        try:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(Path, "replace", move)
                if is_killed:
                    patch.setattr(files.shutil, "rmtree", lambda *_, **__: None)
                two_fits[1].save(folder)
            break
        except KeyboardInterrupt:
            assert any(files_in(folder).items() <= whole.items() for whole in wholes)
            if is_killed:
                dj.Fit.load(folder)
            outcomes.append(wholes.index(files_in(folder)))
    assert outcomes == sorted(outcomes) and set(outcomes) == {0, 1}


def test_a_printed_command_can_be_pasted(dmnl, rng, tmp_path):  # noqa: F811
    samples.visits(rng, 300).to_csv(tmp_path / "log.csv", index=False)
    out = tmp_path / "Q1's fit & $more"
    _, printed, _ = dmnl(f'fit log.csv --out "{out}"')
    assert shlex.split(printed.splitlines()[-1].partition(": ")[2])[-1] == str(out)
    assert len(pd.read_csv(out / "coefficients.csv")) == 3 and (out / "fit.png").exists()
