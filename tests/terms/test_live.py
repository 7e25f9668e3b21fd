import dataclasses

import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj
from tests.terms.test_agents import PROBLEM
from tests.terms.test_data import log_of


def candidates(rng, count=17):
    names = {
        "genre": rng.choice(["Tea", "tea", "ale", "gin"], count),
        "brand": np.arange(count) % 3,
    }
    return dj.Context(rng.normal(size=(count, 3)), attributes=pd.DataFrame(names))


@pytest.mark.slow
def test_attributes_are_journalled_recovered_and_learned_by_name(rng, tmp_path):
    journal, path = tmp_path / "visits.jsonl", tmp_path / "agent.npz"
    live, brands = dj.LiveAgent(dj.AdaptiveDMNL(), PROBLEM, journal=journal), []
    for visit in range(60):
        context = candidates(rng)
        offer = live.offer(context, pinned=[0, 3] if visit % 9 == 0 else None)
        rows = offer.assortment[offer.assortment >= 0]
        assert np.bincount(rows % 3).max() <= 2 and (visit % 9 or rows[:2].tolist() == [0, 3])
        brands += (rows % 3).tolist()
        if visit == 55:
            live.save(path)
        live.report(offer.ticket, 0 if visit % 3 else None)
    weights = live.learned().weights
    assert weights.index[3:].tolist() == ["diversity: brand", "diversity: genre"]
    assert weights["estimate"].iloc[4] == pytest.approx(live.state.diversity_weight["genre"])
    with pytest.raises(dj.InputError, match="at most 2 of one brand"):
        live.offer(context, pinned=[0, 3, 6])
    with pytest.raises(dj.InputError, match="needs the attribute 'genre'"):
        live.offer(dj.Context(np.eye(3), attributes={"brand": [0, 1, 2]}))

    log = dj.read_log(journal)
    assert log.attributes["brand"].astype(int).tolist() == brands
    assert len(log.attributes["genre"].categories) <= 4 and len(log.feature_names) == 3
    del live
    restored = dj.LiveAgent.load(path)
    assert restored.problem.caps == {"brand": 2} and restored.health().visits_learned == 60
    np.testing.assert_allclose(restored.learned().weights, weights, atol=0.02)
    fresh = dj.LiveAgent(dj.AdaptiveDMNL(), PROBLEM)
    fresh.warm_start(journal)
    np.testing.assert_allclose(fresh.learned().weights[3:], weights[3:], atol=0.1)


@pytest.mark.slow
def test_a_warm_start_finds_the_columns_and_the_weights_outlast_another_size(rng, tmp_path):
    g = dj.ByAttribute(genre=dj.ExponentialDecay(), brand=dj.ExponentialDecay(0.5, normalize=False))
    problem = dj.Problem(dim=1, assortment_size=4, diversity=g)
    live = dj.LiveAgent(dj.AdaptiveDMNL(), problem)
    live.warm_start(log_of(rng, 4000, dissimilarity=1.0))
    found = {name: float(weight) for name, weight in live.state.diversity_weight.items()}
    assert found == pytest.approx({"brand": -0.7, "genre": 0.8 * 1.875}, abs=0.45)
    live.save(tmp_path / "agent.npz")
    smaller = dataclasses.replace(problem, assortment_size=3)
    after = dj.LiveAgent.load(tmp_path / "agent.npz", problem=smaller).state.diversity_weight
    assert after == pytest.approx(found | {"genre": found["genre"] * 1.75 / 1.875}, rel=1e-5)
