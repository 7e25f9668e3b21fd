"""The paper's experiments, and its remark on revenues."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from dmnl_jax.catalog.files import read_catalog
from dmnl_jax.report import drawing
from dmnl_jax.report.statistics import final, mean_interval, paired_difference
from dmnl_jax.report.styles import WITH_INTERCEPT, line_styles, title_of
from dmnl_jax.reproduction.candidates import candidates
from dmnl_jax.reproduction.study import PAPERS_DIVERSITY, ClaimCheck, Study, interval, verdict
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.resolving import resolve

_OURS, _FULL, _PLUS, _DR = "ofu-dmnl", "ofu-dmnl-full", "ofu-mnl-plus", "ofu-mnl-dr"
_THREE = (_OURS, _DR, _PLUS)
_SIX = (*_THREE, _FULL, "ucb-mnl", "ts-mnl")
_UNTUNED = {"kind": _DR, "name": "ofu-mnl-dr, λ=0.5", "diversity_reward": 0.5, "radius": 0.2}
_DIM, _SIZE, _PAPERS_SEEDS = 5, 5, 10


def _compare(
    study: Study,
    name: str,
    environment: Table,
    kinds: Sequence[str] = _THREE,
    extra: Sequence[Table] = (_UNTUNED,),
    *,
    dim: int = _DIM,
    seeds: int | None = None,
    tuning_horizon: int | None = None,
    always_tune: bool = False,
) -> xr.Dataset:
    """Run `kinds` and `extra`, tuned for `environment`. A preview runs `kinds` at their defaults.

    g is never 0, so λ·g also acts as an intercept. Each rival that lacks λ therefore runs twice: as
    published, and with a learned base rate.
    """
    environment = {"diversity": PAPERS_DIVERSITY, **environment}
    content = {"environment": environment, "seeds": seeds or study.seeds}
    if study.quick and not always_tune:
        return study.sweep(name, content | {"agents": list(kinds)})
    size = environment.get("assortment_size", _SIZE)
    agents = [candidates(kind, dim, size) for kind in kinds]
    agents += [
        table | {"name": table["kind"] + WITH_INTERCEPT, "intercept": True}
        for table in agents
        if table["kind"] not in (_OURS, _FULL)
    ]
    return study.tuned(name, content | {"agents": [*agents, *extra]}, tuning_horizon)


def _beats(results: xr.Dataset, axis: str, rival: str, claim: str) -> ClaimCheck:
    """Whether OFU-DMNL has less regret than `rival` at every value along `axis`."""
    gaps = paired_difference(results, rival, _OURS)
    ours = mean_interval(final(results, "regret").sel(agent=_OURS))["mean"]
    parts = [
        f"{value}: {interval(gaps.sel({axis: value}))} on {float(ours.sel({axis: value})):.1f}"
        for value in results[axis].to_numpy()
    ]
    measurement = f"Extra regret at {axis} = {'; '.join(parts)}"
    return ClaimCheck(f"{claim}: {title_of(rival)}", measurement, verdict(gaps))


def _beats_all(results: xr.Dataset, axis: str, claim: str) -> Iterator[ClaimCheck]:
    for rival in results["agent"].to_numpy():
        if rival not in (_OURS, _FULL):
            yield _beats(results, axis, rival, claim)


def regret(study: Study) -> Iterator[ClaimCheck]:
    """Figure: the paper's six agents at N = 10 and 20."""
    # Likelihood fits and enumeration are slow, so this has fewer seeds and shorter trials.
    seeds = _PAPERS_SEEDS if study.quick else 64
    compare = partial(_compare, study, kinds=_SIX, extra=(), seeds=seeds, tuning_horizon=2500)
    sweeps = {n: compare(f"regret-{n}", {"num_items": n}) for n in (10, 20)}
    results = study.save_panels("regret", "N", sweeps)
    yield from _beats_all(results, "N", "Less regret than")
    regrets = final(results, "regret")
    margins = 1.3 * regrets.sel(agent=_FULL, drop=True) - regrets.sel(agent=_OURS, drop=True)
    comparable = _beats(results, "N", _FULL, "Regret comparable (within 1.3×) to")
    yield comparable._replace(verdict=verdict(mean_interval(margins)))


def runtime(study: Study) -> Iterator[ClaimCheck]:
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
    study.save(figure, "runtime", f"Ten runs of {horizon:,} rounds: median and range of {repeats}")

    for rival in (_FULL, "ucb-mnl", "ts-mnl", _PLUS):
        claim, sign = ("Slower than", -1) if rival == _PLUS else ("Faster than", 1)
        ratios = times[rival] / times[_OURS]
        parts = [
            f"{n}: {np.median(row):,.2f} ({row.min():,.2f} to {row.max():,.2f})"
            for n, row in zip(sizes, ratios, strict=True)
        ]
        gaps = sign * np.log(ratios)
        ranges = xr.Dataset({"ci_low": ("N", gaps.min(1)), "ci_high": ("N", gaps.max(1))})
        measurement = f"Its time over ours at N = {'; '.join(parts)}"
        yield ClaimCheck(f"{claim}: {title_of(rival)}", measurement, verdict(ranges))


