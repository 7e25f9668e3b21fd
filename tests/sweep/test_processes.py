"""Sweeps in other processes: killed, on several devices, and on a cluster."""

import contextlib
import json
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import time

import distributed
import jax
import numpy as np
import pytest
import xarray as xr

import dmnl_jax as dj
from dmnl_jax.core.errors import ClusterError
from dmnl_jax.sweep import cluster
from tests import plugins
from tests.sweep.common import assert_same_runs, forked, spec, start, written

FOUR_DEVICES = {"JAX_NUM_CPU_DEVICES": "4"}


def wait_for_new_work(process, folder, errors):
    """Return once the process has saved something new, so that it is in the thick of the sweep."""
    since, deadline = time.time(), time.time() + 120
    while process.is_alive() and time.time() < deadline:
        for entry in os.scandir(folder / "store") if (folder / "store").exists() else ():
            with contextlib.suppress(FileNotFoundError):
                if entry.name.startswith(("check", "done")) and entry.stat().st_mtime > since:
                    return
        time.sleep(0.005)
    pytest.fail(f"The sweep saved nothing: {errors.read_text()}")


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_sweep_killed_ten_times_ends_with_the_same_bits(tmp_path, rng):
    content = spec(
        {"diversity_weight": [0.3, 0.6]}, horizon=12_000, seeds=509, agents=["ofu-dmnl", "random"]
    )
    expected, out = dj.run_sweep(content), tmp_path / "out"
    arguments = ("run", written(tmp_path / "spec.toml", content), "--out", out)
    endings = [(signal.SIGKILL, -9)] * 10 + [(signal.SIGTERM, 143), (signal.SIGINT, 130)]
    for number, status in endings:
        process = forked(*arguments, "--checkpoint-seconds", 0.01, errors=tmp_path / "errors")
        wait_for_new_work(process, out, tmp_path / "errors")
        time.sleep(rng.uniform(0, 0.1))
        os.kill(process.pid, number)
        process.join()
        errors = (tmp_path / "errors").read_text()
        assert process.exitcode == status and "Traceback" not in errors
        assert number == signal.SIGKILL or "the same command resumes" in errors
    xr.testing.assert_identical(dj.run_sweep(content, out), expected)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_killed_sweep_of_an_environment_that_reacts_ends_with_the_same_bits(tmp_path):
    environments = {
        "kind": ["synthetic", "tests.plugins:Restocked"],
        "loyalty": 2.0,
        "feedback_delay": 3,
    }
    content = spec(environments, horizon=60_000, seeds=32, agents=["ofu-mnl-plus", "random"])
    expected, out = dj.run_sweep(content), tmp_path / "out"
    arguments = ("run", written(tmp_path / "spec.toml", content), "--out", out)
    for _ in range(3):
        process = forked(*arguments, "--checkpoint-seconds", 0.01, errors=tmp_path / "errors")
        wait_for_new_work(process, out, tmp_path / "errors")
        os.kill(process.pid, signal.SIGKILL)
        process.join()
    assert list(out.glob("store/checkpoint-*"))

    def interrupt(step, done, total):
        if done > 0.6 * total:  # In the second environment.
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dj.run_sweep(content, out, checkpoint_seconds=0.01, progress=interrupt)
    assert list(out.glob("store/checkpoint-[23]-*")) and expected["finite"].all()
    xr.testing.assert_identical(dj.run_sweep(content, out), expected)


@pytest.mark.slow
def test_four_devices_give_the_runs_of_one(tmp_path):
    path = written(tmp_path / "spec.toml", spec())
    with start("run", path, "--out", tmp_path, env=os.environ | FOUR_DEVICES) as process:
        assert process.wait() == 0, process.stderr.read()
    assert len(json.loads((tmp_path / "run.json").read_text())["devices"]) == 4
    assert_same_runs(xr.load_dataset(tmp_path / "results.nc"), dj.run_sweep(spec()))


OWN_MODULE = """
import jax
import dmnl_jax as dj
import beside_it

@dj.pytree
class Mine(dj.OFUMNLPlus):
    def select(self, key, state, context):
        return beside_it.same(super().select(key, state, context))

@dj.pytree
class Logit:
    def probabilities(self, utilities, offer):
        return jax.nn.softmax(jax.numpy.append(utilities, 0))[:-1]
"""


@contextlib.contextmanager
def local_cluster(**options):
    workers = distributed.LocalCluster(
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
            "allowed_failures": 1,
        },
        **options,
    )
    with workers, distributed.Client(workers, timeout=5) as client:
        yield client


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_runs(tmp_path):
    # The workers cannot import these modules, so they have to travel with the tasks.
    (tmp_path / "only_here.py").write_text(OWN_MODULE)
    (tmp_path / "beside_it.py").write_text("def same(value): return value")
    content = spec({"users": "only_here:Logit"}, horizon=1000, agents=["only_here:Mine"])
    with local_cluster(n_workers=2) as client:
        alive = list(client.run(os.getpid).values())

        def kill_one(step, done, total):
            if len(alive) == 2 and 0.2 * total < done < total:
                os.kill(alive.pop(), signal.SIGKILL)

        options = {"client": client, "checkpoint_seconds": 0.02, "progress": kill_one}
        results = dj.run_sweep(
            written(tmp_path / "spec.toml", content), tmp_path / "out", **options
        )
    assert len(alive) == 1
    assert_same_runs(results, dj.run_sweep(spec(horizon=1000, agents=["ofu-mnl-plus"])))


