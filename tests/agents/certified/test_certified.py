import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import dmnl_jax as dj
from dmnl_jax.arrays import linalg
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.model.choice import Observation, derivatives
from tests import reference

N, K, D, S, B, V0, DELTA = 6, 3, 2, 0.8, 2.0, 1.5, 0.1
G = reference.exponential(0.5, K)
PROBLEM = dj.Problem(
    dim=D, assortment_size=K, diversity=dj.ExponentialDecay(), outside_weight=V0, norm_bound=S
)


def loss(w, z, choice):
    utilities = np.append(z @ w, np.log(V0))
    return special.logsumexp(utilities) - utilities[choice]


class Reading:
    """Keeps every round's quadratic, and finds the ellipsoid from their sum each time."""

    def __init__(self, intercept):
        self.first, self.terms = int(intercept), []
        self.ridge = 3 / np.array([B] * intercept + [S] * (D + 1)) ** 2
        self.budget = 3 * (1 + intercept) + np.log(1 / DELTA)

    def total(self, w):
        bounds = (slope @ (w - at) + (w - at) @ gain @ (w - at) for at, slope, gain in self.terms)
        return self.ridge @ w**2 + sum(bounds)

    def ellipsoid(self):
        metric = np.diag(self.ridge) + sum(gain for _, _, gain in self.terms)
        pull = sum((gain @ at - slope / 2 for at, slope, gain in self.terms), 0 * self.ridge)
        centre = np.linalg.solve(metric, pull)
        return centre, metric, self.budget - self.total(centre)

    def update(self, z, choice):
        centre, metric, level = self.ellipsoid()
        base, rest = centre[: self.first], centre[self.first :]
        excess = centre - np.r_[base.clip(-B, B), rest * S / max(np.linalg.norm(rest), S)]
        guess = centre - excess / max(np.sqrt(excess @ metric @ excess) / 2, 1)

        def most(gap):
            by_bounds = B * np.abs(gap[: self.first]).sum() + S * np.linalg.norm(gap[self.first :])
            by_set = gap @ centre + np.sqrt(level * gap @ np.linalg.solve(metric, gap))
            return min(by_bounds, by_set) - gap @ guess

        points = [*z, 0 * centre]
        gradient, curvature = reference.derivatives(guess, z, choice, V0)
        spread = max(most(one - other) for one in points for other in points)
        self.terms.append((guess, gradient, curvature / (2 + spread)))


def rows(context, items, intercept):
    z = reference.augmented(context.features[items], G(context.categories[items]))
    return np.c_[np.ones((len(items), int(intercept))), z]


@pytest.mark.slow
@pytest.mark.parametrize(("intercept", "x64"), [(False, False), (True, True)])
def test_the_running_ellipsoid_equals_its_sum_over_the_history(rng, intercept, x64):
    reading, moved = Reading(intercept), 0
    with jax.enable_x64(x64):
        estimator = dj.ConfidenceSequence(delta=DELTA, intercept=intercept, base_bound=B)
        state = estimator.init(PROBLEM)
        for _ in range(150):
            context = dj.Context(rng.normal(size=(N, D)), rng.integers(3, size=N))
            items = rng.permutation(N)[: rng.integers(1, K + 1)]
            # Users with weights far outside the ball, so that the guess is not the centre.
            choice = int(np.argmax([0.5, *context.features[items, 0]])) - 1
            state = estimator.update(state, context, np.r_[items, -1, -1][:K], choice)
            reading.update(rows(context, items, intercept), choice)
            moved += np.linalg.norm(state.weights[intercept:]) > S
        found = state.weights, state.metric, state.level
        low, high = estimator.intervals(evolve(state, is_empty=False))
    centre, metric, level = expected = reading.ellipsoid()
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(
            ours, theirs, rtol=1e-9 if x64 else 2e-4, atol=1e-9 if x64 else 1e-5
        )
    assert moved > 20
    w = rng.normal(size=len(centre))
    assert (w - centre) @ metric @ (w - centre) - level == pytest.approx(
        reading.total(w) - reading.budget
    )
    reach, bounds = np.sqrt(level * np.diag(np.linalg.inv(metric))), np.sqrt(3 / reading.ridge)
    np.testing.assert_allclose(
        [low, high], np.clip([centre - reach, centre + reach], -bounds, bounds), atol=1e-3
    )


