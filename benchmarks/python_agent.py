"""What the simulator adds to a PythonAgent's own time, for each round of each run."""

import runpy
import time
from pathlib import Path

import numpy as np
from harness import main

import dmnl_jax as dj

LinUCB = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "paper_figure.py"))["LinUCB"]
HORIZON = 2000


def overhead(options):
    """The target is 30 µs at 64 seeds. Best of five, in turn with the agent on a recorded run."""
    env = dj.Synthetic()
    history = dj.rollout(env, dj.PythonAgent(LinUCB), HORIZON)
    features = np.asarray(history.context.features, float)
    visits = list(zip(map(dj.Context, features), history.choice.tolist(), strict=True))

    def alone():
        agent, started = LinUCB(env.problem, None), time.perf_counter()
        for context, choice in visits:
            agent.update(context, agent.select(context), choice)
        return (time.perf_counter() - started) / HORIZON * 1e6

    def simulated(seeds):
        started = time.perf_counter()
        dj.simulate(env, dj.PythonAgent(LinUCB), HORIZON, seeds)
        return (time.perf_counter() - started) / (HORIZON * seeds) * 1e6

    for seeds in (64, 8, 1):
        first = simulated(seeds)
        own, whole = map(min, zip(*[(alone(), simulated(seeds)) for _ in range(5)], strict=True))
        print(
            f"  {seeds} seeds: {whole:.1f} µs, of which {own:.1f} are the agent's and "
            f"{whole - own:.1f} ours; {first - own:.1f} ours with compiling",
            flush=True,
        )


if __name__ == "__main__":
    main(__doc__, [overhead])
