"""The accelerator's form of the round, forced on the CPU; and the CPU's single kernel."""

import dataclasses
import re
import warnings
from types import SimpleNamespace

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.arrays import control_flow, projection
from dmnl_jax.assortment import exact
from dmnl_jax.assortment.ranking import ranked
from dmnl_jax.checks import device_check
from dmnl_jax.compilation import compiler, forms, kernels
from dmnl_jax.compilation.forms import Form
from dmnl_jax.simulation import executor, loop, plans
from dmnl_jax.simulation.blocks import FixedLoop
from dmnl_jax.simulation.jobs import Job
from dmnl_jax.simulation.resources import Resources, local_resources
from dmnl_jax.simulation.simulate import experiment_of
from dmnl_jax.stored import kinds
from tests import plugins, reference
from tests.agents.adaptive import test_adaptive, test_item_effects
from tests.agents.paper import test_likelihood, test_ofu
from tests.arrays import test_axes, test_linalg
from tests.model import test_users
from tests.simulation import test_simulate
from tests.simulation.test_simulate import AGENT, ENV

SIZES = {"num_items": 4, "assortment_size": 2, "dim": 2, "num_categories": 2}
TINY = dj.Synthetic(**SIZES)
READINGS = {
    "reductions": lambda rng: test_axes.test_reductions_equal_numpy_at_every_length(rng, 97),
    "sweeps": lambda rng: test_linalg.test_sweeps_equal_lapack(rng, None, 6),
    "greedy": lambda rng: test_ofu.test_each_agent_agrees_step_by_step_with_numpy(
        rng, "greedy", False, True
    ),
    "revenues": lambda rng: test_ofu.test_each_agent_agrees_step_by_step_with_numpy(
        rng, "exact", True, False
    ),
    "adaptive": lambda rng: test_adaptive.test_it_agrees_step_by_step_with_numpy(
        rng, None, "revenues, cap and memory"
    ),
    "items": lambda rng: test_item_effects.test_it_equals_a_reading_that_keeps_the_full_covariance(
        rng, None, 30
    ),
    "likelihood": lambda rng: (
        test_likelihood.test_each_agent_agrees_step_by_step_with_numpy_and_scipy(
            rng, dj.TSMNL, False
        )
    ),
    "a run": lambda rng: test_simulate.test_a_batched_run_equals_a_numpy_loop_on_the_same_draws(
        "auto"
    ),
    "mixed users": lambda rng: test_users.test_a_simulations_regret_equals_numpy_on_the_same_draws(
        dj.MixedLogit(num_types=2), "enumeration"
    ),
}


def job_of(env, agent, runs=4, horizon=64):
    experiment, each = experiment_of(env, agent, horizon, np.arange(runs, dtype=np.uint32))
    preflight = experiment.preflight()
    return Job(experiment.batch(each[:, None], preflight.optimum), experiment.rounds, preflight)


@pytest.mark.slow
@pytest.mark.parametrize("form", [Form.ACCELERATOR, Form.QUICK], ids=["gpu", "quick"])
@pytest.mark.parametrize("name", READINGS)
def test_the_other_forms_meet_the_same_readings(rng, form, name):
    with forms.in_form(form), jax.enable_x64(name in ("sweeps", "adaptive", "items")):
        READINGS[name](rng)


@pytest.mark.parametrize("cap", [None, 1, 2])
def test_ranking_by_pairs_equals_a_stable_sort(rng, gpu_form, cap):
    scores = np.where(rng.random((9, 200)) < 0.3, -np.inf, rng.integers(4, size=(9, 200)))
    context = dj.Context(np.zeros((9, 1, 200)), rng.integers(3, size=(9, 200)))
    found = np.asarray(ranked(jnp.asarray(scores), 5, context, {None: cap} if cap else {}))
    for own, categories, ranking in zip(scores.T, context.categories.T, found.T, strict=True):
        kept = []
        for item in np.argsort(-own, kind="stable"):
            has_room = sum(categories[kept] == categories[item]) < (cap or 9)
            kept += [item] * bool(has_room and own[item] > -np.inf)
        assert ranking.tolist() == [*kept, *[-1] * 5][:5]