@pytest.mark.usefixtures("float64")
def test_the_quadratic_is_below_the_loss_wherever_the_truth_can_be(rng):
    estimator, slack = dj.ConfidenceSequence(intercept=True, base_bound=B), []
    start = estimator.init(PROBLEM)

    @jax.jit
    def bound(state, seen, guess, truth):
        gradient, curvature = derivatives(guess, seen, V0)
        spread, v = estimator._range(state, seen, guess), truth - guess
        return gradient @ v + v @ curvature @ v / (2 + spread), spread

    for _ in range(2000):
        # The truth is on the edge of the ball and of the ellipsoid, and utilities reach hundreds.
        direction, axes = rng.normal(size=D + 1), rng.normal(size=(D + 2, D + 2))
        truth = np.r_[rng.choice([-B, B]), direction * S / np.linalg.norm(direction)]
        centre, guess = truth + rng.normal(size=(2, D + 2)) * 10 ** rng.uniform(-2, 0.5)
        metric = axes @ axes.T + 1e-3 * np.eye(D + 2)
        level = (truth - centre) @ metric @ (truth - centre)
        state = evolve(start, weights=centre, covariance=np.linalg.inv(metric), level=level)
        z = np.c_[np.ones(K), rng.normal(size=(K, D + 1)) * 10 ** rng.uniform(-2, 2)]
        choice = rng.integers(-1, K)
        least, spread = bound(state, Observation(z, np.ones(K, bool), choice), guess, truth)
        assert spread >= np.ptp([0, *z @ (truth - guess)]) - 1e-9
        slack.append(loss(truth, z, choice) - loss(guess, z, choice) - least)
    assert -1e-9 < min(slack) < 1e-6  # It is also tight.


@pytest.mark.slow
@pytest.mark.parametrize(("intercept", "revenues", "cap"), [(False, False, None), (True, True, 1)])
def test_the_offer_is_the_best_for_bounds_that_hold_over_the_set(rng, intercept, revenues, cap):
    agent = dj.CertifiedDMNL(intercept=intercept, optimism=1.0)
    state, sizes = agent.init(dataclasses.replace(PROBLEM, category_cap=cap)), set()
    for _ in range(30):
        axes = rng.normal(size=(D + 1 + intercept, 20))
        metric, centre = axes @ axes.T, rng.normal(size=len(axes)) * 3
        covariance = np.linalg.inv(metric)
        state = evolve(state, weights=centre, metric=metric, covariance=covariance, level=4.0)
        earned = rng.uniform(0.2, 1, N) if revenues else None
        context = dj.Context(rng.normal(size=(N, D)), rng.integers(3, size=N), revenues=earned)

        def value(items, context=context, centre=centre, metric=metric, earned=earned):
            def widths(z):
                return 2 * np.sqrt(np.diag(z @ np.linalg.solve(metric, z.T)))

            z, usual = rows(context, items, intercept), intercept * metric[0, -1] / metric[0, 0]
            at_usual = np.c_[z[:, :-1], np.full(len(z), usual)]
            bonus = widths(at_usual) + widths(z - at_usual)
            assert (bonus >= widths(z) - 1e-9).all()
            own = None if earned is None else earned[items]
            return reference.reward(z @ centre + bonus, 0, 0, own, V0)

        allowed = reference.subsets(range(N), range(1, K + 1))
        best = max(value(s) for s in allowed if reference.keeps_cap(context.categories, s, cap))
        offered = reference.members(agent.select(jax.random.key(0), state, context))
        assert value(offered) == pytest.approx(best, rel=1e-4)
        sizes.add(len(offered))
    assert len(sizes) > 1


