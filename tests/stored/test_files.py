import os
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dmnl_jax.stored import files


def test_threads_that_save_to_one_path_leave_one_whole_file(tmp_path):
    path, both_are_writing = tmp_path / "file", threading.Barrier(2)

    def save(letter):
        with files.replacing(path) as partial, partial.open("w") as file:
            both_are_writing.wait(10)
            file.write(letter * ord(letter))
            both_are_writing.wait(10)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(save, "az"))
    assert path.read_text() in ("a" * 97, "z" * 122) and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_a_save_keeps_permissions_and_follows_a_link(tmp_path, mode):
    target, link = tmp_path / ("long" * 62), tmp_path / "link"
    target.touch(), target.chmod(mode), link.symlink_to(target.name)
    with files.replacing(link) as partial:
        partial.write_text("new")
        meanwhile = partial.stat().st_mode
    assert link.is_symlink() and target.read_text() == "new"
    assert stat.S_IMODE(target.stat().st_mode) == mode and not meanwhile & 0o077


def test_a_new_file_has_the_usual_permissions_and_a_pipe_stays_one(tmp_path):
    files.write_text(tmp_path / "ours", "x"), (tmp_path / "plain").write_text("x")
    assert (tmp_path / "ours").stat().st_mode == (tmp_path / "plain").stat().st_mode
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        files.write_text(pipe, "through")
        assert pipe.is_fifo() and reader.read() == "through"


def test_no_damaged_byte_of_a_batch_goes_unseen_or_raises_a_raw_error(tmp_path):
    # The records are longer than what a zip file reads ahead, and their middle is left alone.
    arrays, path = {"records": np.zeros((7, 99, 4)), "finite": np.ones(4, bool)}, tmp_path / "b.npz"
    arrays["failures"] = np.zeros((2, 4), np.int32)
    files.write_arrays(path, "batch", {"round": 9}, arrays)
    whole, refused = path.read_bytes(), 0
    for place in [*range(800), *range(-500, 0)]:
        for flip in (0x01, 0xFF):
            damaged = bytearray(whole)
            damaged[place] ^= flip
            path.write_bytes(damaged)
            try:
                header, found = files.read_arrays(path, "batch")
            except files.DamagedFileError:
                refused += 1
            else:
                assert header["round"] == 9
                np.testing.assert_equal(found, arrays)
    assert refused > 2000