def test_a_projection_is_exact_or_marked(rng, gpu_form):
    # Points just inside the ball along a stiff direction, and outside along a soft one, are slow.
    axes = np.linalg.qr(rng.normal(size=(300, 6, 6)))[0]
    metrics = (axes * np.logspace(0, 2, 6)) @ axes.swapaxes(1, 2)
    points = axes[..., 0] * rng.lognormal(size=(300, 1)) + axes[..., -1] * rng.uniform(
        0.9, 1.05, (300, 1)
    )
    expected = np.array(
        [reference.project(*pair, 1.0) for pair in zip(points, metrics, strict=True)]
    )
    found = np.asarray(jax.jit(projection.projected_step)(points.T, 0 * points.T, metrics.T, 1.0)).T
    marked = np.isnan(found).all(1)
    assert 0 < marked.sum() < 100
    np.testing.assert_allclose(found[~marked], expected[~marked], atol=1e-4)


def test_a_search_for_revenue_that_is_cut_short_is_marked(gpu_form, monkeypatch):
    # Each step gets past one item, whose weight dwarfs those of the dearer ones.
    utilities, revenues = jnp.arange(15.0)[::-1] * 5, jnp.linspace(1, 2, 15)
    monkeypatch.setattr(
        exact, "_FIRST_TARGET_SHARE", 0.0
    )  # From its usual start, this takes two steps.
    context, problem = (
        dj.Context(jnp.zeros((15, 1)), revenues=revenues),
        dj.Problem(dim=1, assortment_size=1),
    )
    assert not exact.is_settled(exact.by_leaders(utilities, context, problem, 0.0))
    with forms.in_form(Form.OPEN_LOOPS):
        found = exact.by_leaders(utilities, context, problem, 0.0)
    assert found[0] == np.argmax(revenues * jax.nn.sigmoid(utilities))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "agent"),
    [
        (dataclasses.replace(TINY, dim=4), dj.OFUMNLPlus(regularization=1e-4, step_size=10)),
        (
            dj.Synthetic(
                num_items=63,
                assortment_size=1,
                dim=1,
                diversity=None,
                revenue_spread=1.0,
                norm_bound=1000,
                base_utility=1000,
                contexts="uniform",
            ),
            dj.Random(),
        ),
        (TINY, dj.UCBMNL(intercept=True)),
    ],
    ids=["projection", "revenues", "likelihood"],
)
def test_runs_whose_searches_need_more_steps_are_played_again(env, agent, monkeypatch):
    monkeypatch.setattr(
        exact, "_FIRST_TARGET_SHARE", 0.0
    )  # From its usual start, no search here is long.

    def regret(seeds):
        return dj.simulate(env, agent, 35, seeds, points=5).regret

    expected, job = regret(256), job_of(env, agent, 256, 35)
    with forms.in_form(Form.ACCELERATOR):
        alone = jax.jit(lambda batch: loop.run_chunk(batch, None, job.rounds).failures)(job.batch)
        found = regret(256), jax.jit(regret)(np.arange(256))
    assert alone.any() and np.isfinite(found).all()
    assert np.isclose(found, expected, atol=1e-3).all(-1).mean() > 0.9


@pytest.mark.slow
def test_uneven_stops_and_a_true_failure_come_out_as_on_the_cpu():
    def run():
        with pytest.warns(dj.ResultWarning, match="non-finite"):
            return dj.simulate(TINY, plugins.FirstItems(blow_up=1.42), 1201, 32, points=17)

    expected = run()
    with forms.in_form(Form.ACCELERATOR):
        found = run()
    np.testing.assert_array_equal(found.failure_round, expected.failure_round)
    np.testing.assert_allclose(found.regret, expected.regret, rtol=1e-5)
    assert 0 < found.finite.sum() < 32


@pytest.mark.slow
@pytest.mark.parametrize("late", [{}, {"feedback_delay": 3}, {"feedback_batch": 4}])
@pytest.mark.parametrize("agent", [dj.AdaptiveDMNL(), dj.NeuralDMNL(history=8, width=2, replays=2)])
def test_uneven_stops_and_late_feedback_leave_tables_as_on_the_cpu(agent, late):
    env = dataclasses.replace(TINY, item_spread=1.0, num_ids=9, **late)
    horizon = 52 if late else 47
    expected = dj.simulate(env, agent, horizon, 4, points=13)
    with forms.in_form(Form.ACCELERATOR):
        found = dj.simulate(env, agent, horizon, 4, points=13, compile="thorough")
    np.testing.assert_allclose(
        found.diversity_weight_estimate, expected.diversity_weight_estimate, atol=1e-4
    )