@pytest.mark.slow
def test_a_cluster_runs_environments_that_react():
    environments = {"kind": ["synthetic", plugins.Restocked], "loyalty": 2.0, "feedback_delay": 3}
    content = spec(environments, seeds=4, agents=["random"])
    with local_cluster(n_workers=1) as client:
        found = dj.run_sweep(content, client=client, checkpoint_seconds=1e-4)
    assert_same_runs(found, dj.run_sweep(content))


@pytest.mark.slow
def test_a_function_is_compiled_once_and_a_catalog_is_sent_once(rng, monkeypatch):
    table = dj.Context(rng.uniform(-0.5, 0.5, (50_000, 2)), rng.integers(0, 3, 50_000))
    env = dj.Catalog(table, [1.0, 0], num_items=3, assortment_size=1, diversity=lambda offer: 1.0)
    content, sizes = {"horizon": 300, "seeds": 2, "environment": env, "agents": ["random"]}, []
    with local_cluster(n_workers=1, memory_limit="3GB") as client:
        submit = client.submit

        def measured(function, *arguments, **options):
            sizes.append(len(pickle.dumps(arguments)))
            return submit(function, *arguments, **options)

        monkeypatch.setattr(client, "submit", measured)
        assert dj.run_sweep(content, client=client, checkpoint_seconds=1e-4)["finite"].all()

        def compilations():
            from dmnl_jax.compilation import programs

            return programs.entries.cache_info().misses

        assert list(client.run(compilations).values()) == [2]  # The scenes, and the agent.
        assert cluster.resources(client, 2 * 10**9).memory == 1.5e9
    assert len(sizes) > 20 and np.count_nonzero(np.array(sizes) > 100_000) == 2  # Two columns.


@dj.pytree
class Deadly(plugins.FirstItems):
    client_process: int = 0

    def init(self, problem):
        if os.getpid() != self.client_process:
            os._exit(1)
        return super().init(problem)


@pytest.mark.slow
def test_a_failing_cluster_ends_in_a_message_and_keeps_its_work(tmp_path):
    with local_cluster(n_workers=1) as client:
        with pytest.raises(ClusterError, match="Workers kept dying"):
            dj.run_sweep(spec(agents=[Deadly(client_process=os.getpid())], seeds=1), client=client)

        def lose_scheduler(step, done, total):
            if done and client.cluster.status.name == "running":
                client.cluster.close()

        content = spec(agents=[plugins.FirstItems()], seeds=1, horizon=10**7)
        with pytest.raises(ClusterError, match="scheduler was lost"):
            dj.run_sweep(
                content, tmp_path, client=client, checkpoint_seconds=0.5, progress=lose_scheduler
            )
    assert list(tmp_path.glob("store/checkpoint-*"))


def test_workers_take_on_jaxs_settings_and_a_lost_scheduler_ends_a_fetch(monkeypatch):
    content, ended = spec(agents=[plugins.TellsPrecision()], seeds=1, horizon=20), threading.Event()
    with local_cluster(n_workers=1) as client:
        with jax.default_matmul_precision("highest"):
            assert dj.run_sweep(content, client=client)["finite"].all()

        async def lost_while_fetching(future, *_, **__):
            client.status = "connecting"
            raise distributed.comm.core.CommClosedError

        def sweep():
            with pytest.raises(ClusterError, match="scheduler was lost"):
                dj.run_sweep(content, client=client)
            ended.set()

        with monkeypatch.context() as patch:
            patch.setattr(distributed.Future, "_result", lost_while_fetching)
            threading.Thread(target=sweep, daemon=True).start()
            has_ended, client.status = ended.wait(60), "running"
    assert has_ended


@pytest.mark.slow
def test_a_sweep_runs_on_the_devices_named_and_no_other(tmp_path):
    program = f"""
import dmnl_jax as dj, json
from dmnl_jax.cli.main import app
from dmnl_jax.simulation.jobs import Job

used, program = set(), Job.program
Job.program = lambda job, device: used.add(device.id) or program(job, device)
flags = "--agents random --horizon 20 --seeds 8 --num-items 5 --device cpu:1,cpu:3 --out"
app(["run", *flags.split(), {str(tmp_path)!r}], standalone_mode=False)
assert used == {{1, 3}}, used
"""
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | FOUR_DEVICES)
    devices = json.loads((tmp_path / "run.json").read_text())["devices"]
    assert [device.split()[0] for device in devices] == ["cpu:1", "cpu:3"]


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_check_compares_another_device_with_the_cpu():
    with start(
        "check", "--device", "cpu:2", "--agents", "random", env=os.environ | FOUR_DEVICES
    ) as process:
        output, errors = process.communicate()
    assert process.returncode == 0 and "No GPU is being checked" in errors
    assert re.search(r"cpu:2, 64 runs.*speeds cross at.*random +agree +64 of 64", output, re.DOTALL)
