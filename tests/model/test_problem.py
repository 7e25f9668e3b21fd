import jax
import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj

X = np.zeros((3, 2))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"available": [1, np.nan, np.nan]}, "available has no value for item 1"),
        ({"available": pd.Series([True, True, pd.NA], dtype="boolean")}, "no value for item 2"),
        ({"available": ["yes", "no", "no"]}, "available must be true or false, not 'yes'"),
        ({"categories": ["tea", None, "tea"]}, "categories has no value for item 1"),
        ({"categories": ["tea", "tea", np.nan]}, "categories has no value for item 2"),
        ({"categories": pd.Series([1, None, 2])}, "categories has no value for item 1"),
        ({"categories": pd.Series([None, "a", "b"], dtype="category")}, "no value for item 0"),
        ({"revenues": ["1", "2", "3"]}, "revenues must be numbers"),
        ({"features": [[1, "a"], [2, "b"], [3, "c"]]}, "features must be numbers"),
        ({"categories": [["tea", "hot"], ["tea"], []]}, "one shape for all items"),
        ({"ids": pd.Series([{}, "b", "c"])}, "one name or number an item"),
    ],
)
def test_a_context_refuses_what_it_cannot_read(columns, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Context(**{"features": X} | columns)


def test_only_a_live_agent_takes_text_features():
    context = dj.Context(pd.DataFrame({"x": [1, 2, 3], "name": list("abc")}), [0, 1, 2])
    agent, problem = dj.OFUMNLPlus(), dj.Problem(dim=2, assortment_size=2)
    for use in (
        lambda: agent.select(jax.random.key(0), agent.init(problem), context),
        lambda: dj.Catalog(context, [1.0, 1.0], num_items=3, assortment_size=2),
        lambda: context.take(np.arange(2)),
    ):
        with pytest.raises(dj.InputError, match="numbers, not 'a'"):
            use()


def test_a_context_takes_the_columns_of_a_dataframe():
    items = pd.DataFrame(
        {
            "price": [1.5, 2, 3],
            "new": [True, False, True],
            "aisle": ["b", 7, "b"],
            "stock": [3, 0, 1],
        },
        index=[5, 9, 2],
    )
    context = dj.Context(items[["price", "new"]], items["aisle"], available=items["stock"])
    np.testing.assert_array_equal(context.features, [[1.5, 1], [2, 0], [3, 1]])
    assert context.features.dtype == float and context.categories.tolist() == [1, 0, 1]
    assert context.available.tolist() == [True, False, True]
    traced = jax.jit(lambda marks: dj.Context(X, available=marks).mask)(np.array([1, np.nan, 0]))
    assert traced.tolist() == [True, False, False]


@pytest.mark.parametrize("assortment", [[0, 99], [1, 1], [-2, 0]])
def test_an_assortment_of_items_that_are_not_there_has_no_score(assortment):
    context, problem = dj.Context(X), dj.Problem(dim=2, assortment_size=2)
    agent, truth = dj.OFUMNLPlus(), dj.Truth([0.0, 0, 0])

    def reward(offer):
        return dj.expected_reward(np.zeros(3), context, None, 0.0, offer)

    for use in (
        reward,
        lambda offer: dj.sample_choice(jax.random.key(0), problem, truth, context, offer),
        lambda offer: agent.update(agent.init(problem), context, offer, dj.NO_CHOICE),
    ):
        with pytest.raises(dj.InputError, match="distinct items from 0 to 2"):
            use(np.array(assortment))
    assert np.isnan(jax.jit(reward)(np.array(assortment)))
    assert jax.jit(reward)(np.array([2, -1])) == 0.5


@pytest.mark.parametrize(
    "categories",
    [
        np.array([1, 2**32 + 1, 2**33 + 1, 1]),
        np.array([2**63 + 1, 2**63 + 2**32 + 1, 1, 1], np.uint64),
        [2**70, 2**70 + 1, 3, 3],
        [2.0**24, 2.0**24 + 1, 5, 5],
        [0.1, 0.1 + 1e-12, 0.3, 0.3],
    ],
)
def test_categories_too_long_for_32_bits_stay_apart(categories):
    context = dj.Context(np.zeros((4, 1)), categories)
    assert jax.jit(dj.ExponentialDecay(normalize=False))(context) == 1.75


def test_categories_that_a_float_may_have_rounded_get_a_warning():
    with pytest.warns(dj.ResultWarning, match="float32 has rounded"):
        dj.Context(np.zeros((2, 1)), np.array([2**24 + 1, 2**24], np.float32))
    assert dj.Context(np.zeros((2, 1)), [7.0, 2.5]).categories.tolist() == [7, 2.5]


def test_a_subclass_of_context_keeps_its_own_fields_in_an_offer():
    @dj.pytree
    class Page(dj.Context):
        tags: object = None
        title: str = ""

    page = Page(np.eye(3), tags=np.arange(6.0).reshape(3, 2), title="home", user_features=[7.0])
    offer = page.take(np.array([2, 0]))
    assert offer.tags.tolist() == [[4, 5], [0, 1]] and offer.title == "home"
    assert offer.user_features.tolist() == [7]
