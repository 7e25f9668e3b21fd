"""`run_suite` and `dmnl suite`: from agents and worlds to a folder of scores."""

import contextlib
import dataclasses
import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.suite import entrants, outputs
from dmnl_jax.suite import worlds as known_worlds
from dmnl_jax.suite.playing import Played, Suite
from dmnl_jax.suite.scores import mean_scores, scores_of, standings
from dmnl_jax.sweep.document import checked, read_source
from dmnl_jax.sweep.execution import Reporter
from dmnl_jax.sweep.run import Runner
from dmnl_jax.sweep.tuning import at_its_point


@dataclasses.dataclass(frozen=True)
class SuiteResults:
    """What `run_suite` found. A score is normalised regret: the agent's over the random agent's.

    Attributes:
        scores: the table of scores.csv, with a row for each world and agent.
        summary: a row for each agent, the best first: its `worst` score and that `world`, its
            `mean` score, each with `_ci_low` and `_ci_high`, and the number of `worlds` it played.
    """

    scores: pd.DataFrame
    summary: pd.DataFrame

    def plot(self) -> Figure:
        """The heat map of scores.png."""
        return outputs.heat_map(self.scores)


def run_suite(
    agents: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    worlds: Sequence[Any] | Mapping[str, Any] | None = None,
    quick: bool = False,
    out: str | os.PathLike[str] | None = None,
    catalog: str | os.PathLike[str] | None = None,
    tune: bool = False,
    client: Any = None,
    progress: Reporter | None = None,
) -> SuiteResults:
    """Score `agents` in the suite's worlds, by their regret over the random agent's.

    Args:
        agents: a list, or a dict by name. Each is a built-in kind, which plays at its tuned
            settings; an instance; or a spec's table, whose lists of up to 12 candidates are tuned
            on other seeds. By default all built-in agents play, or three if `quick`.
        worlds: names of the suite's worlds; and dicts from a new name to an environment, or to a
            spec's table of one. By default, all of the suite's.
        quick: play a fifth of the rounds, on 16 seeds in place of 64.
        out: a folder for the tables, the heat map and the stored work. With it, the same call
            resumes.
        catalog: the file of a catalog or a fit, which adds worlds with its items.
        tune: choose the built-in agents' settings again.
        client: as for `run_sweep`.
        progress: as for `run_sweep`.
    """
    names, own = entrants.named(agents)
    found = known_worlds.chosen(worlds, None if catalog is None else Path(catalog))
    with tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as folder:
        runner = Runner(client, progress=progress)
        return _run(runner, Path(folder), Path.cwd(), names, own, found, quick, tune)


def run_from_spec(
    runner: Runner,
    out: Path,
    spec: Path | None,
    agents: Sequence[str] | None,
    worlds: Sequence[str] | None,
    *,
    quick: bool,
    tune: bool,
    catalog: Path | None,
) -> SuiteResults:
    """For the command. `agents` and `worlds` name some of ours, or of those in `spec`."""
    content, folder = read_source(spec or {})
    if others := sorted(set(content) - {"agents", "worlds"}):
        raise InputError(f"A suite's spec has only [[agents]] and [worlds.NAME], not {others[0]}.")
    found = known_worlds.chosen(worlds, catalog, content.pop("worlds", {}))
    _, own = entrants.named(checked(content).agents if content else None, as_ours=False)
    return _run(runner, out, folder, agents, own, found, quick, tune)


def _run(
    runner: Runner,
    out: Path,
    folder: Path,
    names: Sequence[str] | None,
    own: Mapping[str, Any],
    worlds: dict[str, known_worlds.World],
    quick: bool,
    tune: bool,
) -> SuiteResults:
    size = known_worlds.QUICK if quick else known_worlds.FULL
    # All are checked before any is played.
    suites = {
        part: Suite(runner, some, size, out, folder)
        for part, some in known_worlds.by_part(worlds).items()
    }
    parts, played = [], dict[str, Played]()
    for part, suite in suites.items():
        its_scores, its_worlds = _scored(suite, entrants.tables(names, own, quick, tune, part))
        parts.append(its_scores)
        played |= its_worlds
    scores = pd.concat(parts, ignore_index=True)
    for name, refusals in scores.groupby("agent")["cannot_play"]:
        if (refusals != "").all() and (names or own):
            raise InputError(f"{name} can play none of the worlds: {refusals.iloc[0]}")
    if len(outdated := scores.loc[scores["outdated"].eq(True), "agent"].unique()):
        warnings.warn(
            f"Stored runs of {', '.join(outdated)} are from before a correction. They are kept, "
            "and marked as outdated in scores.csv. To have all from one version, use a new folder.",
            ResultWarning,
            stacklevel=3,
        )
    ranked = standings(scores).rename(columns=lambda name: name.replace("regret_share", "worst"))
    summary = ranked.filter(regex="^wor").join(mean_scores(played)).drop(entrants.REFERENCE)
    outputs.write(out, scores, summary := summary.reset_index())
    return SuiteResults(scores, summary)


def _scored(suite: Suite, agents: Sequence[Any]) -> tuple[pd.DataFrame, dict[str, Played]]:
    """The scores in one part, with each agent at one setting; and the regrets behind them."""
    chosen = suite.tuned(agents)
    if len(chosen) < 2:
        raise InputError("The random agent is the yardstick. Name another agent to score.")
    scores = scores_of(played := suite.play([*map(at_its_point, chosen)]))
    settings = {
        winner.name: " ".join(
            f"{key}={value}" for key, value in at_its_point(winner).items() if key != "name"
        )
        for winner in chosen
    }
    return scores.assign(
        settings=scores["agent"].map(settings),
        suite_version=known_worlds.VERSION,
        horizon=[suite.horizon(suite.worlds[name]) for name in scores["world"]],
        seeds=suite.size.seeds,
    ), played
