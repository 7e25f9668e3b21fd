"""The steps of `dmnl run` around the sweep: defaults for catalogs and fits, and the output."""

from pathlib import Path

import xarray as xr

from dmnl_jax.cli.terminal import MAX_ROWS, cell, say, show_summary, show_table
from dmnl_jax.model.diversity import parts_of
from dmnl_jax.report.tables import summarize
from dmnl_jax.sweep import what_if
from dmnl_jax.sweep.document import DEFAULT_AGENTS, Table
from dmnl_jax.sweep.execution import Timing
from dmnl_jax.sweep.resolving import resolve
from dmnl_jax.sweep.spec import Spec


def resolve_with_defaults(
    content: Table, folder: Path, out: Path, has_catalog_flag: bool, has_ids: bool
) -> tuple[Spec, xr.Dataset | None]:
    """The resolved spec, and the fit that its environments come from, if any.

    On a fit, with named terms, or where flags give items or users ids, the default agents include
    AdaptiveDMNL. On a fit from --catalog, the optimum is approximate if enumeration would be slow.
    """
    spec = resolve(content, folder)
    fit = what_if.fit_behind(spec)
    if (fit is not None or has_ids or spec.terms) and "agents" not in content:
        others = [kind for kind in DEFAULT_AGENTS if not (spec.terms and kind == "ofu-mnl-dr")]
        content = content | {"agents": ["adaptive-dmnl", *others]}
        spec = resolve(content, folder)
    is_what_if = fit is not None and has_catalog_flag and "optimum" not in content
    if is_what_if and what_if.prefers_greedy_optimum(spec, out):
        optimum = "local-search" if spec.terms else "greedy"
        spec = resolve(content | {"optimum": optimum}, folder)
        say(f"{what_if.GREEDY_OPTIMUM_NOTE.format(optimum)}\n")
    return spec, fit


def show_forecast(spec: Spec, forecast: dict[str, str]) -> None:
    _show_grid(spec)
    say("\n".join(f"{name}: {value}" for name, value in forecast.items()))


def show_results(
    spec: Spec, fit: xr.Dataset | None, results: xr.Dataset, timing: Timing, out: Path
) -> None:
    computed = (
        f"Computed {timing.runs_computed:,} of {results['finite'].size:,} runs in "
        f"{timing.run_seconds:.1f} s, after {timing.compile_seconds:.1f} s of compilation."
    )
    if "shard" in results.attrs:
        say(f"{computed}\nShard {spec.shard} is in {out}. Join them all with dmnl merge.")
        return
    _show_grid(spec)
    if fit is not None:
        _show_gains(fit, spec, results)
    show_summary(summarize(results))
    _show_scale_of_weights(spec)
    plot = out / "regret.png"
    where = f"The plot is {plot}, beside" if plot.exists() else f"{out} has"
    say(f"{computed}\n{where} summary.csv, runs.csv, results.nc and run.json.")


def _show_grid(spec: Spec) -> None:
    if spec.grid:
        say(f"{spec.grid}\n")


def _show_scale_of_weights(spec: Spec) -> None:
    """Say whether λ multiplies a normalised g, since fits and simulations differ in that."""
    scales = {
        True: "normalised g, which is at most 1 (dmnl fit reports it for unnormalised g)",
        False: "unnormalised g, as in dmnl fit",
    }
    used = set()
    for environment in (variant.instance for variant in spec.environments):
        g = getattr(environment, "true_diversity", None) or getattr(environment, "diversity", None)
        used |= {getattr(part, "normalize", None) for part in parts_of(g).values()}
    if words := " or ".join(scale for normalised, scale in scales.items() if normalised in used):
        say(f"The true λ is the weight of {words}.")


def _show_gains(fit: xr.Dataset, spec: Spec, results: xr.Dataset) -> None:
    """What agents would gain over the offers in a fit's log, and what that assumes."""
    gains = what_if.gains(fit, spec, results)
    if isinstance(gains, str):
        say(f"{gains}\n")
        return
    cells = gains.loc[:, :"clicks"].drop(columns="clicks").map(cell)
    margins = (gains["gain_ci_high"] - gains["gain"]).map(" ± {:,.1f}".format, na_action="ignore")
    cells["clicks gained"] = gains["gain"].map("{:+,.1f}".format) + margins.fillna("")
    cells["as a share"] = (gains["gain"] / gains["logged"]).map("{:+.1%}".format)
    cells["clicks"] = gains["clicks"].map("{:,.1f}".format)
    cells["logged offers"] = gains["logged"].map("{:,.1f}".format)
    say("Clicks gained over the logged offers, in a run and with learning included:")
    show_table(cells.head(MAX_ROWS))
    say(what_if.candidates(fit, spec))
    say("\n".join(f"- {line}" for line in what_if.assumptions(fit, spec)) + "\n")
