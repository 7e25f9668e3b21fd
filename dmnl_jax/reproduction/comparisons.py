"""The paper's experiments, and its remark on revenues."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dmnl_jax.catalog.files import read_catalog
from dmnl_jax.report import drawing, legends
from dmnl_jax.report.plots import plot
from dmnl_jax.report.statistics import final, mean_interval, paired_difference
from dmnl_jax.report.styles import WITH_INTERCEPT, line_styles, title_of
from dmnl_jax.reproduction.candidates import candidates
from dmnl_jax.reproduction.study import (
    PAPERS_DIVERSITY,
    Finding,
    Study,
    interval,
    side_by_side,
    verdict,
)
from dmnl_jax.sweep.spec import resolve

_OURS, _FULL, _PLUS, _DR = "ofu-dmnl", "ofu-dmnl-full", "ofu-mnl-plus", "ofu-mnl-dr"
_THREE = (_OURS, _DR, _PLUS)
_SIX = (*_THREE, _FULL, "ucb-mnl", "ts-mnl")
_UNTUNED = {"kind": _DR, "name": "ofu-mnl-dr, λ=0.5", "diversity_reward": 0.5, "radius": 0.2}
_DIM, _SIZE, _PAPERS_SEEDS = 5, 5, 10


def _compare(
    study: Study,
    name: str,
    environment: dict[str, Any],
    kinds: tuple[str, ...],
    dim: int = _DIM,
    *,
    extra: Sequence[dict[str, Any]] = (),
    tuning_horizon: int | None = None,
    always_tune: bool = False,
    **more: Any,
) -> xr.Dataset:
    """Each agent tuned for this environment; in a quick preview, at its defaults.

    g is never 0, so λ·g is also an intercept. Each rival that lacks λ therefore plays twice: as
    published, and with a learned base rate.
    """
    environment = {"diversity": PAPERS_DIVERSITY, **environment}
    if study.quick and not always_tune:
        return study.sweep(name, environment=environment, agents=list(kinds), **more)
    size = environment.get("assortment_size", _SIZE)
    agents = [candidates(kind, dim, size) for kind in kinds]
    agents += [
        table | {"name": table["kind"] + WITH_INTERCEPT, "intercept": True}
        for table in agents
        if table["kind"] not in (_OURS, _FULL)
    ]
    agents += extra
    return study.tuned(name, tuning_horizon, environment=environment, agents=agents, **more)


def _beats(results: xr.Dataset, axis: str, rival: str, claim: str) -> Finding:
    gap = paired_difference(results, rival, _OURS)
    ours = mean_interval(final(results, "regret").sel(agent=_OURS))["mean"]
    parts = [
        f"{value}: {interval(gap.sel({axis: value}))} on {float(ours.sel({axis: value})):.1f}"
        for value in results[axis].to_numpy()
    ]
    gaps = [gap.isel({axis: i}) for i in range(results.sizes[axis])]
    return Finding(
        f"{claim}: {title_of(rival)}", f"Extra regret at {axis} = {'; '.join(parts)}", verdict(gaps)
    )


def _beats_all(results: xr.Dataset, axis: str, claim: str) -> Iterator[Finding]:
    for rival in results["agent"].to_numpy():
        if rival not in (_OURS, _FULL):
            yield _beats(results, axis, rival, claim)


def regret(study: Study) -> Iterator[Finding]:
    """Figure: the paper's six agents at N = 10 and 20."""
    # Likelihood fits and enumeration are dear, so this has fewer seeds and shorter trials.
    sizes, seeds = (10, 20), _PAPERS_SEEDS if study.quick else 64
    sweeps = [
        _compare(study, f"regret-{n}", {"num_items": n}, _SIX, seeds=seeds, tuning_horizon=2500)
        for n in sizes
    ]
    results = side_by_side(sweeps, "N", sizes)
    study.save(plot(results), "regret")
    yield from _beats_all(results, "N", "Less regret than")
    values = final(results, "regret")
    margin = mean_interval(
        1.3 * values.sel(agent=_FULL, drop=True) - values.sel(agent=_OURS, drop=True)
    )
    yield _beats(results, "N", _FULL, "Regret comparable (within 1.3×) to")._replace(
        verdict=verdict([margin.sel(N=n) for n in sizes])
    )


def runtime(study: Study) -> Iterator[Finding]:
    """Figure: seconds for ten runs of 1,000 rounds at N = 10, 20, 30, on this machine."""
    sizes, repeats = (10, 20, 30), 1 if study.quick else 3
    horizon = min(study.horizon, 1000)
    runner = dataclasses.replace(study.runner, client=None, compile="thorough")
    seconds: dict[str, list[float]] = {kind: [] for kind in _SIX}
    for items, _, kind in itertools.product(sizes, range(repeats), _SIX):
        environment = {"diversity": PAPERS_DIVERSITY, "num_items": items}
        content = {"horizon": horizon, "seeds": _PAPERS_SEEDS, "environment": environment}
        _, timing = runner.run(resolve(content | {"agents": [kind]}, Path.cwd()), None)
        seconds[kind].append(timing.run_seconds)
    times = {kind: np.reshape(values, (len(sizes), repeats)) for kind, values in seconds.items()}

    figure, (panel,) = drawing.panels(1)
    for kind, style in line_styles(_SIX).items():
        low, middle, high = np.percentile(times[kind], (0, 50, 100), axis=1)
        spread = xr.Dataset({"ci_low": ("N", low), "mean": ("N", middle), "ci_high": ("N", high)})
        drawing.band(panel, sizes, spread, kind, style)
    panel.set(xlabel="N", ylabel="Seconds, without compilation", yscale="log", xticks=sizes)
    figure.suptitle(f"Ten runs of {horizon:,} rounds: median and range of {repeats}", size=10)
    legends.below(figure)
    study.save(figure, "runtime")

    for claim, rival in (
        *(("Faster than", rival) for rival in (_FULL, "ucb-mnl", "ts-mnl")),
        ("Slower than", _PLUS),
    ):
        ratios = times[rival] / times[_OURS]
        parts = [
            f"{n}: {np.median(row):,.2f} ({row.min():,.2f} to {row.max():,.2f})"
            for n, row in zip(sizes, ratios, strict=True)
        ]
        signed = np.log(ratios) * (1 if claim == "Faster than" else -1)
        gaps = [xr.Dataset({"ci_low": row.min(), "ci_high": row.max()}) for row in signed]
        yield Finding(
            f"{claim}: {title_of(rival)}",
            f"Its time over ours at N = {'; '.join(parts)}",
            verdict(gaps),
        )


