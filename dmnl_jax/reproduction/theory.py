"""Three checks of the paper's theory. They use the normalised g, as Assumption 1 asks."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from scipy import stats

from dmnl_jax.assortment.given_utilities import best_assortment, expected_reward, greedy_assortment
from dmnl_jax.model.context import Context
from dmnl_jax.model.diversity import ExponentialDecay, LevelCoverage
from dmnl_jax.report import drawing
from dmnl_jax.report.exponents import fit_exponent, values_along
from dmnl_jax.report.scales import PlotOptions
from dmnl_jax.report.statistics import final, mean_interval, paired_difference
from dmnl_jax.report.styles import line_styles
from dmnl_jax.reproduction.study import ClaimCheck, Study, interval, verdict
from dmnl_jax.simulation.trace import GREEDY_RATIO

_STYLE = line_styles(["ofu-dmnl"])["ofu-dmnl"]


def _greedy_share(kind: type[ExponentialDecay | LevelCoverage], key: Array) -> Array:
    """Greedy's share of the optimum on a random instance with N = 8, K = 3 and ‖w*‖ ≤ 1."""
    weight, reach, rho = jax.random.uniform(jax.random.fold_in(key, 0), (3,), maxval=0.999)
    utilities = jax.random.uniform(jax.random.fold_in(key, 1), (8,), minval=-1)
    context = Context(
        jnp.zeros((8, 1)),
        jax.random.randint(jax.random.fold_in(key, 2), (8,), 0, 4),
        levels=jax.random.bernoulli(jax.random.fold_in(key, 3), 0.3, (8, 8)).astype(float),
    )
    utilities, g = utilities * reach * jnp.sqrt(1 - weight**2), kind(0.001 + rho)
    greedy = greedy_assortment(utilities, context, g, weight, 3)
    best = best_assortment(utilities, context, g, weight, 3)
    reward = partial(expected_reward, utilities, context, g, weight)
    return reward(greedy) / reward(best)


def greedy(study: Study) -> Iterator[ClaimCheck]:
    """Figure: how far greedy falls short of the optimum, against Theorem 1's bound."""
    keys = jax.random.split(jax.random.key(0), 5000 if study.quick else 100_000)
    figure, (panel,) = drawing.panels(1)
    parts, worst = [], 1.0
    functions = {"exponential decay": ExponentialDecay, "level coverage": LevelCoverage}
    for (name, kind), style in zip(functions.items(), line_styles(functions).values(), strict=True):
        shares = jax.lax.map(partial(_greedy_share, kind), keys, batch_size=1000)
        shares = np.sort(np.minimum(shares, 1))
        below = np.arange(1, len(keys) + 1) / len(keys)
        panel.step(shares, below, where="post", label=name, **style)
        parts.append(f"{name} {shares[0]:.4f}, optimal in {np.mean(shares > 1 - 1e-6):.2%}")
        worst = min(worst, shares[0])
    panel.axvline(GREEDY_RATIO, color="black", linestyle=":", label="Theorem 1: 0.881")
    panel.set_xlabel("Greedy's reward over the optimum's")
    panel.set(ylabel="Share of instances at or below", yscale="log")
    study.save(figure, "greedy", f"{len(keys):,} random instances under Assumption 1")
    yield ClaimCheck(
        "Greedy earns at least 0.881 of the optimum",
        f"Worst of {len(keys):,} instances: {'; '.join(parts)}",
        "holds under Assumption 1" if worst >= GREEDY_RATIO else "does not hold",
    )