def misses(share):
    def metric(turn):
        error = turn.state.weights - jnp.append(-1.5, turn.true_weights)
        return error @ turn.state.metric @ error > share**2 * turn.state.level

    return metric


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_set_holds_in_every_round_with_late_feedback_and_a_shrunken_one_does_not():
    env = dj.Synthetic(
        num_items=N,
        assortment_size=K,
        dim=D,
        base_utility=-1.5,
        norm_bound=2.0,
        relevance_norm=3**0.5,  # on the edge
        diversity_weight=np.array([1.0, -1.0]),
        feedback_delay=20,
        feedback_batch=5,
    )
    agent = dj.CertifiedDMNL(delta=(deltas := np.array([[0.05], [0.5]])), intercept=True)
    metrics = {"whole": misses(1), "shrunken": misses(0.25)}
    trace = dj.simulate(env, agent, 500, 250, points=1, metrics=metrics, compile="thorough")
    whole, shrunken = ((trace.metrics[name][..., -1] > 0).mean(-1) for name in metrics)
    assert (whole <= deltas).all() and (shrunken > deltas).all()
    assert (trace.within_radius.mean(-2)[..., -1] >= 1 - deltas).all()


def learned_from(agent, problem, x, utilities, rng):
    """The state after a visit for each row of `x`, `[visits, K, d]`."""
    drawn = np.c_[np.full(len(x), np.log(V0)), utilities] + rng.gumbel(size=(len(x), K + 1))

    def learn(state, visit):
        return agent.update(state, dj.Context(visit[0]), jnp.arange(K), visit[1]), None

    return jax.lax.scan(learn, agent.init(problem), (x, drawn.argmax(1) - 1))[0]


def test_the_set_holds_where_collinear_features_threaten_its_prior(rng):
    x, truth = rng.uniform(-100, 100, (20_000, K, 1)) * [1, 1.9], np.array([0.2, -0.1, 0])
    estimator, plain = dj.ConfidenceSequence(), dataclasses.replace(PROBLEM, diversity=None)
    state = learned_from(estimator, plain, x, x @ truth[:D], rng)
    assert linalg.safety_margin(state.metric, state.metric, 3 / S**2).any()
    assert np.linalg.eigvalsh(np.asarray(state.metric, float)).min() > 0
    assert estimator.covers(state, truth) and not estimator.covers(state, np.array([0.4, 0.4, 0]))


def test_weights_outside_the_ball_empty_the_set_and_are_learned_all_the_same(rng):
    x, truth = rng.normal(size=(5000, K, D)), np.array([2.0, -1.0, 0])
    agent, plain = dj.CertifiedDMNL(intercept=False), dataclasses.replace(PROBLEM, diversity=None)
    state = learned_from(agent, plain, x, x @ truth[:D], rng)
    assert state.is_empty and not agent.covers(state, truth)
    assert np.isnan(agent.diversity_interval(state)).all()
    np.testing.assert_allclose(state.weights, truth, atol=0.2)

    live = dj.LiveAgent(agent, plain)
    assert live.learned().weights.loc["x0", ["low", "high"]].tolist() == pytest.approx([-S, S])
    live._learner.state = state
    with pytest.warns(dj.ResultWarning, match="empty confidence set, so its model is wrong"):
        assert live.select(dj.Context(np.array([[0, 0], [1.0, 0], [3, 0], [2, 0]]))).tolist() == [
            2,
            3,
            1,
        ]


@pytest.mark.slow
def test_a_simulation_says_so_where_the_set_misses_too_often(tmp_path):
    env = {"num_items": N, "assortment_size": K, "dim": D, "base_utility": [0.0, -3.0]}
    agent = dj.CertifiedDMNL(intercept=False)
    content = {"environment": env, "agents": [agent], "horizon": 1000, "seeds": 8}
    with pytest.warns(dj.ResultWarning, match="without w\\* in 8 of 8 runs.*an intercept for any"):
        results = dj.run_sweep(content)
    assert results["within_radius"][0, :, :, -1].mean("seed").values.tolist() == [1, 0]
    with pytest.warns(dj.ResultWarning, match="without w\\* in 8 of 8 runs"):
        dj.simulate(dj.Synthetic(**env | {"base_utility": -3.0}), agent, 1000, 8)
    with pytest.warns(dj.ResultWarning, match="without w\\* in 4 of 4 runs"):
        dj.run_sweep(content, tmp_path, shard="0/2")
    by_default = dj.run_sweep(content | {"agents": ["certified-dmnl"]})
    assert by_default["within_radius"][..., -1].all()
