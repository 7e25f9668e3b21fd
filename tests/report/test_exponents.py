import numpy as np
import pytest
import xarray as xr

import dmnl_jax as dj
from tests.sweep.common import spec

ROUNDS = np.array([10, 100, 1000, 10_000])


def as_results(regret):
    """`regret` is over (agent, seed, round)."""
    names = [f"a{number}" for number in range(len(regret))]
    runs = {"regret": (("agent", "seed", "round"), regret), "optimum": "exact"}
    runs |= {"reward": runs["regret"], "finite": (("agent", "seed"), ~np.isnan(regret[..., 0]))}
    coords = {"agent": names, "name": ("agent", names), "round": ROUNDS, "horizon": ROUNDS[-1]}
    return xr.Dataset(runs, coords)


@pytest.mark.parametrize(("seeds", "shared", "own"), [(8, 0.3, 0.1), (32, 0.6, 0.05), (64, 0, 0.4)])
def test_the_interval_covers_a_known_exponent_in_95_percent_of_trials(rng, seeds, shared, own):
    """A seed's luck is shared by all its points, and drifts from one to the next."""
    luck = rng.lognormal(-(shared**2) / 2, shared, (400, seeds, 1))
    drift = rng.lognormal(-(own**2) / 2, own, (400, seeds, 4)).cumprod(-1)
    table = dj.fit_exponent(as_results(3 * ROUNDS**0.5 * luck * drift))
    covers = (table["exponent_ci_low"] <= 0.5) & (table["exponent_ci_high"] >= 0.5)
    assert 0.92 <= covers.mean() <= 0.98


def test_the_fit_is_numpys_on_the_seeds_that_did_not_fail(rng):
    regret = ROUNDS**0.7 * rng.lognormal(0, 0.3, (2, 9, 4))
    regret[0, 4], regret[1] = np.nan, 0
    with pytest.warns(dj.ResultWarning, match="No exponent is given for a1"):
        table = dj.fit_exponent(as_results(regret))
    slope, level = np.polyfit(np.log(ROUNDS), np.log(np.nanmean(regret[0], 0)), 1)
    found = table.loc[0, ["seeds", "exponent", "coefficient"]].tolist()
    assert found == pytest.approx([8, slope, np.exp(level)]) and np.isnan(table["exponent"][1])


def test_the_random_agents_regret_is_linear_and_a_plot_shows_its_line():
    environment = {"dim": [2, 3], "diversity_weight": [0.1, 0.5]}
    content = spec(environment, agents=["random"], horizon=1000, points=[10, 100])
    results = dj.run_sweep(content)
    in_time, in_dim = dj.fit_exponent(results), dj.fit_exponent(results, along="dim")
    assert ((in_time["exponent_ci_low"] < 1) & (in_time["exponent_ci_high"] > 1)).all()
    low, high = results["regret"].sel(round=1000, diversity_weight=0.5).mean("seed")[0].to_numpy()
    assert in_dim["exponent"][1] == pytest.approx(np.log(high / low) / np.log(1.5), 1e-4)
    assert len(in_time) == 4 and "dim" not in in_dim

    assert dj.fit_exponent(results.sel(agent="random")).equals(in_time)

    figure = dj.plot(results.sel(dim=2, diversity_weight=0.1), exponents=True)
    figure.draw_without_rendering()
    (panel,), law = figure.axes, in_time.iloc[0]
    x, y = panel.lines[1].get_data()
    np.testing.assert_allclose(y, law["coefficient"] * x ** law["exponent"])
    assert panel.get_xscale() == panel.get_yscale() == "log"
    assert {"10", "1,000"} <= {label.get_text() for label in panel.get_xticklabels()}
    name, exponent, *_ = panel.get_legend().texts[0].get_text().split()
    assert name == "Random" and float(exponent[1:]) == pytest.approx(law["exponent"], abs=1e-3)
    for along, words in [("seed", "axis 'seed'"), ("num_items", "axis 'num_items'")]:
        with pytest.raises(dj.InputError, match=words):
            dj.fit_exponent(results, along)
