import os
from pathlib import Path

import jax
import numpy as np
import pytest


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for the whole test run, so that each shape compiles once, and none at home."""
    root = tmp_path_factory.getbasetemp()
    folder = str((root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "compiled")
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
    jax.config.update("jax_compilation_cache_dir", folder)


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
