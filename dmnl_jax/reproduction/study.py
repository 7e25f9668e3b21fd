"""What the experiments share: their size, their tuning, and how they state a finding."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.report import drawing, legends
from dmnl_jax.report.plots import plot
from dmnl_jax.reproduction.candidates import widened
from dmnl_jax.sweep import tuning
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.resolving import resolve
from dmnl_jax.sweep.run import Runner
from dmnl_jax.sweep.spec import Spec

PAPERS_DIVERSITY = {"kind": "exponential", "rho": 0.5, "normalize": False}
_TUNING_SEEDS, _MOST_WIDENINGS = 32, 4


class ClaimCheck(NamedTuple):
    """A row of findings.md."""

    claim: str
    measurement: str
    verdict: str


@dataclasses.dataclass(frozen=True)
class Study:
    """One run of `dmnl reproduce`.

    `choices` has an entry for each agent tuned in the current experiment: its number of
    candidates, and whether the winner is at the edge of its range.
    """

    runner: Runner
    folder: Path
    quick: bool
    catalog: Path | None
    choices: list[tuple[int, bool]] = dataclasses.field(default_factory=list)

    @property
    def horizon(self) -> int:
        return 500 if self.quick else 10_000

    @property
    def seeds(self) -> int:
        return 32 if self.quick else 256

    @property
    def sweeps(self) -> Path:
        return self.folder / ("preview" if self.quick else "sweeps")

    def _spec(self, content: Table) -> Spec:
        return resolve({"horizon": self.horizon, "seeds": self.seeds, **content}, Path.cwd())

    def sweep(self, name: str, content: Table) -> xr.Dataset:
        """Run a spec, by default at the study's horizon and seeds."""
        out = None if self.quick else self.sweeps / name  # A preview is not worth resuming.
        # Exploring in most rounds is a finding here, and failed runs show on the figures.
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            return self.runner.run(self._spec(content), out, supersede=True)[0]

    def tuned(self, name: str, content: Table, tuning_horizon: int | None) -> xr.Dataset:
        """`sweep`, with each agent at its best setting. A range grows while its edge wins."""
        seeds = tuning.unreported_seeds(range(self.seeds), _TUNING_SEEDS)
        trial = content | {"seeds": seeds, "horizon": tuning_horizon or self.horizon}
        tables, regrets = content["agents"], dict[str, float]()
        for step in range(1 if self.quick else 1 + _MOST_WIDENINGS):
            candidates = self._spec(content | {"agents": tables}).agents
            if untried := [each for each in candidates if each.label not in regrets]:
                agents = [tuning.table_at_point(each) | {"name": each.label} for each in untried]
                trials = self.sweep(f"{name}/tuning-{step}", trial | {"agents": agents})
                labels = [each.label for each in untried]
                regrets |= zip(labels, tuning.mean_losses(trials), strict=True)
            winners = tuning.winners_of(candidates, [regrets[each.label] for each in candidates])
            tables = [widened(table, best) for table, best in zip(tables, winners, strict=True)]
        self.choices.extend((w.table.count, bool(tuning.edges_of(w))) for w in winners if w.swept)
        return self.sweep(name, content | {"agents": [*map(tuning.table_at_point, winners)]})

    def save(self, figure: Figure, name: str, title: str) -> None:
        """Give `figure` its title and legend, and write it."""
        figure.suptitle(title, size=10)
        legends.below(figure)
        self._write(figure, name)

    def save_panels(self, name: str, axis: str, sweeps: Mapping[Any, xr.Dataset]) -> xr.Dataset:
        """Join separately tuned `sweeps` along a new `axis`, and plot each in a panel."""
        joined = xr.concat(
            list(sweeps.values()), axis, data_vars="all", coords="minimal", compat="override"
        ).assign_coords({axis: list(sweeps)})
        self._write(plot(joined), name)
        return joined

    def _write(self, figure: Figure, name: str) -> None:
        if self.quick:
            figure.suptitle(f"{figure.get_suptitle()} (quick preview)".strip(), size=10, wrap=True)
        drawing.save(figure, self.folder / f"{name}.png")


def interval(summary: xr.Dataset, digits: int = 1) -> str:
    mean, margin = float(summary["mean"]), float(summary["ci_high"] - summary["mean"])
    return f"{mean:.{digits}f} ± {margin:.{digits}f}"


def verdict(gaps: xr.Dataset) -> str:
    """The verdict on a claim that every gap is above 0, from their `ci_low` and `ci_high`."""
    total = gaps["ci_low"].size
    shown, refuted = int((gaps["ci_low"] > 0).sum()), int((gaps["ci_high"] < 0).sum())
    if shown == total:
        return "holds"
    counts = {"holds in": shown, "reversed in": refuted, "within noise in": total - shown - refuted}
    parts = ", ".join(f"{words} {count}" for words, count in counts.items() if count)
    return f"{'does not hold' if refuted else 'not shown'}: {parts} of {total}"
