"""Speed, as ratios measured in turn. Times are microseconds for one round of one run."""

import json
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import baselines
import jax
import numpy as np
from baselines import SETTINGS, SHAPES
from harness import command, in_turn, main, sweep

import dmnl_jax as dj
from dmnl_jax.report import drawing


def ours(shape, horizon, seeds, agent=None):
    return sweep(shape, horizon, seeds, agent)[0].run_seconds / horizon / seeds * 1e6


def per_round(run, rounds):
    return run()[0] / rounds * 1e6


def show(title, measures, repeats=5):
    found = in_turn(measures, repeats).items()
    parts = [f"{name} {cost:,.2f} ({ratio:.2f}×)" for name, (cost, ratio) in found]
    print(f"  {title}: {', '.join(parts)}", flush=True)


def external(script, name, horizon):
    output = subprocess.check_output([sys.executable, "-B", script, name, str(horizon)])
    return float(output.split()[0])


def rounds(options):
    """OFU-DMNL against a plain vmap and a NumPy loop."""
    horizon, seeds = options.horizon, options.seeds
    print(f"  {seeds} seeds, T = {horizon}, on {jax.devices()}")
    for name, shape in SHAPES.items():
        _, plain = baselines.plain_vmap(shape, horizon, seeds)
        regrets = sweep(shape, horizon, seeds)[1], plain()[1]
        measures = {
            "dmnl-jax": partial(ours, shape, horizon, seeds),
            "plain vmap": partial(per_round, plain, horizon * seeds),
            "NumPy loop": partial(
                per_round, partial(baselines.numpy_loop, shape, horizon), horizon
            ),
        }
        if options.against:
            measures[options.against] = partial(external, options.against, name, horizon)
        show(f"{name} (regret {regrets[0]:.2f}, plain vmap's {regrets[1]:.2f})", measures)


def few_seeds(options):
    """Ten seeds, and one, against a plain vmap."""
    for name, shape in SHAPES.items():
        for seeds in (10, 1):
            _, plain = baselines.plain_vmap(shape, options.horizon, seeds)
            measures = {
                "dmnl-jax": partial(ours, shape, options.horizon, seeds),
                "plain vmap": partial(per_round, plain, options.horizon * seeds),
            }
            show(f"{name}, {seeds} seeds", measures)


def grid(options):
    """Sixteen radii as one sweep, against sixteen separate runs."""
    radii = np.geomspace(0.05, 1, 16).tolist()

    def cost(shape, values):
        agents = [{"kind": "ofu-dmnl", **SETTINGS, "radius": value} for value in values]
        return sum(ours(shape, options.horizon, options.seeds, agent) for agent in agents) / 16

    for name, shape in SHAPES.items():
        measures = {
            "separate": partial(cost, shape, radii),
            "together": partial(cost, shape, [radii]),
        }
        show(name, measures, repeats=3)


def likelihood(options):
    """UCB-MNL and TS-MNL at T = 1,000 with 32 seeds, against a SciPy loop."""
    for kind in ("ucb-mnl", "ts-mnl"):
        agent = {"kind": kind, "regularization": 1.0, "radius": 0.5}
        loop = partial(baselines.scipy_loop, SHAPES["small"], 1000, kind == "ts-mnl")
        measures = {
            "dmnl-jax": partial(ours, SHAPES["small"], 1000, 32, agent),
            "SciPy loop": partial(per_round, loop, 1000),
        }
        show(kind, measures)


def simulated(environment, horizon, seeds, **more):
    started = time.perf_counter()
    more["compile"] = "thorough"
    with warnings.catch_warnings(action="ignore", category=dj.ResultWarning):
        jax.block_until_ready(dj.simulate(environment, dj.OFUDMNL(), horizon, seeds, **more))
    return (time.perf_counter() - started) / horizon / seeds * 1e6


