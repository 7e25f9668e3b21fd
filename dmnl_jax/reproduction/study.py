"""What the experiments share: their size, their tuning, and how they state a finding."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.report import drawing
from dmnl_jax.reproduction.candidates import widened
from dmnl_jax.sweep.run import Runner
from dmnl_jax.sweep.spec import Spec, resolve
from dmnl_jax.sweep.tuning import (
    at_its_point,
    edges_of,
    mean_losses,
    tuning_seeds_beside,
    winners_of,
)

PAPERS_DIVERSITY = {"kind": "exponential", "rho": 0.5, "normalize": False}
_TUNING_SEEDS, _MOST_WIDENINGS = 32, 4


class Finding(NamedTuple):
    claim: str
    measurement: str
    verdict: str


@dataclasses.dataclass(frozen=True)
class Study:
    runner: Runner
    folder: Path
    quick: bool
    catalog: Path | None
    choices: list[tuple[int, bool]] = dataclasses.field(default_factory=list)  # See `tuned`.

    @property
    def horizon(self) -> int:
        return 500 if self.quick else 10_000

    @property
    def seeds(self) -> int:
        return 32 if self.quick else 256

    @property
    def sweeps(self) -> Path:
        return self.folder / ("preview" if self.quick else "sweeps")

    def _out(self, name: str) -> Path | None:
        """A preview is too short to be worth resuming."""
        return None if self.quick else self.sweeps / name

    def _spec(self, content: Mapping[str, Any]) -> Spec:
        return resolve({"horizon": self.horizon, "seeds": self.seeds, **content}, Path.cwd())

    def sweep(self, name: str, **content: Any) -> xr.Dataset:
        # Exploring in most rounds is a finding here, and failed runs show on the figures.
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            return self.runner.run(self._spec(content), self._out(name), supersede=True)[0]

    def tuned(self, name: str, tuning_horizon: int | None = None, **content: Any) -> xr.Dataset:
        """Each agent at its best setting. A range grows for as long as its edge wins.

        `choices` gains each agent's number of candidates, and whether an edge won in the end.
        """
        seeds = tuning_seeds_beside(range(self.seeds), _TUNING_SEEDS)
        trial = content | {"seeds": seeds, "horizon": tuning_horizon or self.horizon}
        tables, regrets = content["agents"], dict[str, float]()
        for step in range(1 if self.quick else 1 + _MOST_WIDENINGS):
            candidates = self._spec(content | {"agents": tables}).agents
            if fresh := [each for each in candidates if each.label not in regrets]:
                agents = [at_its_point(each) | {"name": each.label} for each in fresh]
                trials = self.sweep(f"{name}/tuning-{step}", **trial | {"agents": agents})
                regrets |= zip((each.label for each in fresh), mean_losses(trials), strict=True)
            winners = winners_of(candidates, [regrets[each.label] for each in candidates])
            tables = [widened(*pair) for pair in zip(tables, winners, strict=True)]
        for winner in (winner for winner in winners if winner.swept):
            self.choices.append((len(list(winner.table.points())), bool(edges_of(winner))))
        return self.sweep(name, **content | {"agents": [*map(at_its_point, winners)]})

    def save(self, figure: Figure, name: str) -> None:
        if self.quick:
            figure.suptitle(f"{figure.get_suptitle()} (quick preview)".strip(), size=10, wrap=True)
        drawing.save(figure, self.folder / f"{name}.png")


def side_by_side(results: Sequence[xr.Dataset], axis: str, values: Sequence[Any]) -> xr.Dataset:
    """Separately tuned sweeps as one, for a panel each."""
    joined = xr.concat(results, axis, data_vars="all", coords="minimal", compat="override")
    return joined.assign_coords({axis: list(values)})


def interval(summary: xr.Dataset, digits: int = 1) -> str:
    mean, margin = float(summary["mean"]), float(summary["ci_high"] - summary["mean"])
    return f"{mean:.{digits}f} ± {margin:.{digits}f}"


def verdict(gaps: Sequence[xr.Dataset]) -> str:
    """On a claim that each of `gaps` is above 0."""
    shown = sum(bool(gap["ci_low"] > 0) for gap in gaps)
    refuted = sum(bool(gap["ci_high"] < 0) for gap in gaps)
    if shown == len(gaps):
        return "holds"
    counts = {
        "holds in": shown,
        "reversed in": refuted,
        "within noise in": len(gaps) - shown - refuted,
    }
    parts = ", ".join(f"{words} {count}" for words, count in counts.items() if count)
    return f"{'does not hold' if refuted else 'not shown'}: {parts} of {len(gaps)}"
