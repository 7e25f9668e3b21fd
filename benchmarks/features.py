"""Speed with many features, at N = 200 and K = 10, as processor time."""

import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from baselines import numpy_low_rank_loop
from harness import main
from threadpoolctl import threadpool_limits

import dmnl_jax as dj
from dmnl_jax.report import drawing

SEEDS, REPEATS = 16, 4
AGENTS = {"OFU-DMNL": dj.OFUDMNL(exploration=None), "AdaptiveDMNL": dj.AdaptiveDMNL()}


def shape_of(dim):
    return {"num_items": 200, "assortment_size": 10, "dim": dim, "num_categories": 10}


def ours(agent, dim, horizon):
    started = time.process_time()
    dj.simulate(dj.Synthetic(**shape_of(dim)), agent, horizon, SEEDS, compile="thorough")
    return (time.process_time() - started) / horizon / SEEDS * 1e6


def theirs(script, dim, horizon):
    if script is not None:
        return float(subprocess.check_output([sys.executable, script, "200", "10", str(dim)]))
    with threadpool_limits(1):
        return numpy_low_rank_loop(shape_of(dim), 4 * horizon) / (4 * horizon) * 1e6


def rounds(options):
    """Microseconds a round against d, beside NumPy on one core: the best of four, taken in turn."""
    times = {name: [] for name in (*AGENTS, "NumPy")}
    for dim in options.dims:
        horizon = max(40, 40_000 // max(dim, 40))
        measures = [partial(ours, agent, dim, horizon) for agent in AGENTS.values()]
        for agent in AGENTS.values():
            ours(agent, dim, 2)  # Compiles.
        measures.append(partial(theirs, options.against, dim, horizon))
        best = np.min([[measure() for measure in measures] for _ in range(REPEATS)], 0)
        for column, value in zip(times.values(), best, strict=True):
            column.append(value)
        found = (
            f"{name} {t:,.0f} ({best[-1] / t:.2f}×)" for name, t in zip(times, best, strict=True)
        )
        print(f"  d = {dim}: {', '.join(found)}", flush=True)
    figure, (panel,) = drawing.panels(1, (6, 3.8))
    for (name, column), style in zip(times.items(), ("o-", "s--", "k^:"), strict=True):
        panel.loglog(options.dims, column, style, label=name)
    panel.set(xlabel="Features d", ylabel="µs of processor time a round")
    panel.set_xticks(options.dims, map(str, options.dims))
    panel.minorticks_off()
    panel.legend(frameon=False)
    drawing.save(figure, options.plot)


def live(options):
    """The mean time of a live visit with 200 candidates and d = 384, slow visits included."""
    rng, categories, visits = np.random.default_rng(0), np.arange(200) % 10, 600
    features = rng.normal(size=(50, 200, 384)).astype(np.float32) / 384**0.5
    problem = dj.Problem(dim=384, assortment_size=10, diversity=dj.ExponentialDecay())
    for name, settings in AGENTS.items():
        agent, ends = dj.LiveAgent(settings, problem), []
        for visit in range(visits + 1):
            offer = agent.offer(dj.Context(features[visit % len(features)], categories))
            agent.report(offer.ticket, 0 if visit % 5 == 0 else None)
            ends.append(time.perf_counter())
        each = 1e3 * np.diff(ends[1:])
        print(f"  {name}: {each.mean():.2f} ms, and {each.max():.1f} ms at most", flush=True)


def add_options(parser):
    parser.add_argument("--dims", type=int, nargs="+", default=[5, 10, 16, 32, 64, 128, 384, 768])
    parser.add_argument("--plot", type=Path, default=Path("features.png"))
    parser.add_argument(
        "--against",
        metavar="SCRIPT",
        help="another NumPy loop: `python SCRIPT N K d` prints its µs a round",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dj.ResultWarning)
    main(__doc__, [rounds, live], add_options)