def large(study: Study) -> Iterator[ClaimCheck]:
    """Figure: large N and K, with as many categories as positions."""
    shapes, sweeps = [(50, 10, 0.5), (100, 10, 0.7), (200, 20, 0.5)], {}
    for n, k, weight in shapes[:1] if study.quick else shapes:
        sizes = {"num_items": n, "assortment_size": k, "num_categories": k}
        environment = {**sizes, "diversity_weight": weight}
        sweeps[str((n, k, weight))] = _compare(study, f"large-{n}", environment)
    results = study.save_panels("large", "(N, K, λ*)", sweeps)
    yield from _beats_all(results, "(N, K, λ*)", "At large N and K, less regret than")


def balance(study: Study) -> Iterator[ClaimCheck]:
    """Figure: ‖θ*‖ : λ* from 0.6 : 0.4 to 0.3 : 0.7."""
    sweeps = {
        weight: _compare(study, f"balance-{weight}", {"diversity_weight": weight}, always_tune=True)
        for weight in (0.4, 0.5, 0.6, 0.7)
    }
    results = study.save_panels("balance", "λ*", sweeps)
    yield from _beats_all(results, "λ*", "At every balance, less regret than")
    for rival in (_DR, str(_UNTUNED["name"])):
        gaps = paired_difference(results, _PLUS, rival)
        flips = (gaps["ci_low"] > 0).any() and (gaps["ci_high"] < 0).any()
        parts = [f"{weight}: {interval(gaps.sel({'λ*': weight}))}" for weight in sweeps]
        yield ClaimCheck(
            f"The balance decides between OFU-MNL+ and {title_of(rival)}",
            f"Extra regret of OFU-MNL+ at λ* = {'; '.join(parts)}",
            "holds" if flips else "does not hold",
        )


def reviews(study: Study) -> Iterator[ClaimCheck]:
    """Figure: the catalog of review data, if one was given."""
    if study.catalog is None:
        yield ClaimCheck("Best on review data", "No catalog was given", "not run")
        return
    dim, sizes = read_catalog(study.catalog).sizes["feature"], (20,) if study.quick else (20, 50)
    items = {"kind": "catalog", "path": str(study.catalog)}
    sweeps = {n: _compare(study, f"reviews-{n}", items | {"num_items": n}, dim=dim) for n in sizes}
    results = study.save_panels("reviews", "N", sweeps)
    yield from _beats_all(results, "N", "On review data, less regret than")


def revenue(study: Study) -> Iterator[ClaimCheck]:
    """Figure: what modelling diversity gains as revenues spread."""
    spreads, greedy = [0.0, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0], "ofu-dmnl, greedy"
    # The greedy agent also drops the exploration test, so that only the selection rules differ.
    changes = {"name": greedy, "rule": "greedy", "exploration": "off"}
    extra = [candidates(_OURS, _DIM, _SIZE) | changes]
    results = _compare(study, "revenue", {"revenue_spread": spreads}, (_OURS, _PLUS), extra)
    reward = final(results, "reward")
    baseline = reward.sel(agent=_PLUS, drop=True)
    percent_gained = 100 * (reward - baseline) / baseline
    gains = mean_interval(percent_gained)

    figure, (panel,) = drawing.panels(1)
    for agent, style in line_styles(results["agent"].to_numpy()).items():
        if agent != _PLUS:
            drawing.band(panel, spreads, gains.sel(agent=agent), agent, style)
    panel.axhline(0, color="black", lw=0.8)
    panel.set_xlabel("Spread s of revenues, uniform from 1 − s to 1")
    panel.set_ylabel("Revenue above OFU-MNL+, %")
    study.save(figure, "revenue", f"Mean of {study.seeds} paired seeds; 95% bands")

    ours = percent_gained.sel(agent=_OURS, drop=True)
    drops = mean_interval(ours.isel(revenue_spread=0, drop=True) - ours)
    parts = [f"{s}: {interval(gains.sel(agent=_OURS, revenue_spread=s), 2)}" for s in spreads]
    yield ClaimCheck(
        "Diversity matters less when revenues differ",
        f"Per cent gained over OFU-MNL+ at spread = {'; '.join(parts)}",
        verdict(drops.sel(revenue_spread=spreads[1:])),
    )
    if greedy in results["agent"]:
        claim = "(Ours) With revenues, the exact rule beats"
        yield _beats(results.sel(revenue_spread=spreads[1:]), "revenue_spread", greedy, claim)
