"""Arrays of settings: `simulate` pairs them, a sweep crosses them unless told, and both say so."""

import tomllib

import numpy as np
import pytest
import tomli_w

import dmnl_jax as dj
from tests.cli.test_commands import dmnl  # noqa: F401
from tests.sweep.common import ENVIRONMENT, computed, spec, written

RADII, RIDGES = [0.1, 0.1, 0.9], [1.0, 5.0, 1.0]
AGENT = {"kind": "ofu-dmnl", "radius": RADII, "regularization": RIDGES}
PAIRED = AGENT | {"paired": ["radius", "regularization"]}


@pytest.mark.slow
def test_a_paired_sweep_is_what_simulate_runs(tmp_path, dmnl):  # noqa: F811
    agent = dj.OFUDMNL(radius=np.array(RADII), regularization=np.array(RIDGES))
    trace = dj.simulate(dj.Synthetic(**ENVIRONMENT), agent, 100, 4, points=5)
    results = dj.run_sweep(content := spec(seeds=4, agents=[PAIRED]), tmp_path / "out")
    np.testing.assert_allclose(results.regret, trace.regret, atol=1e-4)
    assert trace.grid == "regularization paired with radius, which makes 3 combinations."
    for found in (trace, results):
        assert dj.summarize(found)[["radius", "regularization"]].T.to_numpy().tolist() == [
            RADII,
            RIDGES,
        ]
    assert "radius = 0.9" in dj.plot(trace).axes[2].get_title() and trace.grid in repr(trace)
    _, out, _ = dmnl(f"run {written(tmp_path / 'spec.toml', content).name} --out out")
    assert "ofu-dmnl: radius paired with regularization, which makes 3" in out
    assert computed(tmp_path / "out") == 0


def test_a_sweep_says_that_it_crosses_arrays():
    agent = dj.OFUDMNL(radius=np.array([0.1, 0.9]), regularization=np.array([1.0, 5.0]))
    with pytest.warns(dj.ResultWarning, match="crosses the arrays regularization and radius"):
        results = dj.run_sweep(spec(seeds=4, agents=[agent]))
    assert results.sizes["agent"] == 4 and "crossed with radius, which makes 4" in results.grid


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weights", "axis"), [([0.2, 0.4, 0.6], "diversity_weight"), ([0.2, 0.2, 0.6], "pair")]
)
def test_an_environments_paired_settings_share_an_axis(weights, axis):
    rhos = [0.3, 0.8, 0.8]
    table = {"diversity_weight": weights, "outside_weight": [1.0, 2.0], "diversity": {"rho": rhos}}
    results = dj.run_sweep(spec(table | {"paired": ["diversity_weight", "rho"]}, seeds=4))
    assert results.regret.dims == ("agent", axis, "outside_weight", "seed", "round")
    lists = {"diversity_weight": np.c_[weights], "diversity": dj.ExponentialDecay(np.c_[rhos])}
    env = dj.Synthetic(**ENVIRONMENT, **lists, outside_weight=np.array([1.0, 2.0]))
    trace = dj.simulate(env, dj.OFUDMNL(), 100, 4, points=5)
    np.testing.assert_allclose(results.regret[0], trace.regret, atol=1e-4)
    assert "paired with diversity_weight, crossed with outside_weight" in trace.grid
    assert dj.summarize(results)["rho"].tolist() == np.repeat(rhos, 2).tolist()
    assert dj.plot(trace, x="outside_weight").axes[0].lines[0].get_xdata().tolist() == [1, 2]
    with pytest.raises(dj.InputError, match="rho repeats its values"):
        dj.plot(results, x="rho")


def test_tuning_picks_one_of_the_pairs():
    tuned = dj.tune(spec(seeds=4, agents=[PAIRED]))
    (chosen,) = tomllib.loads(tomli_w.dumps(tuned.spec))["agents"]
    assert "best of 3" in tuned.report and "paired" not in chosen
    assert (chosen["radius"], chosen["regularization"]) in zip(RADII, RIDGES, strict=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"paired": "radius"}, "two or more"),
        ({"paired": ["radius", "step_size"]}, "Unknown list to pair 'step_size'"),
        ({"radius": [0.1, 0.2]}, "one length"),
        ({"regularization": [1.0, 1.0, 2.0]}, "a combination twice"),
        ({"paired": None}, "radius lists a value twice"),
    ],
)
def test_bad_pairs_are_refused(changes, message):
    with pytest.raises(dj.InputError, match=message):
        dj.run_sweep(spec(agents=[PAIRED | changes]))
