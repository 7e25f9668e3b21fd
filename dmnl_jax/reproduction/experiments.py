"""Runs the experiments in turn, and writes their findings."""

import json
from collections.abc import Sequence
from pathlib import Path

from dmnl_jax.catalog.files import read_catalog
from dmnl_jax.core.errors import unknown
from dmnl_jax.reproduction import comparisons, theory
from dmnl_jax.reproduction.study import Finding, Study
from dmnl_jax.stored import files
from dmnl_jax.sweep.run import Runner

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        *(comparisons.regret, comparisons.runtime, comparisons.large, comparisons.balance),
        *(comparisons.reviews, comparisons.revenue, theory.greedy, theory.growth, theory.coverage),
    )
}
_PREVIEW = "A quick preview: T = 500, few seeds, and tuning in `balance` only. It settles no claim."


def _on_tuning(experiment: str, choices: Sequence[tuple[int, bool]]) -> Finding:
    counts, at_edge = zip(*choices, strict=True)
    return Finding(
        f"(Ours) In `{experiment}`, no winner lies at the edge of its range",
        f"{len(counts)} choices, each among {min(counts)} to {max(counts)} candidates",
        f"does not hold for {sum(at_edge)}" if any(at_edge) else "holds",
    )


def reproduce_paper(
    runner: Runner, folder: Path, quick: bool, catalog: Path | None, only: Sequence[str] | None
) -> str:
    """Write a figure for each experiment and findings.md, and return the findings as text."""
    for name in only or ():
        if name not in EXPERIMENTS:
            raise unknown("experiment", name, EXPERIMENTS)
    if catalog is not None:
        read_catalog(catalog)  # Fails now, and not after the other experiments.
    study, lines = Study(runner, folder, quick, catalog), []
    for name in only or EXPERIMENTS:
        findings = list(EXPERIMENTS[name](study))
        if study.choices and not quick:
            findings.append(_on_tuning(name, study.choices))
        study.choices.clear()
        files.write_text(study.sweeps / f"{name}.json", json.dumps(findings))
        lines += [
            f"{claim}\n  {measurement}\n  {verdict}" for claim, measurement, verdict in findings
        ]

    # Experiments of earlier commands in this folder keep their rows.
    table = [f"{_PREVIEW}\n"] * quick + ["| claim | measurement | verdict |", "|---|---|---|"]
    for name in EXPERIMENTS:
        if (path := study.sweeps / f"{name}.json").exists():
            rows = json.loads(path.read_text())
            table += [f"| {' | '.join(row)} |".replace("*", r"\*") for row in rows]
    files.write_text(folder / "findings.md", "\n".join(table) + "\n")
    return "\n".join(lines + [_PREVIEW] * quick)
