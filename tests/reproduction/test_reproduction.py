from pathlib import Path

import pytest
import xarray as xr
from scipy import stats

from dmnl_jax.reproduction import comparisons
from dmnl_jax.reproduction.candidates import candidates, widened
from dmnl_jax.reproduction.experiments import reproduce_paper
from dmnl_jax.sweep.resolving import resolve
from dmnl_jax.sweep.run import Runner


@pytest.mark.parametrize(
    ("gaps", "verdict"),
    [
        ([2, 3], "holds"),
        ([2, 0], "not shown: holds in 1, within noise in 1 of 2"),
        ([2, -2], "does not hold: holds in 1, reversed in 1 of 2"),
    ],
)
def test_a_verdict_follows_the_paired_intervals(rng, gaps, verdict):
    ours, noise = rng.uniform(5, 50, (2, 20)), rng.normal(size=20)
    rival = ours + [gap + noise - noise.mean() for gap in gaps]
    coords = {"agent": ["ofu-dmnl", "mmr"], "N": [10, 20], "seed": range(20)}
    regret = xr.DataArray([ours, rival], coords).expand_dims(round=[9], axis=-1)
    finding = comparisons._beats(xr.Dataset({"regret": regret}, {"horizon": 9}), "N", "mmr", "Less")
    margin = stats.ttest_rel(rival[0], ours[0]).confidence_interval().high - 2
    assert finding.verdict == verdict and f"N = 10: 2.0 ± {margin:.1f}" in finding.measurement


def test_a_range_grows_past_the_edges_that_won():
    table = candidates("ucb-mnl", dim=5, size=5)
    variants = resolve({"agents": [table]}, Path.cwd()).agents
    assert len(variants) == 12
    longer = widened(table, variants[-1])
    assert (longer["regularization"], longer["radius"]) == ([5, 20, 80, 320], [0, 0.3, 1, 3, 9])
    assert widened(table, variants[4]) == table  # A radius of 0 is a natural end.


def test_a_preview_of_one_experiment_is_drawn_and_judged(tmp_path):
    assert "holds under Assumption 1" in reproduce_paper(Runner(), tmp_path, True, None, ["greedy"])
    assert "settles no claim" in (tmp_path / "findings.md").read_text()
    assert (tmp_path / "greedy.png").exists()
