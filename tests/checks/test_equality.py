import numpy as np

from dmnl_jax.checks.equality import are_equal


def test_trees_are_equal_only_in_structure_shape_and_value_and_nan_equals_nan():
    tree = {"table": np.array([1.0, np.nan]), "round": np.int32(3)}
    assert are_equal(tree, dict(tree))
    assert not are_equal(tree, tree | {"table": np.array([1.0, 2.0])})
    assert not are_equal(tree, tree | {"table": np.array([[1.0, np.nan]])})
    assert not are_equal(tree, {"table": tree["table"]})
