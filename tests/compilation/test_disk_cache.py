"""Programs are kept between processes, and whatever is in the cache costs only time."""

import errno
import functools
import json
import os
import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from jax.extend import core
from jax.interpreters import mlir

import dmnl_jax as dj
from dmnl_jax.agents.baselines import random
from dmnl_jax.compilation import cache_folder, compiler, disk_cache, programs, source
from dmnl_jax.compilation.forms import Form
from dmnl_jax.simulation import preflight

posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX's modes")
ENV = dj.Synthetic(num_items=4, assortment_size=2, dim=2)

# Prints what `job` gives, and how many of our programs it traced and compiled.
PROCESS = """
import json, warnings, jax, numpy as np, dmnl_jax as dj
from dmnl_jax.compilation.compiler import Target
from dmnl_jax.simulation.interaction import Interaction
import sys, threading
counted = {{Target.compile_trace.__code__: "compiled", Interaction.next_round.__code__: "traced"}}
counts, settings = {{"compiled": 0, "traced": 0}}, dict(jax.config.values)
def count(frame, event, argument):
    if frame.f_code in counted:
        counts[counted[frame.f_code]] += 1
sys.settrace(count), threading.settrace(count)
env = dj.Synthetic(num_items=4, assortment_size=2, dim=2)
{job}
assert jax.config.values == settings
print(json.dumps(counts | {{"result": np.asarray(result).tolist()}}))
"""
RANDOM = "result = dj.simulate(env, dj.Random(), 10, 4, points=1).regret"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DMNL_CACHE", str(tmp_path / "programs"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return tmp_path / "programs"


