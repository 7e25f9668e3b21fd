"""Picks each agent's best settings on seeds that are never reported."""

import dataclasses
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tomli_w
import xarray as xr
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.core.settings import check_size
from dmnl_jax.report.statistics import final_loss, is_myopic
from dmnl_jax.simulation.arguments import check_horizon
from dmnl_jax.simulation.trace import recorded_rounds
from dmnl_jax.stored import files
from dmnl_jax.sweep.cluster import Client
from dmnl_jax.sweep.document import SpecSource, Table, read_source
from dmnl_jax.sweep.execution import Reporter
from dmnl_jax.sweep.resolving import WHERE, resolve
from dmnl_jax.sweep.run import Runner
from dmnl_jax.sweep.spec import Label, Spec, Variant, check_limit
from dmnl_jax.sweep.store import TUNED_SPEC

_FIRST_TUNING_SEED = 1_000_000_000
_BY_REWARD = "Chosen by reward, since regret is myopic in an environment that reacts."


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The result of `tune`.

    Attributes:
        spec: the spec with each agent's lists replaced by the values chosen.
        results: that spec's results, on its own seeds.
        trials: every candidate's results, on the tuning seeds.
        report: for each agent, what was chosen from how many candidates.
    """

    spec: Table
    results: xr.Dataset
    trials: xr.Dataset
    report: str


def mean_losses(trials: xr.Dataset) -> list[float]:
    """The mean `final_loss` of each candidate. One with a failed run gets infinity."""
    losses = final_loss(trials).astype(float)
    means = losses.mean([dim for dim in losses.dims if dim != "agent"], skipna=False)
    return list(means.fillna(np.inf).to_numpy())


def winners_of(candidates: Sequence[Variant], scores: Sequence[float]) -> list[Variant]:
    """Each agent's candidate with the lowest score."""
    best: dict[str, tuple[float, Variant]] = {}
    for variant, mean in zip(candidates, scores, strict=True):
        if variant.name not in best or mean < best[variant.name][0]:
            best[variant.name] = mean, variant
    if failed := [name for name, (mean, _) in best.items() if np.isinf(mean)]:
        raise InputError(f"Every candidate of {failed[0]} had runs that failed. Try other values.")
    return [variant for _, variant in best.values()]


def edges_of(winner: Variant) -> list[str]:
    """The settings whose best value is at an end of a list of three or more numbers.

    A lower end of 0 does not count, since the list could not go on beyond it.
    """
    return [
        address[0]
        for address, values in winner.table.axes.items()
        if len(values) > 2
        and all(isinstance(value, int | float) for value in values)
        and winner.point[address] in (min(values), max(values))
        and not winner.point[address] == 0 == min(values)
    ]


def _choice_in_words(winner: Variant) -> str:
    where = "".join(f", for {axis} = {value}" for axis, value in winner.where.items())
    words = f"{winner.label}{where}: best of {winner.table.count}"
    edges = edges_of(winner)
    return f"{words}; at the edge in {', '.join(edges)}" if edges else words


def unreported_seeds(reported: NDArray[np.uint32] | range, count: int) -> NDArray[np.int64]:
    """`count` seeds for tuning, from 10⁹ up, none of which is among those `reported`."""
    return np.setdiff1d(_FIRST_TUNING_SEED + np.arange(count + len(reported)), reported)[:count]


def table_at_point(variant: Variant) -> Table:
    """The agent's table, with each list replaced by this variant's value."""
    values = {address[0]: value for address, value in variant.point.items()}
    where = {WHERE: variant.where} if variant.where else {}
    return {"name": variant.name, **variant.table.values, **values, **where}


