"""What the experiments share: their size, their tuning, and how they state a finding."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from dmnl_jax.errors import ResultWarning
from dmnl_jax.report import drawing
from dmnl_jax.sweep.run import Runner
from dmnl_jax.sweep.spec import resolve
from dmnl_jax.sweep.tuning import tune_with

PAPERS_DIVERSITY = {"kind": "exponential", "rho": 0.5, "normalize": False}
_TUNING_SEEDS = 32


class Finding(NamedTuple):
    claim: str
    measurement: str
    verdict: str


def candidates(kind: str, dim: int, size: int) -> dict[str, Any]:
    """Twelve settings, the same number for every agent."""
    if kind == "ofu-mnl-dr":
        rewards = [round(factor / size, 4) for factor in (0.05, 0.125, 0.25, 0.5, 1, 2)]
        return {"kind": kind, "diversity_reward": rewards, "radius": [0.2, 1.0]}
    # A large radius keeps OFU-DMNL exploring, so its range lies lower.
    radii = [0.03, 0.1, 0.3, 1.0] if kind == "ofu-dmnl" else [0.1, 0.3, 1.0, 3.0]
    return {"kind": kind, "regularization": [dim, 4 * dim, 16 * dim], "radius": radii}


@dataclasses.dataclass(frozen=True)
class Study:
    runner: Runner
    folder: Path
    quick: bool
    catalog: Path | None

    @property
    def horizon(self) -> int:
        return 500 if self.quick else 10_000

    @property
    def seeds(self) -> int:
        return 32 if self.quick else 256

    def _content(self, content: Mapping[str, Any]) -> dict[str, Any]:
        return {"horizon": self.horizon, "seeds": self.seeds, **content}

    @property
    def sweeps(self) -> Path:
        return self.folder / ("preview" if self.quick else "sweeps")

    def _out(self, name: str) -> Path | None:
        """A preview is too short to be worth resuming."""
        return None if self.quick else self.sweeps / name

    def sweep(self, name: str, **content: Any) -> xr.Dataset:
        # Exploring in most rounds is a finding here, and failed runs show on the figures.
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            return self.runner.run(resolve(self._content(content), Path.cwd()), self._out(name))[0]

    def tuned(self, name: str, tuning_horizon: int | None = None, **content: Any) -> xr.Dataset:
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            arguments = (self._content(content), Path.cwd(), self._out(name))
            return tune_with(self.runner, *arguments, _TUNING_SEEDS, tuning_horizon).results

    def save(self, figure: Figure, name: str) -> None:
        if self.quick:
            figure.suptitle(f"{figure.get_suptitle()} (quick preview)".strip(), size=10)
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
