import time
import types

import pytest


@pytest.fixture
def clock(monkeypatch):
    """`now` is the true time, and `error` that of the wall clock."""
    clock = types.SimpleNamespace(now=time.time(), error=0)
    monkeypatch.setattr(time, "time", lambda: clock.now + clock.error)
    monkeypatch.setattr(time, "monotonic", lambda: clock.now)
    return clock


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
