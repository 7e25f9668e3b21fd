import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import dmnl_jax as dj
from tests import reference

G = reference.exponential(0.5)
COLUMNS = ["brand", "genre"]


def chances(offer, base, price, weights, dissimilarity):
    """With genres as the nests. `offer` has the rows price, brand and genre."""
    shift = base + np.dot(weights, [G(offer[1]), G(offer[2])])
    return reference.chances(price * offer[0], offer[2], shift, dissimilarity=dissimilarity)


def log_of(rng, visits, weights=(-0.7, 0.8), dissimilarity=0.4, keenness=0.0):
    """Half of the brands follow their genre. Keen users get more varied brands."""
    rows = []
    for visit in range(visits):
        genres, is_keen = rng.integers(4, size=4), visit % 60 < 30
        brands = np.where(rng.random(4) < 0.5, genres, rng.integers(4, size=4))
        if keenness and not is_keen and rng.random() < 0.7:
            brands[1:3] = brands[0]
        offer = np.array([rng.normal(size=4), brands, genres])
        p = chances(offer, -1.5 + keenness * is_keen, -0.5, weights, dissimilarity)
        choice = rng.choice(5, p=[*p, 1 - p.sum()])
        rows += [(visit, *item, place == choice) for place, item in enumerate(offer.T)]
    log = pd.DataFrame(rows, columns=["visit", "price", "brand", "genre", "chosen"])
    return log.assign(brand=log["brand"].astype(int), genre="genre " + log["genre"].astype(str))


@pytest.fixture(scope="module")
def fitted():
    log = log_of(np.random.default_rng(1), 2500)
    return log, dj.fit_log(dj.read_log(log, category=COLUMNS))


@pytest.mark.slow
def test_the_weights_are_the_maximum_that_scipy_finds(fitted):
    log, fit = fitted
    x, chosen = (log[name].to_numpy().reshape(-1, 4) for name in ("price", "chosen"))
    brands, genres = (pd.factorize(log[name])[0].reshape(-1, 4) for name in COLUMNS)
    g = np.array([[G(row) for row in each] for each in (brands, genres)]).T

    def loss(w):
        scaled = np.exp(w[1] * x / w[4])
        nests = ((genres[:, :, None] == genres[:, None]) * scaled[:, None]).sum(2)
        odds = np.exp(w[0] + g @ w[2:4])[:, None] * scaled * nests ** (w[4] - 1)
        return np.log1p(odds.sum(1)).sum() - np.log(odds[chosen]).sum()

    best = optimize.minimize(loss, [0, 0, 0, 0, 0.5], bounds=[(-9, 9)] * 4 + [(0.05, 2)], tol=1e-12)
    assert fit.attributes["attribute"].tolist() == COLUMNS
    np.testing.assert_allclose(fit.attributes["estimate"], best.x[2:4], atol=2e-3)


def test_a_fit_names_the_nests_and_each_weight_and_keeps_them(fitted, tmp_path):
    log, fit = fitted
    table = fit.attributes
    assert table["is_nest"].tolist() == [False, True] and "Those of one genre." in fit.report
    assert (table["ci_low"] < [-0.7, 0.8]).all() and (table["ci_high"] > [-0.7, 0.8]).all()
    assert "diversity of brand beyond that? No, they dislike it" in fit.report
    labels = [label.get_text() for label in dj.plot(fit).axes[-1].get_xticklabels()]
    assert labels == ["brand", "genre\n(substitutes)"]

    fit.save(tmp_path)
    loaded, env = dj.Fit.load(tmp_path), dj.load_catalog(tmp_path)
    pd.testing.assert_frame_equal(loaded.attributes, table)
    assert env.diversity_weight == pytest.approx(dict(zip(COLUMNS, table["estimate"], strict=True)))
    assert np.array_equal(env.items.categories, env.items.attributes["genre"])

    w = fit.all_coefficients.query("model == 'DMNL with nests'").set_index("term")["estimate"]
    first = log.head(4)
    offer = np.array([first["price"], first["brand"], pd.factorize(first["genre"])[0]])
    weights = w[["g of brand", "g of genre"]]
    expected = chances(offer, w["intercept"], w["price"], weights, w["dissimilarity"])
    np.testing.assert_allclose(loaded.predict(first, model="DMNL with nests"), expected)


@pytest.mark.slow
def test_tailoring_of_the_second_attribute_is_not_taken_for_a_liking(rng):
    log = log_of(rng, 6000, weights=(0, 0), keenness=1.5).eval("user = visit % 60")
    within, pooled = (
        dj.fit_log(dj.read_log(log, category=COLUMNS, user=user)).attributes.iloc[0]
        for user in ("user", False)
    )
    assert within["ci_low"] < 0 < within["ci_high"] and pooled["ci_low"] > 0


def test_columns_that_cannot_be_attributes_are_refused(fitted):
    log, _ = fitted
    for columns, message in [
        (["genre", "make"], "make"),
        (["genre", "Genre"], "names 'genre' twice"),
        (["genre", "shop"], "g of shop never varies"),
        (["genre", "copy"], "collinear: g of genre, g of copy"),
    ]:
        with pytest.raises(dj.InputError, match=message):
            dj.fit_log(dj.read_log(log.assign(shop="one", copy=log["genre"]), category=columns))


def test_a_catalog_takes_attributes_from_several_columns(rng, tmp_path):
    genres = rng.choice(["Drama|Crime", "drama", "Comedy"], 40)
    decades = rng.choice([1980, 1990], 40).astype(object)
    decades[0] = None
    table = pd.DataFrame({"x": rng.normal(size=40), "genre": genres, "decade": decades})
    built = dj.build_catalog(table.eval("rating = 2 * x"), category=["genre", "decade"])
    dj.save_catalog(built, tmp_path / "films.nc")
    env, rows = dj.load_catalog(tmp_path / "films.nc"), built["item"].to_numpy().astype(int) - 1
    assert env.problem.terms == ("decade", "genre") and env.problem.dim == 1 and len(rows) == 39
    assert np.array_equal(env.items.attributes["genre"], genres[rows] != "Comedy")
    assert np.array_equal(env.items.attributes["decade"], decades[rows] == 1990)