def in_a_process(job, **variables):
    done = subprocess.run(
        [sys.executable, "-P", "-c", PROCESS.format(job=textwrap.dedent(job))],
        env=os.environ | {name: str(value) for name, value in variables.items()},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def wait_for_writes():
    disk_cache._writer.submit(int).result()


def is_built(key="key"):
    """Whether the value for `key` had to be built. Either way it must be right."""
    builds = []
    assert disk_cache.kept(key, lambda: builds.append(key) or [key] * 99) == [key] * 99
    wait_for_writes()
    return bool(builds)


@pytest.fixture
def anew(folder, monkeypatch):
    """Calls a function with nothing in memory. Returns its result, and how much it compiled."""
    compiled = []
    monkeypatch.setattr(source, "digests_of_modules", dict)  # These patches are not the subject.
    monkeypatch.setattr(compiler, "_lowerings", counting(compiler._lowerings, compiled))
    jaxs_cache = jax.config.jax_compilation_cache_dir
    compilation_cache.set_cache_dir(None), compilation_cache.reset_cache()

    def call(function, *arguments):
        programs.entries.cache_clear(), preflight._kept.cache_clear(), compiled.clear()
        result = np.asarray(function(*arguments)).tolist()
        wait_for_writes()
        return result, len(compiled)

    yield call
    compilation_cache.set_cache_dir(jaxs_cache), compilation_cache.reset_cache()


def counting(function, calls):
    return lambda *arguments: calls.append(1) or function(*arguments)


@pytest.mark.slow
def test_a_second_process_neither_traces_nor_compiles_and_gets_the_same_bits(folder):
    """UCB-MNL at d = 64 calls LAPACK, and each of two devices has programs of its own."""
    job = """
    wide = dj.Synthetic(num_items=4, assortment_size=2, dim=64)
    result = dj.simulate(wide, dj.UCBMNL(), 10, 2, points=1).regret.ravel().tolist()
    assert len(jax.devices()) == 2
    for device in jax.devices():
        with jax.default_device(device):
            result += dj.simulate(env, dj.Random(), 10, 4, points=1).regret.ravel().tolist()
    """
    first, second = (in_a_process(job, JAX_NUM_CPU_DEVICES=2) for _ in range(2))
    assert first["compiled"] >= 6 and first["traced"] and np.isfinite(first["result"]).all()
    assert second == first | {"compiled": 0, "traced": 0}


@pytest.mark.slow
def test_a_restarted_live_agent_and_a_sweep_compile_nothing(folder):
    job = """
    live = dj.LiveAgent(dj.OFUMNLPlus(), env.problem)
    context = dj.Context(np.eye(4, 2), np.arange(4))
    live.update(context, live.select(context), 0)
    small = {"num_items": 4, "assortment_size": 2, "dim": 2}
    swept = dj.run_sweep({"environment": small, "agents": ["random"], "horizon": 10, "seeds": 2})
    result = [*live.state.weights, *swept["regret"].values.ravel()]
    """
    first, second = in_a_process(job), in_a_process(job)
    assert first["compiled"] >= 4 and second == first | {"compiled": 0, "traced": 0}


@pytest.mark.slow
def test_an_edit_to_our_source_is_seen(folder, tmp_path):
    package = shutil.copytree(Path(dj.__file__).parent, tmp_path / "copy" / "dmnl_jax")
    before = in_a_process(RANDOM, PYTHONPATH=package.parent)
    edited = package / "simulation" / "seeded_environment.py"
    edited.write_text(edited.read_text().replace("best - reward", "2 * (best - reward)"))
    after = in_a_process(RANDOM, PYTHONPATH=package.parent)
    np.testing.assert_allclose(after["result"], 2 * np.array(before["result"]), rtol=1e-5)


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_is_not_kept_without_its_code(folder, tmp_path):
    theirs = {"JAX_COMPILATION_CACHE_DIR": tmp_path / "jax"}
    theirs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = 0
    first = in_a_process(RANDOM, DMNL_CACHE="off", **theirs)
    assert any((tmp_path / "jax").iterdir()) and not folder.exists()
    assert [in_a_process(RANDOM, **theirs)["result"] for _ in range(2)] == [first["result"]] * 2


def own_agent(pick, is_batched=False):
    @dj.pytree
    class Own:
        def init(self, problem):
            return jnp.zeros_like(problem.norm_bound)

        def select(self, key, state, context):
            first = pick(context.features[:, 0]) + jnp.zeros(state.shape, int)
            return jnp.stack([first, first * 0 - 1])

        def update(self, state, context, assortment, choice):
            return state

    return (dj.batched(Own) if is_batched else Own)()


def regret(agent, env=ENV):
    return dj.simulate(env, agent, 10, 4, points=1).regret


@pytest.mark.slow
@pytest.mark.parametrize("run", [regret, lambda agent: dj.rollout(ENV, agent, 10).regret])
def test_a_users_agent_is_compiled_again_only_after_an_edit(anew, run):
    first, compiled = anew(run, own_agent(lambda x: x.argmax()))
    assert compiled and anew(run, own_agent(lambda x: x.argmax())) == (first, 0)
    edited, compiled = anew(run, own_agent(lambda x: x.argmin()))
    assert compiled == 1 and edited != first


@pytest.mark.slow
def test_an_edit_that_only_a_batch_shows_is_seen(anew):
    right, _ = anew(regret, own_agent(lambda x: x.argmax()))
    mixed, _ = anew(regret, own_agent(lambda x: (x - x.sum() * x).argmax(0), is_batched=True))
    apart, _ = anew(regret, own_agent(lambda x: (x - x.sum(0) * x).argmax(0), is_batched=True))
    mapped, _ = anew(regret, own_agent(lambda x: (x - x.sum() * x).argmax(0)))
    assert right != mixed != apart == mapped


@pytest.mark.parametrize("kind", ["callback", "primitive"])
def test_code_that_a_trace_hides_is_never_kept(anew, folder, kind):
    def run(factor):
        primitive = core.Primitive("mine")
        primitive.def_abstract_eval(lambda x: x)
        mlir.register_lowering(primitive, mlir.lower_fun(lambda x: factor * x, False))

        def hidden(agent, x):
            if kind == "primitive":
                return primitive.bind(x)
            return jax.pure_callback(lambda x: np.float32(factor) * np.asarray(x), x, x)

        target = compiler.Target(jax.devices()[0], Form.QUICK, "quick")
        return programs.compiled(target, hidden, own_agent(None), 1.0)([], [1.0])

    assert [anew(run, factor) for factor in (2, 3)] == [(2, 1), (3, 1)] and not folder.exists()


def test_a_warning_about_the_optimum_does_not_depend_on_the_cache(anew):
    env = dj.Synthetic(
        num_items=32,
        assortment_size=30,
        dim=2,
        diversity_weight=-1.0,
        diversity=dj.LogDeterminant(),
    )
    for _ in range(2):
        with pytest.warns(dj.ResultWarning, match="Only sets of 30 items"):
            anew(lambda: preflight.examine(env, dj.Random(), 5, "enumeration").dim)


@pytest.mark.parametrize(
    "patch",
    [
        (random.Random, "update", lambda *arguments: None),
        (random.Random, "update", functools.wraps(random.Random.update)(lambda *arguments: None)),
        (random, "uniform", functools.partial(random.uniform, 1)),
        (preflight, "_HEAVY", 1.0),
    ],
)
def test_a_monkeypatch_neither_reads_nor_poisons_the_cache(folder, monkeypatch, patch):
    assert is_built() and not is_built()
    with monkeypatch.context() as patched:
        patched.setattr(*patch)
        assert is_built()
    assert is_built() and not is_built()


def test_after_an_edit_to_the_loaded_source_nothing_is_read_or_kept(folder, monkeypatch):
    assert is_built()
    monkeypatch.setitem(source._STAMPS_AT_IMPORT, Path(source.__file__), 0)
    assert is_built() and is_built("other") and len([*folder.iterdir()]) == 1


def test_another_processor_version_flag_or_setting_has_entries_of_its_own(folder, monkeypatch):
    def name():
        disk_cache._installation.cache_clear()
        return disk_cache._name_of("key", jax.devices()[0])

    names = [name()]
    for change in (
        lambda patch: patch.setattr(disk_cache, "_processor", lambda: "no AVX"),
        lambda patch: patch.setattr(disk_cache.importlib.metadata, "version", lambda _: "9"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ):
        with monkeypatch.context() as patch:
            change(patch)
            names.append(name())
    for setting in (jax.enable_x64(True), jax.threefry_partitionable(False)):
        with setting:
            names.append(name())
    assert len({*names}) == 6 and name() == names[0]


def test_a_key_that_is_known_only_by_its_address_is_not_kept(folder):
    assert is_built(object()) and is_built(lambda: 0) and not folder.exists()


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-9], lambda x: x.replace(b"key", b"kez")]
)
def test_a_damaged_entry_is_built_again_and_mended(folder, damage):
    assert is_built()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert is_built() and not is_built()


