import gc
import os
import platform
import time
from pathlib import Path

# Before NumPy loads. Each core has a worker already, and idle threads of BLAS spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pytest
from jax._src.compilation_cache import decompress_executable

from dmnl_jax.arrays import control_flow
from dmnl_jax.compilation import cache_folder, compiler, forms, programs
from dmnl_jax.compilation.compiler import LEVEL, THOROUGH

CACHE_SECONDS = 14 * 24 * 3600

# Most tests compile for seconds and run for a moment, so they take XLA's quickest route.
EMITTERS = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}
QUICK = [f"--{LEVEL}=0", *(f"--{flag}=false" for flag in EMITTERS)]
QUICK += ["--xla_cpu_parallel_codegen_split_count=1"] if EMITTERS else []  # No core is spare.
os.environ["XLA_FLAGS"] = " ".join([*QUICK, os.environ.get("XLA_FLAGS", "")])
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # for other processes
jax.config.update("jax_traceback_in_locations_limit", 0)  # pytest's stacks are deep.
compiler.OPTION_SETS["thorough"] = compiler.QUICK
control_flow._LONGEST_UNROLLED, control_flow._LONGEST_UNROLLED_SEARCH = (
    1,
    0,
)  # Unrolling only adds speed.
gc.set_threshold(100_000)  # Tracing makes many objects, and few cycles.


# A user's program is traced in a GPU's form too, which only `every_platform` would look at.
for_every_platform = jax.make_user_context(False)
platform_dependent = jax.lax.platform_dependent
jax.lax.platform_dependent = lambda *operands, **branches: (
    platform_dependent(*operands, **branches)
    if for_every_platform.value or "cpu" not in branches
    else branches["cpu"](*operands)
)


def is_cut_short(entry):
    """Some tests kill processes, and JAX never overwrites what those left."""
    try:
        decompress_executable(entry.read_bytes())
    except Exception:  # Each of JAX's compressors has errors of its own.
        return True
    return False


def pytest_configure():
    """All workers and their processes share JAX's cache, which is kept for the next run.

    Its keys are the programs themselves, so no entry is ever stale.
    """
    programs_folder = cache_folder.location()
    os.environ["DMNL_CACHE"] = "off"  # An edit would empty ours, and its own tests turn it on.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and programs_folder:
        folder = programs_folder.with_name(f"tests-{platform.node()}")
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        for entry in folder.glob("*-cache"):
            if time.time() - entry.stat().st_mtime > CACHE_SECONDS or is_cut_short(entry):
                entry.unlink(missing_ok=True)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"  # for other processes
    jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def pytest_runtest_teardown():
    gc.collect()
    gc.freeze()  # What is left is in JAX's caches, which each later collection would walk again.


@pytest.fixture
def every_platform():
    with for_every_platform(True):
        yield


@pytest.fixture
def optimised(monkeypatch):
    """For tests that play many rounds, here or in the processes that they start."""
    jax.devices()  # XLA reads its flags once, and this process keeps the quick ones.
    monkeypatch.setitem(compiler.OPTION_SETS, "thorough", THOROUGH)
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace(f"{LEVEL}=0", f"{LEVEL}=1"))


@pytest.fixture
def compiled_as_for_users(monkeypatch):
    programs.entries.cache_clear()
    monkeypatch.setitem(compiler.OPTION_SETS, "thorough", THOROUGH | EMITTERS)


@pytest.fixture
def gpu_form():
    with forms.in_form(forms.Form.ACCELERATOR):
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
    """The folder named by DMNL_TEST_DATA; CONTRIBUTING.md lists what it holds."""
    folder = os.environ.get("DMNL_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DMNL_TEST_DATA does not name a folder of real data")
    return Path(folder)
