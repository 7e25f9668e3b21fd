import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.compilation import programs
from dmnl_jax.sweep.document import read_source
from dmnl_jax.sweep.resolving import resolve
from tests import plugins
from tests.sweep.common import spec

MANY = np.linspace(0.01, 0.99, 1000).tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (spec(horizn=5), "Unknown key 'horizn'. Did you mean 'horizon'"),
        (spec(horizon="long"), "horizon must be a whole number"),
        (spec(seeds=0), "seeds must be"),
        (spec(seeds=[]), "seeds must be"),
        (spec(points=0), "points must be"),
        (spec(agents=[]), "agents must be one or more tables"),
        (spec(agents=["ofu-dmnll"]), "Unknown agent kind 'ofu-dmnll'. Did you mean 'ofu-dmnl'"),
        (spec(agents=["nowhere:Agent"]), "Cannot import the agent"),
        (spec(agents=[{"radius": 1}]), "needs a kind"),
        (spec(agents=["random", "random"]), "Two agents are called 'random'"),
        (spec(agents=[{"kind": "random", "radius": 1}]), "Unknown agent setting 'radius'"),
        (spec(agents=[{"kind": "ofu-dmnl", "radius": []}]), "radius is an empty list"),
        (spec(agents=[{"kind": "ofu-dmnl", "radius": [1, 1.0]}]), "radius lists a value twice"),
        (spec(agents=[{"kind": "ofu-dmnl", "radius": [1, float("nan")]}]), "radius must be"),
        (spec({"assortment_size": [3, 9]}), r"assortment_size must be at most num_items \(8\)"),
        (spec({"diversity": {"rho": 1.5}}), "rho must be"),
        (spec({"diversity": {"row": 0.5}}), "Unknown diversity setting 'row'"),
        (spec() | {"environment": {"kind": "catalog"}}, "needs a path"),
        (
            spec({"num_items": 60, "assortment_size": 6}, agents=["ofu-dmnl-full"]),
            "50,063,860 sets",
        ),
        (spec(seeds=10**12), "runs is 1,000,000,000,000, and the limit is 10,000,000"),
        (
            spec({"diversity_weight": MANY, "outside_weight": MANY}, seeds=1),
            "configurations is 1,000,000",
        ),
        (spec({"num_items": 10**6}), "num_items is 1,000,000"),
        (spec({"dim": [5, 5000]}), "dim is 5,000"),
        (spec(horizon=10**10), "horizon is 10,000,000,000"),
        (spec(seeds=10**6, horizon=10**4, points=10**4), "bytes of curves is 320,000,000,000"),
        (spec(horizon=10**8, agents=["ucb-mnl"]), "One run needs about .* MB"),
    ],
)
def test_a_bad_spec_is_refused_before_anything_compiles_or_is_written(tmp_path, content, message):
    compiled = programs.entries.cache_info().misses
    with pytest.raises(dj.InputError, match=message):
        dj.run_sweep(content, tmp_path / "out")
    assert programs.entries.cache_info().misses == compiled and not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_specs_saved_by_windows_editors_load(tmp_path, encoding):
    text = 'seeds = 3\r\n[[agents]]\r\nkind = "random"\r\nname = "aléa"\r\n'
    (tmp_path / "spec.toml").write_bytes(text.encode(encoding))
    assert read_source(tmp_path / "spec.toml")[0] == {
        "seeds": 3,
        "agents": [{"kind": "random", "name": "aléa"}],
    }


def test_any_setting_is_an_axis_and_the_written_spec_means_the_same(tmp_path):
    diversity = {"kind": ["exponential", "polynomial"], "rho": 0.3, "normalize": [True, False]}
    content = spec(
        {"contexts": ["gaussian", "uniform"], "diversity": diversity},
        horizon=[10, 20],
        agents=[
            {"kind": "ofu-dmnl", "exploration": ["off", 0.5]},
            dj.TSMNL(radius=np.array([1, 2])),
        ],
    )
    first = resolve(content, tmp_path)
    assert list(first.axes) == ["contexts", "diversity_kind", "normalize", "horizon"]
    assert first.environments[0].instance.diversity == dj.ExponentialDecay(0.3)
    assert first.environments[-1].instance.diversity == dj.PolynomialDecay(normalize=False)
    assert [agent.label for agent in first.agents] == [
        *("ofu-dmnl exploration=off", "ofu-dmnl exploration=0.5"),
        *("ts-mnl radius=1.0", "ts-mnl radius=2.0"),
    ]
    assert first.agents[0].instance.exploration is None
    again = resolve(first.written, tmp_path)
    keys = [[v.key for v in (*s.environments, *s.agents)] for s in (first, again)]
    assert keys[0] == keys[1] and len(set(keys[0])) == 20


def test_users_and_the_true_diversity_are_tables_whose_settings_are_axes(tmp_path):
    environment = {
        "users": {"kind": ["off", "nested", "tests.plugins:Cascade"], "patience": 0.5},
        "true_diversity": {"kind": "exponential", "rho": [0.1, 0.9]},
        "diversity": {"rho": [0.3, 0.4]},
        "position_decay": [0, 1],
        "category_cap": ["off", 2],
    }
    resolved = resolve({"environment": environment}, tmp_path)
    assert list(resolved.axes) == [
        "users_kind",
        "true_diversity_rho",
        "rho",
        *list(environment)[3:],
    ]
    assert resolved.environments[0].instance == dj.Synthetic(
        true_diversity=dj.ExponentialDecay(0.1), diversity=dj.ExponentialDecay(0.3)
    )
    last = resolved.environments[-1].instance
    assert (last.users, last.position_decay, last.category_cap) == (plugins.Cascade(0.5), 1, 2)
    with pytest.raises(dj.InputError, match="table of users needs a kind: one of nested, mixed"):
        resolve({"environment": {"users": {"dissimilarity": 0.5}}}, tmp_path)