def test_an_entry_under_anothers_name_is_not_read(folder):
    assert is_built("one") and is_built("two")
    shutil.copy(*folder.iterdir())
    assert is_built("one") != is_built("two")


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
@pytest.mark.parametrize("where", [(Path, "mkdir"), (Path, "replace"), (os, "open")])
def test_a_full_or_read_only_disk_costs_only_time(folder, monkeypatch, code, where):
    def fail(*arguments, **options):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(*where, fail)
        assert is_built() and is_built()
    assert not [*folder.glob("*")]


@posix
def test_with_no_home_or_turned_off_nothing_is_kept(tmp_path, monkeypatch):
    import pwd

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("DMNL_CACHE", "off")
    assert is_built() and is_built()
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    for name in ("HOME", "XDG_CACHE_HOME", "DMNL_CACHE"):
        monkeypatch.delenv(name, raising=False)
    assert is_built() and is_built() and not [*tmp_path.iterdir()]


@posix
def test_it_is_private_and_what_others_could_write_is_not_read(folder, monkeypatch, caplog):
    assert is_built()
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    entry.chmod(0o620)
    assert is_built() and not is_built()
    folder.chmod(0o777)
    assert is_built() and is_built() and caplog.text.count("other users can write") == 1
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert is_built()


def test_the_least_recently_used_make_room_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 4500)
    folder.mkdir(0o700)
    (folder / "notes.txt").write_text("mine" * 2000)
    for age, name in enumerate("abcd"):
        cache_folder.write(folder, name, bytes(1000))
        os.utime(next(folder.glob(f"{name}.*")), (age, age))
    assert cache_folder.read(folder, "a")
    cache_folder.write(folder, "e", bytes(1000))
    cache_folder.write(folder, "huge", bytes(2000))
    assert sorted(path.stem for path in folder.iterdir()) == [*"acde", "notes"]


def test_many_writers_and_deletions_at_once_never_give_a_wrong_entry(folder, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 10**6)

    def work(number):
        name = str(number % 7)
        cache_folder.write(folder, name, content := name.encode() * 200_000)
        if number % 50 == 0:
            shutil.rmtree(folder, ignore_errors=True)
        return {None: "missing", content: "right"}.get(cache_folder.read(folder, name), "wrong")

    with ThreadPoolExecutor(8) as pool:
        assert {*pool.map(work, range(400))} - {"missing"} == {"right"}
