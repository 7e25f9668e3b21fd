import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats

import dmnl_jax as dj
from dmnl_jax.catalog.quality import fit_qualities
from tests.cli.test_commands import dmnl  # noqa: F401
from tests.stored.test_samples import STORED


def labels(rng, count, spread):
    items = np.arange(count).repeat(rng.integers(1, 30, count))
    return rng.normal(size=count), rng.normal(0, spread, count), items


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e4])
def test_ratings_give_the_best_linear_predictor(rng, unit):
    relevance, own, items = labels(rng, 25, 0.5)
    ratings = 3 + (relevance + own)[items] + rng.normal(size=len(items))
    noise = pd.Series(ratings).groupby(items).transform(lambda y: y - y.mean())
    within, design = noise @ noise / (len(items) - 25), np.eye(25)[items]

    def covariance(spread):
        return spread**2 * design @ design.T + within * np.eye(len(items))

    def loss(pair):
        return -stats.multivariate_normal.logpdf(
            ratings, pair[0] + relevance[items], covariance(pair[1])
        )

    mean, spread = optimize.minimize(loss, [3, 0.5]).x
    residuals = linalg.solve(covariance(spread), ratings - mean - relevance[items])
    found = fit_qualities(unit * relevance, unit * ratings, items, is_binary=False)
    assert found.spread / unit == pytest.approx(spread, rel=1e-3)
    np.testing.assert_allclose(found.values / unit, spread**2 * design.T @ residuals, atol=1e-3)


@pytest.mark.parametrize("spread", [0, 1])
def test_likes_give_the_spread_and_calibrated_qualities(rng, spread):
    relevance, own, items = labels(rng, 3000, spread)
    likes = rng.random(len(items)) < special.expit((relevance + own - 1)[items])
    found = fit_qualities(relevance, likes.astype(float), items, is_binary=True)
    assert found.spread == pytest.approx(spread, abs=0.12)
    if spread:
        assert stats.linregress(found.values, own).slope == pytest.approx(1, abs=0.1)


def movielens(rng):
    genres = rng.choice(["Drama", "Comedy|Drama", "Horror|comedy", "(no genres listed)"], 60)
    titles = [
        f"{rng.choice(['Loud', 'Last', 'Old'])} {rng.choice(['River', 'Town'])} ({1950 + i})"
        for i in range(60)
    ]
    films = pd.DataFrame({"movieId": np.arange(60), "title": titles, "genres": genres})
    own, film = rng.normal(0, 0.5, 60), np.arange(60).repeat([1] * 10 + [200] * 50)
    rating = 3 + np.char.count(genres, "Drama")[film] + own[film] + rng.normal(size=len(film))
    columns = {"userId": rng.integers(0, 99, len(film)), "movieId": film, "rating": rating.round(1)}
    return pd.DataFrame(columns).assign(timestamp=10**9 + np.arange(len(film))), films, own


def test_ratings_and_genres_need_no_flags(rng):
    ratings, films, own = movielens(rng)
    catalog = dj.build_catalog(ratings, items=films)
    assert catalog.equals(dj.build_catalog(ratings, items=films, id="movieId", features=["genres"]))
    catalog = catalog.sel(item=np.arange(60).astype(str))
    assert catalog.sizes["feature"] == 4 and "Features: genres" in catalog.attrs["report"]
    quality, means = catalog["quality"].to_numpy(), ratings.groupby("movieId")["rating"].mean()
    gaps = (
        means - catalog["features"].to_numpy() @ catalog["relevance_weights"].to_numpy()
    ).to_numpy()
    shrunk = [
        stats.linregress(gaps[part], quality[part]).slope for part in (slice(10), slice(10, 60))
    ]
    assert (
        shrunk == pytest.approx([0.2, 0.98], abs=0.07)
        and np.corrcoef(quality[10:], own[10:])[0, 1] > 0.9
    )


def test_a_title_counts_once_however_often_it_is_rated(rng):
    ratings, films, _ = movielens(rng)
    many, few = (
        dj.build_catalog(table, items=films, text="title", dim=3)
        for table in (ratings, ratings.drop_duplicates("movieId"))
    )
    np.testing.assert_allclose(many["features"], few["features"])
    assert "quality" in many and "quality" not in few


def test_numbers_with_units_are_not_taken_for_names(rng):
    ratings, films, _ = movielens(rng)
    films["length"] = [f"{minutes} min" for minutes in rng.integers(80, 84, 60)]
    with pytest.raises(dj.InputError, match="without units"):
        dj.build_catalog(ratings, items=films, features=["length"])


def test_quality_is_used_only_when_asked_for(rng, dmnl, tmp_path):  # noqa: F811
    ratings, films, _ = movielens(rng)
    ratings.to_csv(tmp_path / "ratings.csv", index=False)
    films.to_csv(tmp_path / "movies.csv", index=False)
    assert dmnl("catalog ratings.csv --items movies.csv")[0] == 0
    assert dj.load_catalog(tmp_path / "catalog.nc").problem.num_ids is None
    line = "run --catalog catalog.nc --agents random --horizon 50 --seeds 2 --item-quality"
    assert dmnl(line)[0] == 0 and "needs a catalog" in dmnl("run --item-quality")[2]
    env = dj.load_catalog(tmp_path / "catalog.nc", item_quality=True)
    expected = dj.simulate(env, dj.Random(), 50, 2).regret[:, -1]
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "results" / "runs.csv")["regret"], expected, 1e-4
    )
    with pytest.raises(dj.InputError, match="holds no qualities"):
        dj.load_catalog(STORED / "catalog.nc", item_quality=True)


@pytest.mark.slow
def test_on_movielens_genres_explain_little(real_data):
    folder = real_data / "movielens"
    catalog = dj.build_catalog(folder / "ratings.csv", items=folder / "movies.csv")
    counts = pd.read_csv(folder / "ratings.csv", dtype=str)["movieId"].value_counts()
    often = catalog["quality"].sel(item=counts.index[counts >= 20].to_numpy())
    assert catalog.sizes["item"] == 9066 and often.std() == pytest.approx(0.39, abs=0.03)
