import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest

import dmnl_jax as dj
from tests import samples


def test_reviews_become_a_catalog_and_every_row_is_accounted_for(tmp_path):
    reviews = samples.reviews().astype({"label": object})
    reviews.loc[:2, "text"], reviews.loc[3:4, "label"], reviews.loc[5, "id"] = "", "none", "9999"
    catalog = dj.build_catalog(reviews, items=samples.films(), dim=3)
    for line in (
        "used 114 of 120 rows",
        "3 left out: no text",
        "2 left out: no label",
        "1 left out",
    ):
        assert line in catalog.attrs["report"]
    x = catalog["features"].to_numpy()
    np.testing.assert_allclose(x.mean(0), 0, atol=1e-12)
    np.testing.assert_allclose(x.std(0), x.std(0)[0])
    assert np.linalg.norm(x, axis=1).max() == pytest.approx(1)
    assert catalog.attrs["held_out_auc"] > 0.9
    liked = samples.reviews().groupby("id")["label"].mean()
    assert np.corrcoef(x @ catalog["relevance_weights"].to_numpy(), liked)[0, 1] > 0.8

    dj.save_catalog(catalog, tmp_path / "films.nc")
    env = dj.load_catalog(tmp_path / "films.nc", diversity=dj.LevelCoverage())
    names, row = catalog["category_name"].to_numpy(), list(catalog["item"]).index("0002")
    assert names[env.items.categories[row]] == "Kids & family"
    assert list(names[env.items.levels[row] == 1]) == ["Comédie", "Drama", "Kids & family"]


def test_kaggles_files_need_no_column_flags():
    reviews, films = samples.reviews(), samples.films()
    expected = dj.build_catalog(reviews, items=films, dim=3)
    reviews = pd.DataFrame(
        {
            "id": reviews["id"],
            "reviewId": reviews.index,
            "reviewState": "fresh",
            "reviewText": reviews["text"],
            "scoreSentiment": reviews["label"].map({1: "POSITIVE", 0: "NEGATIVE"}),
        }
    )
    films = films.assign(rating="PG", genre=films["genre"].str.replace("|", ", "))
    found = dj.build_catalog(reviews, items=pd.concat([films, films[:3]]), dim=3)
    assert found.equals(expected) and "3 left out: a repeat" in found.attrs["report"]


@pytest.mark.parametrize("as_embedding", [False, True])
def test_a_table_of_items_gives_theta_in_the_scaled_features(rng, as_embedding):
    x = rng.normal(size=(300, 3)) * [1, 100, 0.01]
    utilities = x @ [1, -0.02, 0]
    table = pd.DataFrame({"vector": list(x)}) if as_embedding else pd.DataFrame(x).add_prefix("x")
    table = table.assign(
        id=np.arange(1000, 1300), rating=3 + utilities, category=x[:, 0] > 0, price=np.arange(300)
    )
    env = dj.load_catalog(dj.build_catalog(table, revenue="price"))
    np.testing.assert_array_equal(env.items.revenues, np.arange(300))
    found = env.items.features @ env.relevance_weights
    np.testing.assert_allclose(found, utilities - utilities.mean(), atol=0.05)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"price": -1.0}, {"revenue": "price"}, "row 2, column 'price': '-1' is negative"),
        ({"price": np.inf}, {"revenue": "price"}, "row 2, column 'price': 'inf' is not a finite"),
        ({"id": "0000"}, {}, "row 2, column 'genre'.* differs from an earlier row"),
        ({"id": "1.2E+15"}, {}, "a spreadsheet rounded"),
        ({"id": "2"}, {}, "'2' in row 2 of column 'id' may have lost leading zeros"),
        ({}, {"category": "gnere"}, "Did you mean 'genre'"),
        ({}, {"dim": 500}, "dim must be below"),
    ],
)
def test_bad_tables_are_refused(change, options, message):
    films = samples.films()
    for column, value in change.items():
        films.loc[1, column] = value
    with pytest.raises(dj.InputError, match=message):
        dj.build_catalog(samples.reviews(), items=films, **{"dim": 3, **options})


def test_leading_zeros_that_tell_items_apart_are_kept():
    reviews, films = (
        t.replace({"id": {"0001": "2"}}) for t in (samples.reviews(), samples.films())
    )
    assert {"0002", "2"} <= set(dj.build_catalog(reviews, items=films, dim=3)["item"].to_numpy())


