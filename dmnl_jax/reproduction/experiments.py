"""Runs the experiments in turn, and writes their findings."""

import json
from collections.abc import Sequence
from pathlib import Path

from dmnl_jax.catalog.files import read_catalog
from dmnl_jax.core.errors import unknown
from dmnl_jax.reproduction import comparisons, theory
from dmnl_jax.reproduction.study import ClaimCheck, Study
from dmnl_jax.stored import files
from dmnl_jax.sweep.run import Runner
from dmnl_jax.sweep.store import check_holds_no_sweep

EXPERIMENTS = {
    "regret": comparisons.regret,
    "runtime": comparisons.runtime,
    "large": comparisons.large,
    "balance": comparisons.balance,
    "reviews": comparisons.reviews,
    "revenue": comparisons.revenue,
    "greedy": theory.greedy,
    "growth": theory.growth,
    "coverage": theory.coverage,
}
_PREVIEW = "A quick preview: T = 500, few seeds, and tuning in `balance` only. It settles no claim."


def _check_of_tuning(experiment: str, choices: Sequence[tuple[int, bool]]) -> ClaimCheck:
    counts, at_edge = zip(*choices, strict=True)
    return ClaimCheck(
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
    check_holds_no_sweep(folder)
    if catalog is not None:
        read_catalog(catalog)  # Fails now, and not after the other experiments.
    study, lines = Study(runner, folder, quick, catalog), []
    for name in only or EXPERIMENTS:
        findings = list(EXPERIMENTS[name](study))
        if study.choices and not quick:
            findings.append(_check_of_tuning(name, study.choices))
        study.choices.clear()
        files.write_text(study.sweeps / f"{name}.json", json.dumps(findings))
        lines += ["\n  ".join(finding) for finding in findings]

    table = ["| claim | measurement | verdict |", "|---|---|---|"]
    for name in EXPERIMENTS:  # Those of earlier commands in this folder keep their rows.
        path = study.sweeps / f"{name}.json"
        if path.exists():
            rows = json.loads(path.read_text())
            table += [f"| {' | '.join(row)} |".replace("*", r"\*") for row in rows]
    if quick:
        table.insert(0, f"{_PREVIEW}\n")
        lines.append(_PREVIEW)
    files.write_text(folder / "findings.md", "\n".join(table) + "\n")
    return "\n".join(lines)