def _winners_per(spec: Spec, trials: xr.Dataset, per: Sequence[str]) -> list[Variant]:
    """Each agent's best candidate for each combination of values of the settings `per`."""
    losses = final_loss(trials).transpose(*trials["finite"].dims).to_numpy().astype(float)
    means = np.nan_to_num(losses.mean(-1).reshape(len(spec.rows), -1), nan=np.inf)
    cells: dict[tuple[Label, ...], list[int]] = {}
    for number, environment in enumerate(spec.environments):
        cells.setdefault(tuple(environment.settings[axis] for axis in per), []).append(number)
    winners: dict[str, list[Variant]] = {}
    for values, numbers in cells.items():
        where = dict(zip(per, values, strict=True))
        for best in winners_of(spec.rows, means[:, numbers].mean(1)):
            if best.swept:
                winners.setdefault(best.name, []).append(dataclasses.replace(best, where=where))
            else:  # It has nothing to tune, so its own tables stay.
                winners[best.name] = [agent for agent in spec.agents if agent.name == best.name]
    return list(itertools.chain(*winners.values()))


def tune_with(
    runner: Runner,
    source: SpecSource,
    out: Path | None,
    seeds: int | None,
    horizon: int | None,
    per: Sequence[str] = (),
) -> Tuned:
    """`tune` on a given runner. `seeds` and `horizon` are those of the trials."""
    content, folder = read_source(source)
    given = resolve(content, folder)
    if not any(agent.swept for agent in given.agents):
        raise InputError(
            "There is nothing to tune. Give an agent a list, as in radius = [0.1, 0.3]."
        )
    if any(agent.swept and agent.where for agent in given.agents):
        raise InputError("An agent with lists to tune cannot have a `where`. Use per instead.")
    for axis in per:
        if axis not in (axes := [*given.axes.keys() - {"pair"}, *given.paired]):
            raise unknown(
                "swept setting", axis, axes or ["none, since the environment has no list"]
            )
    if "horizon" in per and horizon is not None:
        raise InputError("To tune for each horizon, leave the tuning horizon out.")
    count = check_size("tuning_seeds", len(given.seeds) if seeds is None else seeds)
    check_limit("runs", count)
    trial = content | {"seeds": unreported_seeds(given.seeds, count)}
    if horizon is not None:
        trial["horizon"] = check_horizon(horizon)
        if isinstance(given.points, list):
            trial["points"] = recorded_rounds(horizon, given.points)
    spec = resolve(trial, folder)
    trials, _ = runner.run(spec, out and out / "tuning")

    winners = _winners_per(spec, trials, per)
    chosen = resolve(content | {"agents": [*map(table_at_point, winners)]}, folder)
    # A longer list may have another winner, whose results then replace the last one's.
    results, _ = runner.run(chosen, out, supersede=bool(out and (out / TUNED_SPEC).exists()))
    if out:
        files.write_text(out / TUNED_SPEC, tomli_w.dumps(chosen.written))
    lines = [_choice_in_words(winner) for winner in winners]
    if is_myopic(trials):
        lines.append(_BY_REWARD)
    return Tuned(chosen.written, results, trials, "\n".join(lines))


def tune(
    spec: SpecSource,
    out: str | os.PathLike[str] | None = None,
    *,
    per: str | Sequence[str] = (),
    tuning_seeds: int | None = None,
    tuning_horizon: int | None = None,
    client: "Client | None" = None,
    progress: Reporter | None = None,
    compile: str = "auto",
) -> Tuned:
    """Pick from each agent's lists the settings of least mean final regret, and run those.

    By default one choice serves all of the spec's environments. It is made on seeds from 10⁹ up,
    and reported on the spec's own. If an environment reacts, the choice is that of the most reward.

    Args:
        spec: as for `run_sweep`.
        out: a folder for the results, `tuned.toml`, and the trials in `tuning/`.
        per: swept settings of the environment, such as ["dim"], to pick a winner for each value.
        tuning_seeds: how many seeds each candidate gets. By default, as many as the spec has.
        tuning_horizon: T of the trials. By default, the spec's.
        client: as for `run_sweep`.
        progress: as for `run_sweep`.
        compile: as for `run_sweep`.
    """
    runner = Runner(client, progress=progress, compile=compile)
    folder, axes = None if out is None else Path(out), [per] if isinstance(per, str) else list(per)
    return tune_with(runner, spec, folder, tuning_seeds, tuning_horizon, axes)
