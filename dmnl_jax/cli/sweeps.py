"""The steps of `dmnl run` around the sweep: defaults for catalogs and fits, and the output."""

from collections.abc import Iterable
from typing import Any

from dmnl_jax.cli.terminal import MAX_ROWS, cell, say, show_table
from dmnl_jax.sweep import what_if


def scale_of_weights(environments: Iterable[Any]) -> str:
    """Which g the λ of `environments` multiplies, since fits and simulations differ in that."""
    scales = {
        True: "normalised g, which is at most 1 (dmnl fit reports it for unnormalised g)",
        False: "unnormalised g, as in dmnl fit",
    }
    functions = (
        getattr(e, "true_diversity", None) or getattr(e, "diversity", None) for e in environments
    )
    used = {getattr(g, "normalize", None) for g in functions}
    words = " or ".join(scale for normalised, scale in scales.items() if normalised in used)
    return words and f"The true λ is the weight of {words}."


def show_gains(fit: Any, spec: Any, results: Any) -> None:
    """What agents would gain over the offers in a fit's log, and what that assumes."""
    if isinstance(gains := what_if.gains(fit, spec, results), str):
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
