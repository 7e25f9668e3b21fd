import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest

from dmnl_jax.arrays import backends, compiler, programs
from dmnl_jax.arrays.compiler import LEVEL, THOROUGH

# Most tests compile for seconds and run for a moment, so they take XLA's quickest route.
EMITTERS = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}
QUICK = [f"--{LEVEL}=0", *(f"--{flag}=false" for flag in EMITTERS)]
os.environ["XLA_FLAGS"] = " ".join([*QUICK, os.environ.get("XLA_FLAGS", "")])
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # for other processes
jax.config.update("jax_traceback_in_locations_limit", 0)  # pytest's stacks are deep.
compiler.WAYS["thorough"] = compiler.QUICK
gc.set_threshold(100_000)  # Tracing makes many objects, and few cycles.


def pytest_sessionfinish():
    gc.freeze()  # pytest's last collections would walk all of JAX's caches.


@pytest.fixture
def optimised(monkeypatch):
    """For tests that play many rounds, here or in the processes that they start."""
    jax.devices()  # XLA reads its flags once, and this process keeps the quick ones.
    monkeypatch.setitem(compiler.WAYS, "thorough", THOROUGH)
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace(f"{LEVEL}=0", f"{LEVEL}=1"))


@pytest.fixture
def compiled_as_for_users(monkeypatch):
    programs.entries.cache_clear()
    monkeypatch.setitem(compiler.WAYS, "thorough", THOROUGH | EMITTERS)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for the whole test run, so that each shape compiles once, and none at home."""
    root = tmp_path_factory.getbasetemp()
    folder = str((root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "compiled")
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
    jax.config.update("jax_compilation_cache_dir", folder)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"  # for other processes
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def gpu_form():
    with backends.in_form(backends.Form.ACCELERATOR):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder named by DMNL_TEST_DATA; docs/architecture.md lists what it holds."""
    folder = os.environ.get("DMNL_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DMNL_TEST_DATA does not name a folder of real data")
    return Path(folder)