def test_a_catalog_never_replaces_another_kind_of_file(tmp_path):
    path = samples.saved(tmp_path / "films.csv", samples.films())
    with pytest.raises(dj.InputError, match="not a catalog"):
        dj.save_catalog(dj.build_catalog(samples.reviews(), items=path, dim=3), path)
    assert path.read_text().startswith("id,genre")


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_on_film_reviews_diversity_pays(real_data):
    folder = real_data / "rotten-tomatoes"
    columns = {"id": "imdb", "text": "quote", "label": "fresh", "category": "genres"}
    catalog = dj.build_catalog(folder / "reviews.csv", items=folder / "movies.csv", **columns)
    assert "used 14,609 of 27,669" in catalog.attrs["report"] and catalog.sizes["item"] == 1746
    assert catalog.attrs["held_out_auc"] == pytest.approx(0.63, abs=0.02)
    env = dj.load_catalog(catalog)
    regrets = [
        np.asarray(dj.simulate(env, agent, 10_000, 64).regret[:, -1])
        for agent in (dj.OFUDMNL(), dj.OFUMNLPlus(), dj.Random())
    ]
    gaps = np.diff(regrets, axis=0)
    assert (gaps.mean(1) > 3 * gaps.std(1) / 8).all()


def products(rng, count=200):
    x = rng.normal(size=(count, 2))
    columns = {"quality": x[:, 0], "price": x[:, 1], "rating": 3 + x @ [1, -0.5]}
    return pd.DataFrame({"id": np.arange(count), "category": np.arange(count) % 3, **columns})


def test_a_constant_column_has_no_weight_and_changes_no_other(rng):
    table = products(rng)
    plain, found = dj.build_catalog(table), dj.build_catalog(table.assign(vat=0.19))
    np.testing.assert_allclose(found["relevance_weights"], [*plain["relevance_weights"], 0])
    assert not found["features"][:, 2].any() and "no weight: vat" in found.attrs["report"]


def test_long_ids_beside_a_null_stay_distinct(rng, tmp_path):
    table = products(rng).astype({"id": "Int64"})
    table["id"] = (table["id"] + 2**60).mask(table.index == 7)
    arrow = pyarrow.Table.from_pandas(table).replace_schema_metadata()  # As other programs write.
    pyarrow.parquet.write_table(arrow, tmp_path / "items.parquet")
    items = dj.build_catalog(tmp_path / "items.parquet")["item"].to_numpy()
    assert set(items) == {str(2**60 + i) for i in range(200) if i != 7}
    with pytest.raises(dj.InputError, match="too long for a floating-point number"):
        dj.build_catalog(pd.read_parquet(tmp_path / "items.parquet"))


def test_a_table_of_ratings_needs_its_id_and_ids_are_not_features(rng):
    items = products(rng, 20).rename(columns={"id": "movieId"})
    ratings = items.merge(pd.DataFrame({"userId": range(5), "timestamp": range(5)}), how="cross")
    with pytest.raises(dj.InputError, match=r"values repeat in movieId, userId.* --id"):
        dj.build_catalog(ratings)
    with pytest.warns(dj.ResultWarning, match="values repeat in movieId"):
        dj.build_catalog(ratings.drop(columns="userId"))
    assert dj.build_catalog(ratings, id="movieId")["features"].shape == (20, 2)


def test_the_order_of_the_reviews_does_not_matter(rng):
    words = [f"word{number}" for number in range(500)]
    reviews = samples.reviews().assign(text=[" ".join(rng.choice(words, 20)) for _ in range(120)])
    first, second = (
        dj.build_catalog(table, items=samples.films(), dim=3)
        for table in (reviews, reviews.sample(frac=1, random_state=0))
    )
    assert first.equals(second)


def test_without_categories_diversity_comes_from_the_features(rng, tmp_path):
    frame = pd.DataFrame(rng.normal(size=(40, 3))).add_prefix("emb_").eval("rating = emb_0")
    catalog = dj.build_catalog(frame)
    dj.save_catalog(catalog, tmp_path / "items.nc")
    env = dj.load_catalog(tmp_path / "items.nc")
    assert env.items.categories is None and env.diversity == dj.LogDeterminant()
    assert "no categories" in catalog.attrs["report"]
    with pytest.raises(dj.InputError, match="need categories"):
        dj.simulate(dj.load_catalog(catalog, diversity=dj.ExponentialDecay()), dj.Random(), 1, 1)