def growth(study: Study) -> Iterator[ClaimCheck]:
    """Figure: default OFU-DMNL's regret against T, d and K, beside the bound's d·√(T/K)."""
    values = [2, 8] if study.quick else [2, 4, 8, 16]

    def along(setting: str) -> xr.Dataset:
        environment = {"num_items": 40, "num_categories": 8, "dim": 8, "assortment_size": 8}
        content = {"environment": {**environment, setting: values}, "agents": ["ofu-dmnl"]}
        return study.sweep(f"growth-{setting}", content)

    by_dim, by_size = along("dim"), along("assortment_size")
    curves = (
        ("T", "round", by_dim.sel(dim=8).isel(round=[9, 19, 39, 99]), 0.5),
        ("d", "dim", by_dim, 1.0),
        ("K", "assortment_size", by_size, -0.5),
    )
    figure, axes = drawing.panels(3)
    for panel, (symbol, axis, results, bound) in zip(axes, curves, strict=True):
        regret = values_along(results, axis, "regret").isel(agent=0)
        x, summary = regret[axis].to_numpy(), mean_interval(regret)
        drawing.band(panel, x, summary, "ofu-dmnl", _STYLE)
        slope = float(summary["mean"][0]) * (x / x[0]) ** bound
        panel.plot(x, slope, "k:", label="the bound's slope")
        panel.set(xlabel=symbol, ylabel="Cumulative regret")
        PlotOptions("log", "log").apply([panel], may_be_log=True)
        panel.set_xticks(x)
        law = fit_exponent(results, axis).iloc[0]
        exponent, low, high = law[["exponent", "exponent_ci_low", "exponent_ci_high"]]
        judged = "within noise"
        if high <= bound:
            judged = "holds"
        elif low > bound:
            judged = "steeper on these instances"
        span = f"from {symbol} = {x[0]:,} to {x[-1]:,}"
        measurement = f"Exponent {exponent:.2f} ({low:.2f} to {high:.2f}), {span}"
        yield ClaimCheck(f"Regret grows no faster than {symbol}^{bound:g}", measurement, judged)
    title = f"N = 40, d = K = 8 where not varied; mean of {study.seeds} seeds; 95% bands"
    study.save(figure, "growth", title)


def coverage(study: Study) -> Iterator[ClaimCheck]:
    """Figure: how often w* lies within the confidence radius, and what that costs."""
    theory = {"kind": "ofu-dmnl", "name": "theory", "preset": "theory"}
    radii = [0.2, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0]
    agents = [theory, {"kind": "ofu-dmnl", "radius": radii}, "certified-dmnl"]
    results = study.sweep("coverage", {"agents": agents})
    always, regret = results["within_radius"].min("round"), mean_interval(final(results, "regret"))
    tests = [stats.binomtest(int(row.sum()), study.seeds) for row in always]
    low, high = np.transpose([test.proportion_ci() for test in tests])
    ends = {"ci_low": ("agent", low), "ci_high": ("agent", high)}
    shares = xr.Dataset({"mean": always.mean("seed"), **ends})
    figure, axes = drawing.panels(2)
    labels = ("Share of runs with w* always within α", "Cumulative regret")
    for panel, summary, label in zip(axes, (shares, regret), labels, strict=True):
        drawing.band(panel, radii, summary.isel(agent=slice(1, -1)), "default Λ, η and ν", _STYLE)
        preset, certified = summary["mean"][[0, -1]].to_numpy()
        panel.axhline(certified, color="#D55E00", linestyle="--", label="CertifiedDMNL, δ = 0.05")
        panel.axhline(preset, color="black", linestyle=":", label="theory preset")
        panel.set(xlabel="Radius α", ylabel=label)
    title = f"OFU-DMNL, {study.seeds} seeds, at 100 recorded rounds; 95% bands"
    study.save(figure, "coverage", title)

    def share(index: int) -> str:
        return f"{float(shares['mean'][index]):.0%} ({low[index]:.0%} to {high[index]:.0%})"

    yield ClaimCheck(
        "w* lies within the confidence radius",
        f"In every recorded round of {share(0)} of runs under the theory preset, and of {share(1)} "
        "at α = 0.2, about the default",
        "holds for the theory's constants" if shares["mean"][0] >= 0.95 else "does not hold",
    )
    learns = verdict(paired_difference(results, "theory", "certified-dmnl"))
    yield ClaimCheck(
        "Ours, not the paper's: a set can hold w* and still learn",
        f"CertifiedDMNL's holds it in {share(-1)} of runs. Its regret is "
        f"{interval(regret.isel(agent=-1))}, against the theory preset's "
        f"{interval(regret.isel(agent=0))}",
        learns if shares["mean"][-1] >= 0.95 else "does not hold",
    )
    as_printed = results.isel(agent=0)
    explored = float(final(as_printed, "exploration_rounds").mean()) / study.horizon
    approximate = mean_interval(final(as_printed, "approximate_regret"))
    endless = "exploration does not end"
    if approximate["ci_high"] < 0:
        endless += ", yet random offers meet the bound"
    yield ClaimCheck(
        "With the theorem's constants, exploration is brief and γ-regret is small",
        f"It explores in {explored:.0%} of rounds. Regret is {interval(regret.isel(agent=0))}, "
        f"and γ-regret {interval(approximate)}",
        "holds" if explored < 0.5 else endless,
    )
