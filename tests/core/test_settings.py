import jax
import numpy as np
import pytest

import dmnl_jax as dj

X = np.zeros((3, 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: dj.Synthetic(num_items=4, assortment_size=5),
            r"assortment_size .* num_items \(4\)",
        ),
        (lambda: dj.Synthetic(dim=2.5), "dim must be a whole number"),
        (lambda: dj.Synthetic(diversity_weight=-1.1), "diversity_weight .* set relevance_norm"),
        (lambda: dj.Synthetic(position_decay=-1), "position_decay must be .* 0 or more"),
        (lambda: dj.Synthetic(switch_every=2.5), "switch_every must be a whole number"),
        (lambda: dj.Synthetic(dim=1, drift_period=50), "two features or more"),
        (lambda: dj.Synthetic(visitor_dim=6), "visitor_dim is part of the 5"),
        (lambda: dj.Synthetic(category_cap=0), "category_cap must be a whole number, 1 or more"),
        (lambda: dj.Synthetic(feedback_delay=-1), "feedback_delay must be .* 0 or more"),
        (lambda: dj.Synthetic(users="nested"), "users must have a method probabilities"),
        (lambda: dj.Synthetic(users=dj.NestedLogit), r"write NestedLogit\(\)"),
        (lambda: dj.Synthetic(true_diversity=0.5), "true_diversity must be a function"),
        (lambda: dj.NestedLogit(0), "dissimilarity must be .* above 0 and at most 1"),
        (lambda: dj.AdaptiveDMNL(memory=0.99), "memory must be a number of rounds"),
        (lambda: dj.Synthetic(diversity_weight=1.5), "diversity_weight .* norm_bound"),
        (lambda: dj.Synthetic(contexts="round"), "contexts must be one of 'gaussian'"),
        (lambda: dj.Synthetic(diversity="exponential"), "diversity must be a function"),
        (lambda: dj.ExponentialDecay(1.0), "rho must be .* between 0 and 1"),
        (lambda: dj.ExponentialDecay(np.array([0.5, 0.0])), "rho .* not 0.0"),
        (lambda: dj.ExponentialDecay(normalize="yes"), "normalize must be one of"),
        (lambda: dj.OFUDMNL(radius=float("nan")), "radius must be a finite number"),
        (lambda: dj.OFUDMNL(regularization=0), "regularization must be .* above 0"),
        (lambda: dj.OFUDMNL(step_size=True), "step_size must be"),
        (lambda: dj.OFUDMNL(preset="best"), "preset must be one of"),
        (lambda: dj.LowerBound(dim=6), "multiple of 4"),
        (lambda: dj.LowerBound(epsilon=0.5), "epsilon must be at most"),
        (lambda: dj.Context(X, [0, 1]), "categories has shape"),
        (lambda: dj.Context(X, revenues=[1, -1, 1]), "revenues must be .* not -1"),
        (lambda: dj.Context(X, revenues=[1, np.inf, 1]), "revenues must be .* not inf"),
        (lambda: dj.Context(X, revenues=[1, np.nan, 1]), "revenues must be .* not nan"),
        (lambda: dj.Catalog(dj.Context(X), np.ones(2)), "num_items .* 3 items"),
        (lambda: dj.best_assortment(X[:, 0], dj.Context(X), None, np.nan, 2), "diversity_weight"),
        (
            lambda: dj.best_assortment(X[0], dj.Context(X), None, 0.0, 2),
            "utilities must have shape",
        ),
        (lambda: dj.UCBMNL().init(dj.Problem(dim=2, assortment_size=1)), "give Problem a horizon"),
        (lambda: dj.OFUDMNL().init(dj.Problem(dim=2, assortment_size=1)), "a diversity function"),
        (lambda: dj.simulate(dj.Synthetic(), dj.Random(), 10, 0), "seeds must be"),
        (lambda: dj.simulate(dj.Synthetic(), dj.Random(), 10, []), "seeds must be"),
        (lambda: dj.simulate(dj.Synthetic(), dj.Random(), 10, [1, 1]), "distinct"),
        (lambda: dj.simulate(dj.Synthetic(), dj.Random(), 0, 1), "horizon must be"),
        (lambda: dj.simulate(dj.Synthetic(), dj.Random, 10, 1), r"write Random\(\)"),
        (
            lambda: dj.simulate(dj.Synthetic(num_items=50), dj.OFUDMNLFull(), 10, 1),
            "2,118,760 sets a round, and the limit is 1,000,000",
        ),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    with pytest.raises(dj.InputError, match=message):
        build()


def test_real_settings_are_leaves_and_sizes_are_static():
    env = dj.Synthetic(diversity=dj.ExponentialDecay(0.3), diversity_weight=0.2, norm_bound=2)
    assert jax.tree.leaves(env) == [0.3, 0.2, 1.0, 2.0, 0.0, 20.0, 0.5, 0.7]
    assert jax.tree.structure(env) == jax.tree.structure(dj.Synthetic())
    assert jax.tree.structure(env) != jax.tree.structure(dj.Synthetic(dim=3))
