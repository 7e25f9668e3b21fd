"""`run_suite` and `dmnl suite`: from agents and worlds to a folder of scores."""

import contextlib
import dataclasses
import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.suite import entrants, outputs
from dmnl_jax.suite import worlds as known_worlds
from dmnl_jax.suite.playing import Suite, WorldRegrets
from dmnl_jax.suite.scores import mean_scores, scores_of, standings
from dmnl_jax.sweep.cluster import Client
from dmnl_jax.sweep.document import checked, read_source
from dmnl_jax.sweep.execution import Reporter
from dmnl_jax.sweep.run import Runner
from dmnl_jax.sweep.spec import Variant
from dmnl_jax.sweep.store import check_holds_no_sweep
from dmnl_jax.sweep.tuning import table_at_point


@dataclasses.dataclass(frozen=True)
class SuiteResults:
    """The result of `run_suite`. A score is an agent's regret divided by the random agent's.

    Attributes:
        scores: the table of scores.csv, with a row for each world and agent.
        summary: a row for each agent, the best first: its `worst` score and that `world`, its
            `mean` score, each with `_ci_low` and `_ci_high`, and the number of `worlds` it ran in.
    """

    scores: pd.DataFrame
    summary: pd.DataFrame

    def plot(self) -> Figure:
        """The heat map of scores.png."""
        return outputs.heat_map(self.scores)


def run_suite(
    agents: Sequence[object] | Mapping[str, object] | None = None,
    *,
    worlds: Sequence[object] | Mapping[str, object] | None = None,
    quick: bool = False,
    out: str | os.PathLike[str] | None = None,
    catalog: str | os.PathLike[str] | None = None,
    tune: bool = False,
    client: "Client | None" = None,
    progress: Reporter | None = None,
) -> SuiteResults:
    """Score `agents` in the suite's worlds, by their regret over the random agent's.

    Args:
        agents: a list, or a dict by name. Each is a built-in kind, which runs at its tuned
            settings; an instance; or a spec's table, whose lists of up to 12 candidates are tuned
            on other seeds. By default all built-in agents run, or three if `quick`.
        worlds: names of the suite's worlds; and dicts from a new name to an environment, or to a
            spec's table of one. By default, all of the suite's.
        quick: run a fifth of the rounds, on 16 seeds in place of 64.
        out: a folder for the tables, the heat map and the stored work. With it, the same call
            resumes.
        catalog: the file of a catalog or a fit, which adds worlds with its items.
        tune: choose the built-in agents' settings again.
        client: as for `run_sweep`.
        progress: as for `run_sweep`.
    """
    names, own = entrants.named(agents)
    chosen = known_worlds.chosen(worlds, None if catalog is None else Path(catalog))
    with tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as folder:
        runner = Runner(client, progress=progress)
        return _run(runner, Path(folder), Path.cwd(), names, own, chosen, quick, tune)


def run_from_spec(
    runner: Runner,
    out: Path,
    spec: Path | None,
    agents: Sequence[str] | None,
    worlds: Sequence[str] | None,
    catalog: Path | None,
    quick: bool,
    tune: bool,
) -> SuiteResults:
    """`dmnl suite`. `agents` and `worlds` name built-in ones, or ones in the file `spec`."""
    content, folder = read_source(spec or {})
    if others := sorted(set(content) - {"agents", "worlds"}):
        raise InputError(f"A suite's spec has only [[agents]] and [worlds.NAME], not {others[0]}.")
    chosen = known_worlds.chosen(worlds, catalog, content.pop("worlds", {}))
    _, own = entrants.named(checked(content).agents if content else None, tuned_kinds=False)
    return _run(runner, out, folder, agents, own, chosen, quick, tune)


def _run(
    runner: Runner,
    out: Path,
    folder: Path,
    names: Sequence[str] | None,
    own: entrants.Entries,
    worlds: dict[str, known_worlds.World],
    quick: bool,
    tune: bool,
) -> SuiteResults:
    check_holds_no_sweep(out)
    size = known_worlds.QUICK if quick else known_worlds.FULL
    # Every world is checked before any is run.
    suites = {
        part: Suite(runner, its_worlds, size, out, folder)
        for part, its_worlds in known_worlds.by_part(worlds).items()
    }
    tables, regrets = [], dict[str, WorldRegrets]()
    for part, suite in suites.items():
        winners = suite.tuned(entrants.tables(names, own, quick, tune, part))
        if len(winners) < 2:
            raise InputError("The random agent is the reference. Name another agent to score.")
        its_regrets = suite.run([table_at_point(winner) for winner in winners])
        tables.append(_with_settings(scores_of(its_regrets), suite, winners))
        regrets |= its_regrets
    scores = pd.concat(tables, ignore_index=True)
    for name, refusals in scores.groupby("agent")["cannot_play"]:
        if (refusals != "").all() and (names or own):
            raise InputError(f"{name} can run in none of the worlds: {refusals.iloc[0]}")
    outdated = scores.loc[scores["outdated"].eq(True), "agent"].unique()
    if len(outdated):
        message = (
            f"Stored runs of {', '.join(outdated)} are from before a correction. They are kept, "
            "and marked as outdated in scores.csv. To have all from one version, use a new folder."
        )
        warnings.warn(message, ResultWarning, stacklevel=3)
    ranked = standings(scores).rename(columns=lambda name: name.replace("regret_share", "worst"))
    worst = ranked.filter(regex="^(worst|world)")
    summary = worst.join(mean_scores(regrets)).drop(entrants.REFERENCE).reset_index()
    outputs.write(out, scores, summary)
    return SuiteResults(scores, summary)


def _with_settings(scores: pd.DataFrame, suite: Suite, agents: list[Variant]) -> pd.DataFrame:
    """`scores` with columns that say how they were obtained."""
    settings = {}
    for agent in agents:
        pairs = table_at_point(agent).items()
        settings[agent.name] = " ".join(f"{key}={value}" for key, value in pairs if key != "name")
    return scores.assign(
        settings=scores["agent"].map(settings),
        suite_version=known_worlds.VERSION,
        horizon=[suite.horizon(suite.worlds[name]) for name in scores["world"]],
        seeds=suite.size.seeds,
    )
