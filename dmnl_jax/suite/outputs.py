"""The suite's scores as tables and as a heat map."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from dmnl_jax.report import drawing, typesetting
from dmnl_jax.report.styles import title_of
from dmnl_jax.stored import files
from dmnl_jax.suite.entrants import REFERENCE
from dmnl_jax.suite.scores import standings
from dmnl_jax.tables.writer import write_csv

_WORLDS_PER_TABLE = 7
_COLOUR_RANGE = (0.01, 1.0)  # Fixed, so that any two heat maps compare.


def caption(scores: pd.DataFrame) -> str:
    version, seeds = scores.iloc[0][["suite_version", "seeds"]]
    ends = dict.fromkeys([scores["horizon"].min(), scores["horizon"].max()])
    horizon = " to ".join(f"{end:,}" for end in ends)
    old = ", some from before a correction" if scores["outdated"].eq(True).any() else ""
    return f"Regret over the random agent's. Suite {version}, T = {horizon}, {seeds} seeds{old}"


def _score(row: pd.Series, name: str = "regret_share") -> str:
    if row.get("cannot_play"):
        return "–"
    low, high = row[f"{name}_ci_low"], row[f"{name}_ci_high"]
    return typesetting.with_interval(row[name], low, high, 3) or "failed"


def _by_agent_and_world(scores: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
    table = scores.assign(value=values).pivot(index="agent", columns="world", values="value")
    order = [agent for agent in standings(scores).index if agent != REFERENCE]
    return table.reindex(index=order, columns=scores["world"].unique())


def overview(summary: pd.DataFrame) -> pd.DataFrame:
    """A row for each agent, with its worst world and its mean."""
    cells = {
        "agent": summary["agent"].map(title_of),
        "worst score": summary.apply(_score, axis=1, args=("worst",)),
        "in": summary["world"],
        "mean score": summary.apply(_score, axis=1, args=("mean",)),
        "worlds": summary["worlds"].map(str),
    }
    return pd.DataFrame(cells)


def details(scores: pd.DataFrame) -> list[pd.DataFrame]:
    """Each score, in bold unless it is clearly above the world's best; a few worlds to a table."""
    cells = scores.apply(_score, axis=1)
    table = _by_agent_and_world(scores, cells.mask(scores["gap_ci_low"] <= 0, "**" + cells + "**"))
    parts = np.array_split(table.columns, math.ceil(table.shape[1] / _WORLDS_PER_TABLE))
    return [table[part].rename(index=title_of).reset_index() for part in parts]


def heat_map(scores: pd.DataFrame) -> Figure:
    table = _by_agent_and_world(scores, scores["regret_share"])
    table["worst"] = standings(scores)["regret_share"]
    size = max(2.6 + 0.58 * table.shape[1], 5.5), 1.9 + 0.34 * len(table)
    figure, (panel,) = drawing.panels(1, size)
    scale = LogNorm(*_COLOUR_RANGE, clip=True)
    image = drawing.cells(panel, table.to_numpy(float), scale, "{:.3f}")
    panel.set_xticks(
        range(table.shape[1]), map(drawing.literal, table.columns), rotation=40, ha="right"
    )
    panel.set_yticks(range(len(table)), [drawing.literal(title_of(name)) for name in table.index])
    panel.axvline(table.shape[1] - 1.5, color="white", lw=3)
    panel.invert_yaxis()
    figure.colorbar(image, extend="both", format="%g", pad=0.01)
    figure.suptitle(caption(scores), size=10)
    return figure


def write(folder: Path, scores: pd.DataFrame, summary: pd.DataFrame) -> None:
    tables = [overview(summary), *details(scores)]
    note = f"{caption(scores)}. 95% intervals. Bold is not clearly above a world's best."
    write_csv(folder / "scores.csv", scores)
    write_csv(folder / "summary.csv", summary)
    markdown = [f"{note}\n", *map(typesetting.markdown, tables)]
    latex = [f"% {note}", *map(typesetting.latex, tables)]
    files.write_text(folder / "scores.md", "\n".join(markdown))
    files.write_text(folder / "scores.tex", "\n".join(latex))
    drawing.save(heat_map(scores), folder / "scores.png")
