"""Sizes, types and files at the edge of what works: each works, or is refused in words."""

import json
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.cli import terminal

ENV = dj.Synthetic(num_items=4, assortment_size=2, dim=2)
CONTEXT = dj.Context(np.eye(4, 2), np.arange(4))

HUGE = {
    "dj.LiveAgent(dj.AdaptiveDMNL(), problem(num_ids=10**12))": "num_ids",
    "dj.LiveAgent(dj.AdaptiveDMNL(), problem(num_ids=10**8))": "num_ids",
    "dj.LiveAgent(dj.Random(), problem(num_users=10**9))": "num_users",
    "dj.LiveAgent(dj.NeuralDMNL(history=10**8), problem())": "history",
    "dj.LiveAgent(dj.UCBMNL(), problem(horizon=10**9))": "horizon",
    "dj.check_agent(dj.NeuralDMNL(history=10**8))": "history",
    "dj.simulate(env, dj.NeuralDMNL(history=10**8), 10, 2)": "history",
    "dj.simulate(env, dj.NeuralDMNL(history=10**8), 10, 2, memory=1e12)": "history",
    "dj.rollout(env, dj.NeuralDMNL(history=10**8), 10)": "history",
    "dj.simulate(dj.Synthetic(num_users=10**8), dj.AdaptiveDMNL(), 10, 2)": "num_users",
    "dj.simulate(env, dj.Random(), 100, 10**12)": "seeds",
    "dj.simulate(env, dj.Random(), 100, 10**30)": "seeds",
    "dj.simulate(env, dj.Random(), 100, range(10**9))": "seeds",
    "dj.simulate(env, dj.Random(), 100, 5 * 10**6)": "seeds",
    "dj.run_sweep({'seeds': range(10**12)}, 'out')": "seeds",
    "dj.run_sweep({'seeds': 10**12}, 'out')": "seeds",
}
UNDER_A_CAP = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
from dataclasses import replace
import dmnl_jax as dj
env, problem = dj.Synthetic(), lambda **sizes: replace(env.problem, **sizes)
for call in sys.argv[1:]:
    try:
        eval(call)
    except dj.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux holds a process to the cap.")
def test_a_huge_size_is_refused_by_its_name(tmp_path):
    command = [sys.executable, "-c", UNDER_A_CAP, *HUGE]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=300)
    assert done.returncode == 0, done.stderr[-2000:]
    for refusal, name in zip(done.stdout.splitlines(), HUGE.values(), strict=True):
        assert name in refusal


@dj.pytree
class Counts:
    dtype: str = "int32"
    step: float = 1
    nothing: float = np.nan

    def init(self, problem):
        return {"seen": jnp.zeros(3, self.dtype), "rounds": 0}

    def select(self, key, state, context):
        return jnp.arange(2)

    def update(self, state, context, assortment, choice):
        step = jnp.asarray(self.step, float if self.dtype == "int32" else self.dtype)
        return {"seen": state["seen"] + step, "rounds": state["rounds"] + 1}


@pytest.mark.parametrize(
    "play",
    [
        lambda: dj.simulate(ENV, Counts(), 5, 2),
        lambda: dj.rollout(dj.Synthetic(assortment_size=2, feedback_delay=2), Counts(), 5),
        lambda: dj.LiveAgent(Counts(), ENV.problem).update(CONTEXT, [0, 1], 0),
        lambda: dj.LiveAgent(Counts(), ENV.problem).warm_start(
            dj.rollout(ENV, dj.Random(), 5).to_log()
        ),
    ],
)
def test_a_state_that_changes_its_type_is_refused_by_its_leaf(play):
    with pytest.raises(dj.InputError, match=r"'seen'\] of int32\[3\] became float32\[3\]"):
        play()


@pytest.mark.parametrize("dtype", ["bfloat16", "float8_e5m2", "float8_e4m3fn", "float16"])
def test_whatever_is_saved_loads(dtype, tmp_path):
    live = dj.LiveAgent(Counts(dtype), ENV.problem)
    live.update(CONTEXT, [0, 1], 0)
    live.save(tmp_path / "agent.npz")
    seen = dj.LiveAgent.load(tmp_path / "agent.npz", agent=Counts(dtype)).state["seen"]
    assert seen.dtype == dtype and seen.tolist() == [1, 1, 1]


@pytest.fixture
def held_open(monkeypatch):
    """Names of files that cannot be replaced, as on Windows while a program has them open."""
    names, replace = set(), Path.replace

    def refusing(self, target):
        if Path(target).name in names:
            raise PermissionError(13, "Access is denied", str(target))
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", refusing)
    return names


def test_a_save_that_cannot_replace_its_file_leaves_the_old_one(held_open, tmp_path):
    live = dj.LiveAgent(Counts("float32"), ENV.problem)
    live.save(tmp_path / "agent.npz")
    live.update(CONTEXT, [0, 1], 0)
    held_open.add("agent.npz")
    with pytest.raises(PermissionError, match=r"agent\.npz"):
        live.save(tmp_path / "agent.npz")
    (kept,) = tmp_path.iterdir()
    assert dj.LiveAgent.load(kept, agent=Counts("float32")).state["rounds"] == 0


def test_a_table_that_is_open_costs_no_run(held_open, tmp_path):
    held_open.add("summary.csv")
    spec = {"horizon": 5, "seeds": 2, "agents": ["random"]}
    with pytest.raises(PermissionError, match=r"summary\.csv"):
        dj.run_sweep(spec, tmp_path)
    held_open.clear()
    dj.run_sweep(spec, tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["runs_computed"] == 0


@dj.pytree
class Tiny(dj.Synthetic):
    def observe(self, key, truth, round):
        context = super().observe(key, truth, round)
        return dj.Context(context.features * 1e-20, context.categories)


@pytest.mark.slow
def test_features_too_small_to_learn_get_a_warning():
    agent, features = dj.AdaptiveDMNL(), np.eye(4, 2) * [1, 1e-21]
    log = dj.rollout(ENV, dj.Random(), 9).to_log()
    catalog = dj.Catalog(dj.Context(features, np.arange(4)), [1, 1], num_items=4, assortment_size=2)
    for play in (
        lambda: dj.LiveAgent(agent, ENV.problem).select(dj.Context(features, np.arange(4))),
        lambda: dj.LiveAgent(agent, ENV.problem).warm_start(log.assign(x1=log["x1"] * 1e-19)),
        lambda: dj.simulate(catalog, dj.Random(), 2, 1),
        lambda: dj.simulate(Tiny(), dj.Random(), 2, 1),
    ):
        with pytest.warns(dj.ResultWarning, match="may never be learned"):
            play()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dmnl_jax.ResultWarning")
def test_features_just_above_the_warning_are_learned_as_in_any_units():
    log, weights = dj.rollout(ENV, dj.Random(), 300).to_log(), []
    for unit in (1, 3e-15):
        live = dj.LiveAgent(dj.AdaptiveDMNL(), ENV.problem)
        live.warm_start(log.assign(x1=log["x1"] * unit))
        weights.append(live.state.weights * np.array([1, unit, 1]))
    np.testing.assert_allclose(*weights, rtol=1e-3)


def test_the_terminal_gets_no_escape_code(capsys):
    terminal.say("a\x1b]0;title\x07b\r\u202e")
    assert capsys.readouterr().out == "a\\x1b]0;title\\x07b\\r\\u202e\n"