def decisions(program):
    """The loops of unknown length and the branches in a traced program, off a CPU."""
    found = []
    for equation in program.eqns:
        inner = list(jax.extend.core.jaxprs_in_params(equation.params))
        if equation.params.get("branches_platforms"):
            inner = inner[-1:]  # The compiler keeps the default alone.
        elif equation.primitive.name in ("while", "cond"):
            found.append(equation.primitive.name)
        found += [name for part in inner for name in decisions(part)]
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "world"),
    [
        *((kind, {"revenue_spread": 0.5}) for kind in kinds.KINDS["agent"]),
        ("ofu-dmnl", {"diversity_weight": -0.5, "feedback_delay": 2, "feedback_batch": 2}),
        ("ofu-dmnl", {"users": dj.NestedLogit(), "category_cap": 1, "switch_every": 9}),
        ("ofu-dmnl", {"users": dj.MixedLogit(), "position_decay": 1.0, "availability": 0.5}),
        ("ofu-dmnl", {"dim": 48}),
        ("adaptive-dmnl", {"dim": 48}),
        ("ofu-dmnl", {"loyalty": 2.0, "feedback_delay": 2}),
        (
            "adaptive-dmnl",
            {"item_spread": 1, "num_ids": 9, "item_lifetime": 5, "feedback_delay": 2},
        ),
    ],
)
def test_no_round_waits_for_the_host(every_platform, gpu_form, kind, world):
    agent = kinds.KINDS["agent"][kind]()
    job = job_of(device_check.environment_for(agent, **SIZES | world), agent)
    leaves, structure = jax.tree.flatten(job.batch)

    def rounds(*leaves):
        return loop.run_chunk(structure.unflatten(leaves), None, job.rounds, fixed=FixedLoop(4))[1:]

    traced = jax.jit(rounds).trace(*leaves)
    assert not decisions(traced.jaxpr.jaxpr)
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"custom_call|stablehlo\.(in|out)feed|[<x]f64>", module)
    assert ("stablehlo.dot" in module) == (kind == "neural-dmnl" or "dim" in world)


def test_under_jit_a_cpu_compiles_the_gpus_form_for_cuda_and_its_own_for_itself(every_platform):
    def regret(seeds):
        return dj.simulate(TINY, dj.OFUDMNL(), 90, seeds, points=1).regret

    traced = jax.jit(regret).trace(np.arange(7))
    block_of_contexts = "tensor<30x4x2x7xf32>"
    assert block_of_contexts in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert block_of_contexts not in traced.lower().as_text()


@pytest.mark.skipif(not kernels.IS_SUPPORTED, reason="this JAX decides by itself")
def test_a_round_is_one_kernel_unless_xla_cannot_make_it_one(monkeypatch):
    values = np.array([3.0, 1, 2], np.float32)

    def outcome(function, other=values):
        compiled = compiler.Target(jax.devices()[0], Form.CPU).compile(function, values, other)
        return "xla_cpu_small_call" in compiled.as_text(), compiled([values], [other]).tolist()

    assert outcome(lambda x, unused: x * 2) == (True, [6, 2, 4])
    assert outcome(lambda x, y: control_flow.materialize((x, y))[0]) == (True, [3, 1, 2])
    assert outcome(lambda x, y: jnp.append(x, y), np.zeros(0, np.float32)) == (False, [3, 1, 2])
    assert outcome(lambda x, y: jnp.sort(x)) == (False, [1, 2, 3])
    monkeypatch.setattr(compiler, "_NO_LIBRARIES", {"an_option_that_has_gone": True})
    with pytest.warns(RuntimeWarning, match="an_option_that_has_gone"):
        assert outcome(jnp.add) == (False, [6, 2, 4])


@pytest.mark.skipif(not kernels.IS_SUPPORTED, reason="this JAX decides by itself")
def test_a_loops_kernel_uses_every_parameter_also_where_it_is_a_constant():
    """XLA may abort the process on one that it does not use."""

    def summed(x):
        return jax.lax.scan(lambda c, _: ((c[0] + 1, c[1] * c[0]), None), (2.0, x), length=3)[0][1]

    values = np.ones(3, np.float32)
    compiled = compiler.Target(jax.devices()[0], Form.CPU, "products").compile(summed, values)
    (body,) = re.findall(r"^%xla_metadata_call\S* .*?^}", compiled.as_text(), re.M | re.S)
    parameters = re.findall(r"(%\S+) = \S+ parameter", body)
    assert parameters and all(re.search(f"{name}[,)]", body) for name in parameters)
    assert compiled([values]).tolist() == [24] * 3


@pytest.mark.slow
@pytest.mark.parametrize(("agent", "dim"), [(dj.UCBMNL(), 64)])
def test_programs_on_which_xla_aborted_are_compiled(agent, dim):
    assert dj.simulate(dj.Synthetic(dim=dim), agent, 10, 2).finite.all()


