"""A fit as an environment promises no more than its log can give."""

import jax
import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj
from dmnl_jax.sweep import what_if
from dmnl_jax.sweep.resolving import resolve
from tests import samples


def contexts(env, count=500):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.jit(jax.vmap(lambda key: env.observe(key, None, 1)))(keys)


def test_agents_cannot_pick_the_visitor(rng):
    frame = samples.visits(rng, 2000, size=3).drop(columns="price")
    member = rng.random(2000) < 0.3
    clicks = rng.random(2000) < np.where(member, 0.7, 0.1)
    frame = frame.assign(member=member.repeat(3), chosen=np.outer(clicks, [1, 0, 0]).ravel())
    env = dj.load_catalog(dj.fit_log(frame, diversity=False).catalog)
    trace = dj.simulate(env, dj.OFUMNLPlus(), 2000, 8)
    assert np.abs(trace.regret).max() < 1e-2
    assert trace.reward[:, -1].mean() == pytest.approx(clicks.sum(), rel=0.03)


def test_weights_decide_who_visits(rng):
    frame = samples.visits(rng, 2000).eval("member = visit % 2").eval("w = 1 + 8 * member")
    env = dj.load_catalog(dj.fit_log(dj.read_log(frame, weight="w")).catalog)
    members = np.asarray(contexts(env).features[..., -1])
    assert not np.ptp(members, axis=1).any()
    assert (members[:, 0] > members.min()).mean() == pytest.approx(0.9, abs=0.04)


def test_no_item_is_a_candidate_twice_unless_more_are_asked_for_than_there_are(rng):
    catalog = dj.fit_log(samples.visits(rng, 2000), item_effects=True).catalog
    features = np.asarray(contexts(env := dj.load_catalog(catalog)).features)
    assert env.num_items == 12 and len(np.unique(features[..., 1])) > 100
    assert all(len(np.unique(candidates[:, 2:], axis=0)) == 12 for candidates in features)
    with pytest.warns(dj.ResultWarning, match="12 items, so 30 candidates must repeat"):
        assert dj.load_catalog(catalog, num_items=30).num_items == 30


@pytest.mark.slow
def test_the_users_are_the_fitted_ones_and_random_offers_gain_nothing_on_random_offers(
    rng, tmp_path
):
    frame = samples.visits(rng, 30_000, weight=-0.5, mu=0.5, decay=0.8, size=3)
    dj.fit_log(dj.read_log(frame, position="slot")).save(tmp_path)
    content = {
        "environment": {"kind": "catalog", "path": str(tmp_path)},
        "agents": ["random"],
        "horizon": 500,
        "seeds": 32,
    }
    spec, results = resolve(content, tmp_path), dj.run_sweep(content | {"optimum": "greedy"})
    env, fit = spec.environments[0].instance, what_if.fit_behind(spec)
    assert (
        env.problem.dim == 2
        and resolve(spec.written, tmp_path).environments[0].key == spec.environments[0].key
    )
    np.testing.assert_allclose(
        [env.diversity_weight, env.users.dissimilarity, env.position_decay],
        [-0.5, 0.5, 0.8],
        atol=0.1,
    )
    (gains,) = what_if.gains(fit, spec, results).itertuples()
    assert gains.logged == pytest.approx(500 * frame["chosen"].sum() / 30_000, rel=0.01)
    assert abs(gains.gain) < 0.02 * gains.logged
    assert "vary from visit to visit" in " ".join(what_if.assumptions(fit, spec))

    content["environment"]["diversity_weight"] = 0.1
    assert "not those of the fit" in what_if.gains(fit, resolve(content, tmp_path), results)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"visitors": np.ones((4, 2)), "visitor_dim": 1}, "visitor_dim = 1 columns"),
        ({"versions": [[0, 9], [1, 2]]}, "versions must be rows of items, below 3"),
        ({"versions": [[0, 1]]}, "at most the catalog's 1 items"),
    ],
)
def test_tables_that_do_not_fit_the_items_are_refused(tables, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Catalog(
            dj.Context(np.eye(3), pd.Series(list("abc"))),
            np.ones(3),
            num_items=2,
            assortment_size=1,
            **tables,
        )
