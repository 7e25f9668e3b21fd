"""How work is laid out for a GPU. Plans need no device, and a CPU plays the GPU's form."""

import dataclasses
import itertools
import os
import subprocess
import sys
from concurrent.futures import Future

import jax
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.compilation import forms
from dmnl_jax.simulation import executor, plans
from dmnl_jax.simulation.blocks import FixedLoop
from dmnl_jax.simulation.executor import Progress
from dmnl_jax.simulation.resources import Resources
from dmnl_jax.simulation.simulate import experiment_of
from dmnl_jax.simulation.trace import recorded_rounds
from dmnl_jax.stored.batches import portable
from tests import plugins
from tests.simulation.test_forms import TINY, job_of
from tests.simulation.test_python_agent import Scripted

PLAYED = []


@dj.pytree
class Counts(plugins.FirstItems):
    def select(self, key, state, context):
        jax.debug.callback(lambda: PLAYED.append(1))
        return super().select(key, state, context)


def plan_for(env, seeds, gpus=1):
    wanted = experiment_of(env, dj.OFUDMNL(), 100, np.arange(seeds, dtype=np.uint32))
    return plans.make_plans([wanted], Resources("gpu", gpus, 30 * 10**9))[0]


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "points"), [(32, 1), (37, 5)])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_no_round_is_played_for_nothing(gpu_form, wrap, horizon, points):
    PLAYED.clear()
    finite = wrap(lambda: dj.simulate(TINY, Counts(), horizon, 1, points=points).finite)()
    assert finite.all()
    jax.effects_barrier()
    assert len(PLAYED) == horizon


def test_fixed_loops_reach_every_stop(rng):
    for horizon, points, longest in rng.integers(1, [5000, 120, 33], (200, 3)):
        stops = recorded_rounds(horizon, points)
        gaps = np.diff(stops, prepend=0)
        known, repeated = FixedLoop.between(stops, longest), FixedLoop.repeated(stops, longest)
        assert max(known.block, repeated.block) <= longest
        assert known.rounds <= gaps.min() and known.rounds + known.singles == gaps.max()
        assert (gaps % repeated.rounds).max() <= repeated.singles
    assert FixedLoop.repeated(recorded_rounds(10_000, 100), 32) == FixedLoop(25, 1, 0, True)


@pytest.mark.slow
def test_a_checkpoint_from_any_round_goes_on_in_the_gpus_form():
    job = job_of(TINY, dj.Random())
    (halfway,) = executor.work([(dataclasses.replace(job, rounds=np.int32([7])), Progress())], 60)
    start = dataclasses.replace(portable(halfway), records=None)
    wide = dataclasses.replace(job, form=forms.Form.ACCELERATOR)
    found, expected = (executor.work([(each, start)], 60)[0].records for each in (wide, job))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_small_job_is_not_padded_and_several_gpus_take_whole_batches():
    small = plan_for(dj.Synthetic(dim=384), 2)
    assert small.places.shape == (1, 1, 2) and small.batch_bytes("gpu") < 0.2e9
    shapes = [plan_for(TINY, seeds, gpus=8).places.shape for seeds in (256, 512, 4096)]
    assert shapes == [(1, 1, 256), (2, 1, 256), (8, 1, 512)]


def test_a_batch_stays_on_one_device_and_shares_it_with_none():
    job, slots, live = job_of(TINY, dj.Random()), {}, {}
    jobs = [dataclasses.replace(job, rounds=np.int32([length])) for length in (1, 4, 2, 3, 1)]

    def submit(group, slot):
        ((job, progress),) = group
        assert slots.setdefault(id(job), slot) == slot and live.setdefault(slot, job) is job
        if progress.round + 1 == job.rounds[-1]:
            del live[slot]
        (future := Future()).set_result([Progress(progress.round + 1)])
        return future

    groups = [([number], [(job, Progress())]) for number, job in enumerate(jobs)]
    assert len(list(executor.schedule(groups, submit, lambda: 2))) == 11
    assert set(slots.values()) == {0, 1}


@pytest.mark.slow
def test_a_large_state_does_not_lengthen_a_slice_on_a_gpu(gpu_form, monkeypatch):
    monkeypatch.setattr(executor, "BYTES_PER_SECOND", 1e-9)
    monkeypatch.setattr(executor.time, "perf_counter", itertools.count().__next__)
    job = job_of(TINY, dj.Random(), horizon=3200)
    assert executor.work([(job, Progress())], 0.5)[0].round == 512
    heavy = dataclasses.replace(job, preflight=dataclasses.replace(job.preflight, turn_work=1e12))
    assert executor.work([(heavy, Progress())], 0.5)[0].round == 32


@pytest.mark.slow
def test_the_check_adds_the_cpu_to_the_platforms_named():
    program = """
import jax
from dmnl_jax.checks import device_check
device_check.allow_the_cpu()
assert jax.config.jax_platforms == "cuda,cpu"
"""
    environment = os.environ | {"JAX_PLATFORMS": "cuda"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)


def test_stored_runs_are_played_again_on_the_device_named(tmp_path, monkeypatch):
    used, play = [], executor.run_locally
    spec = {"environment": TINY, "agents": [dj.PythonAgent(Scripted)], "horizon": 5, "seeds": 1}
    dj.run_sweep(spec, tmp_path)
    monkeypatch.setattr(
        executor, "run_locally", lambda *given: used.append(given[1]) or play(*given)
    )
    monkeypatch.setattr("dmnl_jax.core.jax_settings.default_devices", list)
    dj.run_sweep(spec, tmp_path, device="cpu:0")
    assert [resources.devices for resources in used] == [(jax.devices()[0],)] * 2
