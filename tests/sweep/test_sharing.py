"""Agents that meet the same seeds share the drawing of contexts and the search for the optimum."""

import numpy as np
import pytest
import xarray as xr

import dmnl_jax as dj
from dmnl_jax.compilation import batch_sizes
from dmnl_jax.simulation import executor
from tests.sweep.common import assert_same_runs, spec

AGENTS = ["ofu-dmnl", "ofu-mnl-plus", "random"]
CONTENT = spec({"switch_every": 40, "feedback_delay": 2}, agents=AGENTS, horizon=1500, points=70)


@pytest.fixture
def drawn(monkeypatch):
    """The number of scenes in each block that is drawn."""
    draw, counts = executor._Staging.draw, []

    def counted(self, played, end):
        counts.append((end - played) * len(self.batch[-1]))
        return draw(self, played, end)

    monkeypatch.setattr(executor._Staging, "draw", counted)
    monkeypatch.setattr("dmnl_jax.simulation.resources.cores", lambda: 2)
    return counts


@pytest.mark.slow
def test_each_scene_is_drawn_once_and_each_agent_runs_as_it_would_alone(drawn):
    together = dj.run_sweep(CONTENT)
    assert sum(drawn) == 1500 * 32  # 31 seeds, and one place of padding.
    alone = dj.run_sweep(CONTENT | {"agents": AGENTS[:1]})
    assert sum(drawn) == 2 * 1500 * 32  # One agent needs as many as three.
    assert_same_runs(together.isel(agent=[0]), alone)
    best = (together["regret"] + together["reward"]).to_numpy()
    np.testing.assert_allclose(best[1:], best[:2], rtol=1e-6)


@pytest.mark.slow
def test_agents_that_were_stopped_at_different_rounds_resume_to_the_same_bits(drawn, tmp_path):
    def interrupt(step, done, total):
        if done > total / 15:  # Past two switches, with a checkpoint every other round.
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dj.run_sweep(CONTENT, tmp_path, checkpoint_seconds=1e-4, progress=interrupt)
    next(tmp_path.glob("store/checkpoint-1-*")).unlink()
    xr.testing.assert_identical(dj.run_sweep(CONTENT, tmp_path), dj.run_sweep(CONTENT))


def test_nothing_is_shared_that_would_not_fit_the_budget(drawn):
    dj.run_sweep(spec(agents=["ofu-dmnl", "random"]), memory=batch_sizes.STAGED_BYTES)
    assert not drawn