def large(study: Study) -> Iterator[Finding]:
    """Figure: large N and K, with as many categories as places."""
    shapes = [(50, 10, 0.5), (100, 10, 0.7), (200, 20, 0.5)][: 1 if study.quick else None]
    sweeps = [
        _compare(
            study,
            f"large-{n}",
            {"num_items": n, "assortment_size": k, "num_categories": k, "diversity_weight": weight},
            _THREE,
            extra=[_UNTUNED],
        )
        for n, k, weight in shapes
    ]
    results = side_by_side(sweeps, "(N, K, λ*)", [str(shape) for shape in shapes])
    study.save(plot(results), "large")
    yield from _beats_all(results, "(N, K, λ*)", "At large N and K, less regret than")


def balance(study: Study) -> Iterator[Finding]:
    """Figure: ‖θ*‖ : λ* from 0.6 : 0.4 to 0.3 : 0.7."""
    weights = (0.4, 0.5, 0.6, 0.7)
    sweeps = [
        _compare(
            study,
            f"balance-{w}",
            {"diversity_weight": w},
            _THREE,
            extra=[_UNTUNED],
            always_tune=True,
        )
        for w in weights
    ]
    results = side_by_side(sweeps, "λ*", weights)
    study.save(plot(results), "balance")
    yield from _beats_all(results, "λ*", "At every balance, less regret than")
    for rival in (_DR, str(_UNTUNED["name"])):
        gap = paired_difference(results, _PLUS, rival)
        flips = (gap["ci_low"] > 0).any() and (gap["ci_high"] < 0).any()
        yield Finding(
            f"The balance decides between OFU-MNL+ and {title_of(rival)}",
            "Extra regret of OFU-MNL+ at λ* = "
            + "; ".join(f"{w}: {interval(gap.sel({'λ*': w}))}" for w in weights),
            "holds" if flips else "does not hold",
        )


def reviews(study: Study) -> Iterator[Finding]:
    """Figure: the catalog of review data, if one was given."""
    if study.catalog is None:
        yield Finding("Best on review data", "No catalog was given", "not run")
        return
    dim, sizes = read_catalog(study.catalog).sizes["feature"], (20,) if study.quick else (20, 50)
    environment = {"kind": "catalog", "path": str(study.catalog)}
    sweeps = [
        _compare(
            study, f"reviews-{n}", environment | {"num_items": n}, _THREE, dim, extra=[_UNTUNED]
        )
        for n in sizes
    ]
    results = side_by_side(sweeps, "N", sizes)
    study.save(plot(results), "reviews")
    yield from _beats_all(results, "N", "On review data, less regret than")


def revenue(study: Study) -> Iterator[Finding]:
    """Figure: what modelling diversity gains as revenues spread."""
    spreads, greedy = [0.0, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0], "ofu-dmnl, greedy"
    # Greedy goes without the exploration test too, so that only the rules differ.
    extra = [
        candidates(_OURS, _DIM, _SIZE) | {"name": greedy, "rule": "greedy", "exploration": "off"}
    ]
    results = _compare(study, "revenue", {"revenue_spread": spreads}, (_OURS, _PLUS), extra=extra)
    reward = final(results, "reward")
    blind = reward.sel(agent=_PLUS, drop=True)
    gains = mean_interval(100 * (reward - blind) / blind)

    figure, (panel,) = drawing.panels(1)
    for agent, style in line_styles(results["agent"].to_numpy()).items():
        if agent != _PLUS:
            drawing.band(panel, spreads, gains.sel(agent=agent), agent, style)
    panel.axhline(0, color="black", lw=0.8)
    panel.set(
        xlabel="Spread s of revenues, uniform from 1 − s to 1", ylabel="Revenue above OFU-MNL+, %"
    )
    figure.suptitle(f"Mean of {study.seeds} paired seeds; 95% bands", size=10)
    legends.below(figure)
    study.save(figure, "revenue")

    ours = 100 * (reward.sel(agent=_OURS, drop=True) - blind) / blind
    drops = mean_interval(ours.isel(revenue_spread=0, drop=True) - ours)
    parts = [f"{s}: {interval(gains.sel(agent=_OURS, revenue_spread=s), 2)}" for s in spreads]
    yield Finding(
        "Diversity matters less when revenues differ",
        f"Per cent gained over OFU-MNL+ at spread = {'; '.join(parts)}",
        verdict([drops.sel(revenue_spread=s) for s in spreads[1:]]),
    )
    if greedy in results["agent"]:
        differing = results.sel(revenue_spread=spreads[1:])
        yield _beats(
            differing, "revenue_spread", greedy, "(Ours) With revenues, the exact rule beats"
        )
