"""From a rival's NumPy code to a figure of one column's width, and a LaTeX table.

Usage: python scripts/paper_figure.py [FOLDER] [HORIZON]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dmnl_jax as dj

STYLE = {"font.family": "serif", "font.size": 8, "pdf.fonttype": 42}
STYLE |= {"lines.linewidth": 1.0, "lines.markersize": 4.0}


class LinUCB:
    """Ridge regression of each offered item's click, and the K largest upper bounds."""

    def __init__(self, problem, rng, radius=0.3):
        self.size, self.radius = problem.assortment_size, radius
        self.gram, self.clicks = np.eye(problem.dim), np.zeros(problem.dim)

    def select(self, context):
        x = context.features
        solved = x @ np.linalg.inv(self.gram)
        bounds = solved @ self.clicks + self.radius * np.sqrt((solved * x).sum(1))
        return np.argsort(-bounds, kind="stable")[: self.size]

    def update(self, context, assortment, choice):
        x = context.features[assortment]
        self.gram += x.T @ x
        if choice != dj.NO_CHOICE:
            self.clicks += x[choice]


def main(folder="paper", horizon=3000):
    rivals = ["ofu-dmnl", "ts-dmnl", "cascade-lsb", "c2ucb", "random"]
    spec = {"horizon": int(horizon), "seeds": 32, "agents": [dj.PythonAgent(LinUCB), *rivals]}
    results = dj.run_sweep(spec, out=folder)
    with plt.style.context(STYLE):
        figure, ax = plt.subplots(figsize=(3.25, 2.2), layout="constrained")
        dj.plot(results, ax=ax)
        figure.savefig(Path(folder, "figure.pdf"))
    table = dj.latex_table(dj.summarize(results), columns=["agent", "regret", "diversity"])
    Path(folder, "table.tex").write_text(table, encoding="utf-8")
    print(f"Wrote figure.pdf and table.tex in {folder}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
