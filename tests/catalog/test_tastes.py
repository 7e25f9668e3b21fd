import numpy as np
import pandas as pd
import pytest
from scipy import special

import dmnl_jax as dj
from tests.cli.test_commands import dmnl  # noqa: F401

FILMS, RATERS, UNITS = 150, 120, np.array([1, 10, 0.1])


def rated(rng, spread=0.4):
    """Ratings, and each rater's true taste for the standardised features."""
    x, tastes = rng.normal(size=(FILMS, 3)), spread * rng.normal(size=(RATERS, 3))
    rater = np.arange(RATERS).repeat(rng.integers(1, 90, RATERS))
    film = rng.integers(FILMS, size=len(rater))
    mean = ((tastes[rater] + [0.5, -0.3, 0]) * x[film]).sum(1) + 0.5 * rng.normal(size=RATERS)[
        rater
    ]
    table = pd.DataFrame({"userId": [f"u{n}" for n in rater], "id": film, "mean": mean})
    table = table.join(pd.DataFrame(x * UNITS + 3, columns=list("abc")), on="id")
    return table.assign(rating=mean + rng.normal(size=len(mean)), genre=film % 4), tastes, x


@pytest.mark.parametrize("is_binary", [False, True])
def test_tastes_are_shrunk_so_that_they_are_calibrated(rng, is_binary):
    table, tastes, x = rated(rng)
    if is_binary:
        table["rating"] = 1 * (rng.random(len(table)) < special.expit(table["mean"]))
    catalog = dj.build_catalog(table, features=list("abc"))
    raters, films = [int(u[1:]) for u in catalog["user"].values], catalog["item"].astype(int)
    found, true = (
        catalog["taste"].values @ catalog["features"].values.T,
        tastes[raters] @ x[films].T,
    )
    # One Newton step on log odds stops short, so those tastes come out weaker than they are.
    assert 0.9 < np.sum(found * true) / np.sum(found**2) < (1.3 if is_binary else 1.1)
    assert np.corrcoef(found.ravel(), true.ravel())[0, 1] > (0.65 if is_binary else 0.85)
    counts = catalog["label_count"].values
    assert (np.diff(counts) <= 0).all() and found[counts < 6].std() < 0.6 * found[counts > 60].std()
    shuffled = dj.build_catalog(table.sample(frac=1, random_state=0), features=list("abc"))
    np.testing.assert_array_equal(shuffled["taste"], catalog["taste"])


def test_raters_who_agree_get_no_tastes_to_speak_of(rng):
    catalog = dj.build_catalog(rated(rng, 0.0)[0], features=list("abc"))
    assert (catalog["taste"].values @ catalog["features"].values.T).std() < 0.03


@pytest.mark.slow
def test_the_raters_become_the_visitors(rng, dmnl, tmp_path):  # noqa: F811
    table = rated(rng)[0].drop(columns="mean").rename(columns={"userId": "who"})
    table.to_csv(tmp_path / "ratings.csv", index=False)
    assert dmnl("catalog ratings.csv --out plain.nc")[0] == 0
    line = "run --real-users --horizon 5 --seeds 1 --agents random --catalog"
    assert "holds no tastes" in dmnl(f"{line} plain.nc")[2]
    assert "is assumed" in dmnl("catalog ratings.csv --user who")[1]
    assert dmnl(f"{line} catalog.nc")[0] == 0
    catalog = dj.build_catalog(table, user="who")
    env = dj.load_catalog(tmp_path / "catalog.nc", real_users=True, relevance_norm=2.0)
    state, context = dj.reset(env)
    theta = catalog["relevance_weights"].values
    expected = (theta + catalog["taste"].values[context.user_id]) * 2 / np.linalg.norm(theta)
    turn = dj.step(env, state, np.arange(5))[2]
    np.testing.assert_allclose(turn.true_weights[:-1], expected, rtol=1e-4)
    assert env.problem.num_users == RATERS and dj.load_catalog(catalog).problem.num_users is None