@pytest.mark.parametrize("way", compiler.OPTION_SETS)
def test_xla_takes_our_options_and_one_that_it_refuses_costs_no_other(way, monkeypatch):
    def negated():
        program = compiler.Target(jax.devices()[0], Form.CPU, way).compile(jnp.negative, np.ones(2))
        return program([np.ones(2)]).tolist()

    with warnings.catch_warnings(action="error"):
        assert negated() == [-1, -1]
    kept, given, compile = compiler.OPTION_SETS[way], [], jax.stages.Lowered.compile
    monkeypatch.setitem(compiler.OPTION_SETS, way, kept | {"an_option_that_has_gone": True})
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda *call: given.append(call[1]) or compile(*call)
    )
    with pytest.warns(RuntimeWarning, match=r"refuses an_option_that_has_gone\."):
        assert negated() == [-1, -1]
    assert kept.keys() <= given[-1].keys()


def test_a_batchs_budget_comes_from_an_accelerator_unless_it_is_given(monkeypatch):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 60 * 10**9})
    assert local_resources().memory == 2e9
    with pytest.raises(dj.InputError, match=r"the memory budget is 0\.0 MB"):
        dj.simulate(TINY, dj.Random(), 5, 1, memory=100)
    monkeypatch.setattr("dmnl_jax.core.jax_settings.default_devices", lambda: [card])
    assert (local_resources().memory, local_resources(2_000_000_000).memory) == (30e9, 2e9)


@pytest.mark.slow
@pytest.mark.parametrize("agent", [AGENT, dj.UCBMNL(), dj.OFUDMNLFull()], ids=test_simulate.name_of)
def test_the_guess_at_memory_is_above_the_compilers_figure_and_near_it(agent):
    job = job_of(ENV, agent, runs=64, horizon=500)
    held = job.program(jax.devices()[0]).call.memory_analysis()
    needed = held.temp_size_in_bytes + held.argument_size_in_bytes + held.output_size_in_bytes
    assert needed < plans.batch_bytes(job.preflight, 64, "cpu") < 20 * needed


@pytest.mark.slow
@pytest.mark.parametrize("runs", [1, 8])
def test_a_round_copies_no_table_of_loyal_users(runs, compiled_as_for_users):
    env = dataclasses.replace(TINY, num_users=20_000, loyalty=1.0)
    text = job_of(env, dj.Random(), runs=runs).program(jax.devices()[0]).call.as_text()
    # Two arrays, each copied at most at the start of a call.
    assert len(re.findall(r"\[(\d,20001|20001|160008)[\d,]*\]\S* (copy|transpose)\(", text)) <= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent", [dj.AdaptiveDMNL(), test_item_effects.Watches()], ids=["ours", "own"]
)
def test_a_round_copies_no_table_of_items_and_batches_make_room_for_it(agent):
    env = dataclasses.replace(TINY, item_spread=1.0, num_ids=20_000, feedback_delay=2)
    job = job_of(env, agent, runs=8)
    program = job.program(jax.devices()[0]).call
    # Two arrays, each copied at most at the start of a call.
    assert (
        len(re.findall(r"\[(8,20001|160008),\d+\]\S* (copy|transpose)\(", program.as_text())) <= 2
    )
    held = program.memory_analysis()
    needed = held.temp_size_in_bytes + held.argument_size_in_bytes + held.output_size_in_bytes
    assert needed < plans.batch_bytes(job.preflight, 8, "cpu") < 4 * needed
    places = plans.pack(np.arange(256), job.preflight, Resources("cpu", 1, 10 * needed))
    assert 8 <= places[0].size <= 80


def test_a_finding_fails_on_other_results_and_finds_where_speeds_cross():
    # The device takes 400 µs a round and 0.01 µs more for each run. The CPU takes 0.51 µs a run.
    found = device_check.Finding("a", 64, True, 64 * 0.51e-6, 400.64e-6, 2048, 420.48e-6)
    assert found.passed and found.crossing in (800, 801)
    assert dataclasses.replace(found, cpu_seconds=64 * 0.005e-6).crossing is None
    assert not dataclasses.replace(found, agreeing_runs=50).passed
    assert not dataclasses.replace(found, same_optima=False).passed


@pytest.mark.slow
def test_the_check_sees_a_device_that_computes_otherwise(monkeypatch):
    play = executor.run_plan

    def miscounted(*arguments):
        with forms.in_form(Form.CPU):
            records, *others = play(*arguments)
        return records * (1.01 if forms.is_accelerator() else 1), *others

    monkeypatch.setattr(device_check, "run_plan", miscounted)
    (found,) = device_check.check(jax.devices()[0], ["random"], lambda *step: None)
    assert found.agreeing_runs == 0 and not found.same_optima
