"""From an agent of one's own to tuned baselines, exponents in T and d, a figure and a table."""

import matplotlib.pyplot as plt
import numpy as np

import dmnl_jax as dj


class LinUCB:
    def __init__(self, problem, rng, radius=0.3):
        self.size, self.radius = problem.assortment_size, radius
        self.gram, self.clicks = np.eye(problem.dim), np.zeros(problem.dim)

    def select(self, context):
        solved = context.features @ np.linalg.inv(self.gram)
        widths = np.sqrt((solved * context.features).sum(1))
        return np.argsort(-solved @ self.clicks - self.radius * widths, kind="stable")[: self.size]

    def update(self, context, assortment, choice):
        x = context.features[assortment]
        self.gram += x.T @ x
        self.clicks += 0 if choice == dj.NO_CHOICE else x[choice]


def main(out="paper", horizon=3200):
    agents = [{"kind": k, "radius": [0.1, 0.3, 1.0]} for k in (LinUCB, "ofu-dmnl", "ofu-mnl-plus")]
    spec = {"horizon": horizon, "seeds": 32, "points": [horizon // 2**k for k in range(5)]}
    spec |= {"environment": {"dim": [2, 4, 8, 16]}, "agents": [*agents, "random"]}
    results = dj.tune(spec, out, per=["dim"], tuning_seeds=8).results
    _, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for ax, part, x in zip(axes, [results.sel(dim=8), results], ["round", "dim"], strict=True):
        figure = dj.plot(part, x=x, exponents=True, ax=ax)
        print(f"% Along {x}\n{dj.latex_table(dj.fit_exponent(part, along=x))}")
    figure.savefig(f"{out}/figure.pdf")


if __name__ == "__main__":
    main()
