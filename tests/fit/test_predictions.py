import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj
from tests import samples
from tests.stored.test_samples import STORED

FLAGS = {"visit": "page", "position": "slot", "features": ["quality", "price", "colour"]}


def log_of(rng, visits):
    log = samples.log(rng, visits).rename(columns={"visit": "page"})
    log["colour"] = rng.choice(["red", "blue", "green"], len(log))
    return log.assign(slot=log.groupby("page").cumcount() + 1)


@pytest.mark.parametrize("model", [None, "DMNL with nests"])
def test_a_stored_fit_predicts_by_its_formula_in_any_order_of_rows(rng, tmp_path, model):
    dj.fit_log(dj.read_log(log_of(rng, 2000), **FLAGS)).save(tmp_path)
    fit, new = dj.Fit.load(tmp_path), log_of(rng, 40).query("colour != 'blue'")
    terms = fit.all_coefficients[fit.all_coefficients["model"] == (model or "DMNL")]
    w = terms.set_index("term")["estimate"].to_dict()
    g = 2 - 2 * 0.5 ** new.groupby("page")["category"].transform("nunique")
    u = w["intercept"] + w["g"] * g + w["quality"] * new["quality"] + w["price"] * new["price"]
    u += [w[f"colour={c}"] + w.get(f"position={s}", 0) for c, s in new[["colour", "slot"]].values]
    odds = np.exp(u / (mu := w.get("dissimilarity", 1)))
    nest = odds.groupby([new["page"], new["category"]]).transform("sum")
    odds *= nest ** (mu - 1)
    expected = odds / (1 + odds.groupby(new["page"]).transform("sum"))
    shuffled = new.drop(columns="chosen").sample(frac=1, random_state=0)
    found = fit.predict(shuffled, model=model)
    pd.testing.assert_series_equal(found, expected[shuffled.index], check_names=False)
    with pytest.raises(dj.InputError, match="no effect for these values of 'colour': pink"):
        fit.predict(new.assign(colour="pink"))
    with pytest.warns(dj.ResultWarning, match="Visits with a gap get NaN"):
        gaps = fit.predict(new.assign(price=new["price"].mask(new["page"] == new["page"].max())))
    assert (gaps.isna() == (new["page"] == new["page"].max())).all()


@pytest.mark.parametrize("items", [8, 600])
def test_with_item_effects_predictions_add_up_to_the_clicks(rng, items):
    item = (rng.integers(0, items, (4000, 1)) + np.arange(3)).ravel() % items
    x, quality = rng.normal(size=12_000), rng.normal(0, 0.7, items)
    drawn = np.pad((x + quality[item] - 2).reshape(-1, 3), ((0, 0), (0, 1)))
    choices = (drawn + rng.gumbel(size=drawn.shape)).argmax(1)
    log = pd.DataFrame({"visit": np.arange(12_000) // 3, "item": item, "x": x})
    log["chosen"] = 1 * (choices[:, None] == np.arange(3)).ravel()
    chances = dj.fit_log(log, diversity=False, item_effects=True).predict(log)
    assert chances.sum() == pytest.approx(log["chosen"].sum(), rel=0.02)
    assert chances[quality[item] > 0].mean() > 1.3 * chances[quality[item] < 0].mean()


def test_a_fit_of_a_journal_takes_rows_in_the_order_shown(rng, tmp_path):
    problem = dj.Problem(dim=1, assortment_size=2)
    live = dj.LiveAgent(dj.Random(), problem, journal=tmp_path / "visits.jsonl")
    for choice in rng.choice([0, 1, -1], 600, p=[0.4, 0.1, 0.5]):
        live.update(dj.Context(pd.DataFrame({"x": rng.normal(size=2)})), [0, 1], choice)
    fit = dj.fit_log(tmp_path / "visits.jsonl", diversity=False)
    found = fit.predict(pd.DataFrame({"visit": 1, "item": ["z", "a"], "x": 0.0}))
    np.testing.assert_allclose(found, [0.4, 0.1], atol=0.05)
    assert len(fit.predict(tmp_path / "visits.jsonl")) == 1200


def test_a_fit_from_before_predictions_says_what_to_do(rng):
    with pytest.raises(dj.InputError, match="Fit it again"):
        dj.Fit.load(STORED / "fit-3").predict(samples.log(rng, 3))
