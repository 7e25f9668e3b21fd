"""The whole of `dmnl suite`: from names of agents to a folder of scores."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dmnl_jax.errors import InputError, ResultWarning
from dmnl_jax.suite import entrants, outputs, worlds
from dmnl_jax.suite.playing import Suite
from dmnl_jax.suite.scores import scores_of
from dmnl_jax.sweep.document import checked, read_source
from dmnl_jax.sweep.run import Runner
from dmnl_jax.sweep.settings_table import as_mapping
from dmnl_jax.sweep.tuning import at_its_point


def run_suite(
    runner: Runner,
    out: Path,
    spec: Path | None = None,
    names: Sequence[str] | None = None,
    *,
    quick: bool = False,
    tune: bool = False,
    catalog: Path | None = None,
) -> pd.DataFrame:
    """Score the agents of `spec`, or those of these `names`, and write the outputs."""
    content, folder = read_source(spec or {})
    if others := sorted(set(content) - {"agents"}):
        raise InputError(f"The suite is fixed, so its spec has only [[agents]], not {others[0]}.")
    own = [as_mapping("agent", table) for table in checked(content).agents] if content else []
    size = worlds.QUICK if quick else worlds.FULL
    parts = []
    for part, its_worlds in worlds.by_part(worlds.with_catalog(catalog)).items():
        suite = Suite(runner, its_worlds, size, out, folder)
        parts.append(_scored(suite, entrants.tables(names, own, quick, tune, part)))
    scores = pd.concat(parts, ignore_index=True)
    for name, refusals in scores.groupby("agent")["cannot_play"]:
        if (refusals != "").all():
            raise InputError(f"{name} can play none of the worlds: {refusals.iloc[0]}")
    if len(outdated := scores.loc[scores["outdated"].eq(True), "agent"].unique()):
        warnings.warn(
            f"Stored runs of {', '.join(outdated)} are from before a correction. They are kept, "
            "and marked as outdated in scores.csv. To have all from one version, use a new folder.",
            ResultWarning,
            stacklevel=2,
        )
    outputs.write(out, scores)
    return scores


def _scored(suite: Suite, agents: Sequence[Any]) -> pd.DataFrame:
    """The scores in one part, with each agent at one setting."""
    chosen = suite.tuned(agents)
    if len(chosen) < 2:
        raise InputError("The random agent is the yardstick. Name another agent to score.")
    scores = scores_of(suite.play([*map(at_its_point, chosen)]))
    settings = {
        winner.name: " ".join(
            f"{key}={value}" for key, value in at_its_point(winner).items() if key != "name"
        )
        for winner in chosen
    }
    return scores.assign(
        settings=scores["agent"].map(settings),
        suite_version=worlds.VERSION,
        horizon=[suite.horizon(suite.worlds[name]) for name in scores["world"]],
        seeds=suite.size.seeds,
    )