def extras(options):
    """A round with a metric of one's own, or with the log-determinant and a greedy optimum."""
    script = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "exposure.py"))
    for name, shape in SHAPES.items():
        env, metric = dj.Synthetic(**shape), script["ExposureFairness"](shape["num_categories"])
        embedded = dj.Synthetic(**shape, diversity=dj.LogDeterminant())
        # Each call traces a user's code again, to see whether it has changed. That is no round.
        size = options.horizon * (20 if name == "small" else 2), options.seeds
        measures = {
            "plain": partial(simulated, env, *size),
            "own metric": partial(simulated, env, *size, metrics={"fairness": metric}),
            "log-determinant": partial(simulated, embedded, *size, optimum="greedy"),
        }
        for compiling in measures.values():
            compiling()
        show(name, measures)


def loyalty(options):
    """A round in a world that reacts, beside one that does not."""
    for name, shape in SHAPES.items():
        for seeds in (options.seeds, 10, 1):
            horizon = options.horizon * (20 if name == "small" else 4) * (1 if seeds > 10 else 4)
            measures = {
                label: partial(simulated, dj.Synthetic(**shape, loyalty=loyalty), horizon, seeds)
                for label, loyalty in (("plain", None), ("loyal", 3.0))
            }
            for compiling in measures.values():
                compiling()
            show(f"{name}, {seeds} seeds", measures)


def compilation(options):
    """Seconds to compile the small shape: a first `dmnl run`, a second, and a plain vmap."""
    with tempfile.TemporaryDirectory() as scratch:

        def seconds(fresh):
            seconds.cache = tempfile.mkdtemp(dir=scratch) if fresh else seconds.cache
            out = Path(tempfile.mkdtemp(dir=scratch))
            flags = ["--agents", "ofu-dmnl", "--horizon", options.horizon, "--out", out]
            command("run", *flags, XDG_CACHE_HOME=seconds.cache)
            return json.loads((out / "run.json").read_text())["compile_seconds"]

        def plain():
            jax.clear_caches()
            return baselines.plain_vmap(SHAPES["small"], options.horizon, 256)[0]

        measures = {"first": lambda: seconds(True), "second": lambda: seconds(False)}
        show("small", measures | {"plain vmap": plain}, repeats=3)


def scaling(options):
    """Time a round against N·K, and compile time against K and d."""
    figure, (left, right) = drawing.panels(2)
    for size in (5, 50):
        sizes, times = [n for n in (20, 100, 1000, 10_000) if n > size], []
        for items in sizes:
            shape = SHAPES["small"] | {"num_items": items, "assortment_size": size}
            horizon = max(20, 200_000 // (items * size))
            times.append(np.median([ours(shape, horizon, 256) for _ in range(3)]))
            each = 1e3 * times[-1] / items / size
            print(f"  N = {items}, K = {size}: {times[-1]:,.1f} µs, {each:.1f} ns per N·K")
        left.loglog(
            np.array(sizes) * size, times, "o-" if size == 5 else "s--", label=f"K = {size}"
        )
    left.axline((100, 1), (1000, 10), color="grey", linestyle=":", label="∝ N·K")
    left.set(xlabel="N·K", ylabel="µs a round", title="d = 5, 256 seeds")
    for setting, values in (("assortment_size", (5, 10, 20, 50)), ("dim", (5, 10, 30, 100))):
        times = []
        for value in values:
            jax.clear_caches()
            shape = SHAPES["small"] | {"num_items": 120, setting: value}
            times.append(sweep(shape, 2 + len(setting), 256)[0].compile_seconds)
            print(f"  {setting} = {value}: compiles in {times[-1]:.1f} s")
        right.plot(values, times, "o-" if setting == "dim" else "s--", label=setting)
    right.set(xlabel="K or d", ylabel="Seconds to compile", title="N = 120", ylim=(0, None))
    left.legend(frameon=False)
    right.legend(frameon=False)
    drawing.save(figure, options.plot)


def add_options(parser):
    parser.add_argument("--horizon", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=256)
    parser.add_argument("--plot", type=Path, default=Path("scaling.png"))
    parser.add_argument(
        "--against",
        metavar="SCRIPT",
        help="another implementation: `python SCRIPT small|large HORIZON` prints its µs a round",
    )


if __name__ == "__main__":
    benchmarks = [rounds, few_seeds, grid, likelihood, extras, loyalty, compilation, scaling]
    main(__doc__, benchmarks, add_options)
