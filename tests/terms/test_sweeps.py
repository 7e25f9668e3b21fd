import dataclasses
import tomllib

import numpy as np
import pytest
import tomli_w

import dmnl_jax as dj
from dmnl_jax.sweep.resolving import resolve
from tests.terms.test_agents import ENV

SPEC = tomllib.loads("""
horizon = 50
seeds = 2
points = 2
agents = [{ kind = "adaptive-dmnl" }]

[environment]
num_items = 7
assortment_size = 3
dim = 3
base_utility = -1.0
norm_bound = 3.0
attributes = { genre = 4, brand = 3 }
diversity_weight = { genre = 1.0, brand = [-1.0, 0.5] }

[environment.diversity]
kind = "by-attribute"
genre = { rho = [0.6, 0.9], normalize = false }
brand = { rho = 0.6, normalize = false }
""")


def test_a_terms_weight_and_settings_are_axes_and_its_estimate_is_in_every_output(tmp_path):
    results = dj.run_sweep(SPEC, tmp_path)
    estimates = dj.load_results(tmp_path)["diversity_weight_estimate"]
    assert estimates.dims == (
        "agent",
        "diversity_weight_brand",
        "genre_rho",
        "seed",
        "round",
        "term",
    )
    grid = dataclasses.replace(ENV, diversity_weight={"genre": 1.0, "brand": np.array([-1, 0.5])})
    trace = dj.simulate(grid, dj.AdaptiveDMNL(), 50, 2, points=2)
    assert list(trace.settings) == ["diversity_weight_brand"]
    for term, curves in trace.diversity_weight_estimate.items():
        np.testing.assert_allclose(estimates.sel(term=term, genre_rho=0.6)[0], curves, atol=1e-4)
        summary = dj.summarize(results).query("genre_rho == 0.6")
        column = f"diversity_weight_estimate_{term}"
        for table in (summary, dj.summarize(trace)):
            np.testing.assert_allclose(table[column], curves[..., -1].mean(-1), atol=1e-4)
    figure = dj.plot(results.sel(genre_rho=0.6), metric="diversity_weight_estimate")
    assert figure.axes[1].get_title() == "diversity_weight_brand = -1, term = genre"


@pytest.mark.parametrize("environment", [SPEC["environment"], ENV], ids=["table", "instance"])
def test_a_written_spec_names_the_same_environments(tmp_path, environment):
    spec = resolve(SPEC | {"environment": environment}, tmp_path)
    again = resolve(tomllib.loads(tomli_w.dumps(spec.written)), tmp_path)
    assert [each.key for each in again.environments] == [each.key for each in spec.environments]


@pytest.mark.slow
def test_environments_may_have_different_terms():
    kinds = {"kind": ["exponential", "learned-shape"]}
    table = {"num_items": 7, "assortment_size": 3, "dim": 3, "true_diversity": "exponential"}
    results = dj.run_sweep(SPEC | {"environment": table | {"diversity": kinds}})
    is_recorded = results["diversity_weight_estimate"].notnull().all(["agent", "seed", "round"])
    assert results["term"].to_numpy().tolist() == ["at_least_2", "at_least_3", "diversity"]
    assert is_recorded.to_numpy().tolist() == [[False, False, True], [True, True, False]]
